"""The covariance estimators, one class for each kind. Importing a module registers its kinds."""

from weakid.covariance import cluster, independent, serial, shift_share, spatial

__all__ = ["cluster", "independent", "serial", "shift_share", "spatial"]
