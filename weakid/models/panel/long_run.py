"""The long-run effects of a dynamic panel's regressors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from weakid.errors import InferenceWarning, NotComputableError, warn
from weakid.inference import robust
from weakid.inference.registry import choose_tester


def long_run_effects(
    results: Any, alpha: float, method: str, options: Mapping[str, Any]
) -> pd.DataFrame:
    """Return the frame of `PanelResults.long_run_effects`."""
    labels = results._problem.labels
    levels = np.array(labels.levels)
    if "" in labels.levels:
        name = labels.regressors[labels.levels.index("")]
        raise NotComputableError(
            f"{name} is built from the outcome or from a lag, so the long-run effects have no simple "
            f"formula. If it is a lag, write lag() outermost, as in lag({labels.outcome})."
        )
    if labels.outcome not in labels.levels:
        raise NotComputableError(
            f"Long-run effects need a lag of the outcome, written as lag({labels.outcome}). A column that "
            "holds a lag cannot be told from another variable."
        )
    variables = [name for name in dict.fromkeys(labels.levels) if name not in ("0", labels.outcome)]
    if not variables:
        raise NotComputableError(
            "The model has no variable beside the outcome's lags and the effects."
        )
    is_lag = 1.0 * (levels == labels.outcome)
    remainder = 1 - is_lag @ results.params
    if remainder <= 0:
        warn(
            f"The coefficients of the outcome's lags add up to {1 - remainder:.3f}, so effects grow "
            "without end, and these estimates are no long-run effects.",
            InferenceWarning,
        )
    problem = results._problem.in_long_run_form()
    rows = []
    for name in variables:
        weights = 1.0 * (levels == name)
        effect = weights @ results.params / remainder
        # The delta method: this combination has the effect's variance, and is moved to have its value.
        slopes = (weights + effect * is_lag) / remainder
        wald = results.t_test((slopes[None], [slopes @ results.params - effect]))
        margin = np.ptp(wald.conf_int(alpha)) / 2
        tester = choose_tester(problem, weights[None], method, options)
        found = robust.run_inversion(tester, tester.invert(alpha), name, alpha)
        rows.append(
            {
                "estimate": effect,
                "std_error": wald.sd.item(),
                "statistic": wald.tvalue.item(),
                "p_value": wald.pvalue.item(),
                "conf_low": effect - margin,
                "conf_high": effect + margin,
                "robust_test": found.name,
                "robust_p_value": tester.at(np.zeros((1, 1))).pvalue[0],
                "robust_set": found,
            }
        )
    return pd.DataFrame(rows, pd.Index(variables, name="term"))
