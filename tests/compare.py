"""Whether two fits are the same in every figure that a user would publish."""

import numpy as np
from numpy.testing import assert_allclose


def figures(res):
    """The last coefficient's estimate, error, tests and set, and the diagnostics."""
    strength = res.diagnostics()
    found = [
        np.asarray(res.params)[-1],
        np.asarray(res.bse)[-1],
        res.nobs,
        res.df_resid,
        res.robust_test(0.3).pvalue,
        strength.kleibergen_paap_f,
        strength.kleibergen_paap_lm.df,
    ]
    if len(res.model.endogenous_names) == 1:
        found += np.ravel(res.robust_conf_set().intervals).tolist()
    return np.array(found)


def assert_same_fit(res, expected, rtol=1e-9):
    assert_allclose(figures(res), figures(expected), rtol=rtol)
