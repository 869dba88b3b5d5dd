"""A design again, on fewer rows."""

from __future__ import annotations

from dataclasses import replace

from weakid.inputs.design import Design
from weakid.inputs.formula_design import assemble, evaluate_factors
from weakid.inputs.sample import Sample


def restrict(design: Design, sample: Sample) -> Design:
    """Return the design on `sample`, a part of its rows, relearning levels and transforms."""
    weights = None if design.weights is None else design.sample.spread(design.weights)
    if design.recipe is not None:
        formula, scope = design.recipe.formula, design.recipe.scope
        return assemble(formula, scope, evaluate_factors(formula, scope, sample), sample, weights)
    return replace(
        design,
        matrix=design.matrix.T.compress(design.sample.take(sample.kept), axis=1).T,
        weights=None if weights is None else sample.take(weights),
        sample=sample,
    )
