"""Monte Carlo experiments: the papers' designs, and a runner for those or your own."""

from weakid.simulate.design import Design
from weakid.simulate.moment_designs import EndogenousProbit, TimeSeriesIV
from weakid.simulate.overid_design import Overidentified
from weakid.simulate.runner import coverage, rejection_rates
from weakid.simulate.subsampling_designs import BlockCalibration, NearBoundary, WeakIV

__all__ = [
    "BlockCalibration",
    "Design",
    "EndogenousProbit",
    "NearBoundary",
    "Overidentified",
    "TimeSeriesIV",
    "WeakIV",
    "coverage",
    "rejection_rates",
]
