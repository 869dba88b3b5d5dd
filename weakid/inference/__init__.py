"""Tests, sets and diagnostics. Importing a module of robust tests registers them, in this order."""

from weakid.inference.robust_tests import (
    ar_k_clr,
    conditional_ar,
    gel_ratios,
    heterogeneous,
    jackknife,
    lc,
    product_form,
    refined,
    small_sample,
    tf,
)

__all__ = [
    "ar_k_clr",
    "conditional_ar",
    "gel_ratios",
    "heterogeneous",
    "jackknife",
    "lc",
    "product_form",
    "refined",
    "small_sample",
    "tf",
]
