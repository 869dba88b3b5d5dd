"""How often the default tests reject in the models of `cases`, and whether their sets hold the truth.

Run it as ``python -m tests.moments.study DRAWS [CASE ...]``.
"""

import sys
import warnings
from functools import partial

import joblib
import numpy as np

from tests.moments import cases

DESIGNS = {
    **cases.CASES,
    "weak poisson": partial(cases.poisson, n=200, strength=0.08),
    "small euler": partial(cases.euler, n=60),
    "lower decile": partial(cases.quantile, tau=0.1, shift=40, unit=1000),
}


def rejections(name, seed):
    """Whether the true vector is rejected, then each true value, then each at a distance of 4 errors."""
    case = DESIGNS[name](seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        res = case.fit()
        single = [
            res.robust_pvalues([true, true + 4 * np.nan_to_num(error)], param)
            for param, true, error in zip(case.start, case.truth, res.bse, strict=True)
        ]
        return np.append(res.robust_test(case.truth).pvalue, np.transpose(single)) < 0.05


def rates(name, draws, n_jobs=1):
    """Return the sizes, the joint test's first, and the powers."""
    found = joblib.Parallel(n_jobs)(joblib.delayed(rejections)(name, seed) for seed in range(draws))
    return np.split(np.mean(found, axis=0), [len(found[0]) // 2 + 1])


if __name__ == "__main__":
    for design in sys.argv[2:] or DESIGNS:
        size, power = rates(design, int(sys.argv[1]), -1)
        print(
            f"{design:14} size {np.round(100 * size, 1)}  power {np.round(100 * power)}", flush=True
        )
