"""The same for a Dask frame, which is read a partition at a time."""
