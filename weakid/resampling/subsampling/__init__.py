"""Subsampling: a statistic against its own values in small blocks of the data."""
