"""Rebuild a design on a subset of its rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from weakid.inputs.absorb import RowExtras
from weakid.inputs.design import Design
from weakid.inputs.formula_design import assemble, evaluate_factors
from weakid.inputs.sample import Sample


def restrict(design: Design, sample: Sample) -> Design:
    """Return the design on `sample`, a part of its rows, relearning levels and transforms."""
    labels = [
        pd.Series(levels.take(codes), name=name)
        for name, (codes, levels) in design.absorbed.items()
    ]
    extras = RowExtras(design.sample, design.weights, labels, design.slopes).on(sample)
    if design.recipe is not None:
        formula = design.recipe.formula
        scope = design.recipe.scope
        return assemble(formula, scope, evaluate_factors(formula, scope, sample), extras)
    extras, absorbed = extras.without_singletons()
    rows = np.flatnonzero(design.sample.take(extras.sample.kept))
    return replace(design.take(rows, extras.sample), absorbed=absorbed)
