"""From a formula and a Dask frame, which is read a partition at a time, to a design."""
