"""A million rows in each of the shapes that papers have: formula to summary, against pyfixest's fit."""

import pyfixest
from numpy.testing import assert_allclose

from tests.benchmarks import harness
from tests.benchmarks.shapes import CONTROLS, INSTRUMENTS, SHAPES, make_data
from weakid.errors import collecting

TARGETS = dict.fromkeys(SHAPES, 6) | {"clusters": 10, "hc1": 10, "firm": 3}


def pyfixest_fit(shape, data, **options):
    parts = [" + ".join(CONTROLS), " + ".join(shape.absorb), f"x ~ {' + '.join(INSTRUMENTS)}"]
    vcov = {"CRV1": "+".join(shape.groups)} if shape.groups else "HC1"
    # Its default demeaner is far slower where few workers link the firms.
    if "firm" in shape.absorb:
        options["demeaner"] = pyfixest.LsmrDemeaner()
    formula = "y ~ " + " | ".join(filter(None, parts))
    return pyfixest.feols(formula, data, vcov=vcov, weights=shape.weights, **options)


def compare(shape, data, target):
    # The two count the degrees of freedom of clustered errors differently, so the check has no factor.
    with collecting():
        res = shape.fit(data, use_correction=False)
    has_factor = not shape.groups
    other = pyfixest_fit(shape, data, ssc=pyfixest.ssc(k_adj=has_factor, G_adj=has_factor))
    assert_allclose(res.params["x"], other.coef()["x"], rtol=1e-6)
    assert_allclose(res.bse["x"], other.se()["x"], rtol=1e-5)
    del res, other
    ours, theirs = harness.best_times(
        lambda: shape.summary(data), lambda: pyfixest_fit(shape, data), repeats=3
    )
    yield harness.speedup(
        (shape.label, ours),
        (f"pyfixest {pyfixest.__version__}: fit alone", theirs),
        at_least=target,
    )
    yield harness.beside_limit(ours, data[["y", "x", *CONTROLS, *INSTRUMENTS]].to_numpy())
    yield harness.footprint(
        ("peak extra memory", harness.peak_memory(lambda: shape.summary(data))),
        ("the columns that the fit reads", shape.used(data).memory_usage(index=False).sum()),
        at_most=2,
    )


def run():
    data = make_data()
    for key, shape in SHAPES.items():
        yield from compare(shape, shape.used(data), TARGETS[key])
