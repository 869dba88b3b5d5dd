"""Least squares with a bound (Andrews and Guggenberger 2007, section 3)."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats

from weakid import BoundedOLS, NotComputableError, WeakIDError
from weakid.core.statistics.corrections import boundary_correction

KINDS = ["fixed", "plain", "hybrid", "size-corrected", "adjusted"]
BLOCKS = {"block_size": 12, "blocks": "consecutive"}


def data(theta):
    z, w, u = np.random.default_rng(5).standard_normal((3, 120))
    return pd.DataFrame({"z": z + 0.5 * w, "w": w, "y": 1 + w + theta * (z + 0.5 * w) + u})


def fit(frame, bounds=(0, None), **options):
    return BoundedOLS.from_formula("y ~ z + w", frame, bounds={"z": bounds}).fit(**options)


def literal_fit(frame):
    """The bounded estimate and its standard error.

    They are equations 3.2 and 3.3 of Andrews and Guggenberger (2007).
    """
    x = np.column_stack([np.ones(len(frame)), frame.w, frame.z])
    found = optimize.lsq_linear(x, frame.y, ([-np.inf, -np.inf, 0], np.inf), method="bvls")
    return found.x, np.sqrt(np.mean(found.fun**2) * np.diag(np.linalg.inv(x.T @ x)))


@pytest.mark.parametrize("theta", [-0.3, 0.1, 0.6])
def test_estimates_and_blocks(theta):
    frame = data(theta)
    res, (params, errors) = fit(frame), literal_fit(frame)
    assert_allclose([res.params, res.bse], [params, errors], atol=1e-12)
    assert_allclose(res.predict(frame), params[0] + params[1] * frame.w + params[2] * frame.z)
    blocks = [literal_fit(frame[at : at + 12]) for at in range(109)]
    expected = [(estimate[2] - params[2]) / error[2] for estimate, error in blocks]
    assert_allclose(res.subsample(**BLOCKS).draws, expected, atol=1e-9)
    assert ("at its bound" in str(res.summary())) == (params[2] == 0)
    assert_allclose(pickle.loads(pickle.dumps(res)).conf_int(), res.conf_int())


@pytest.mark.parametrize("critical", KINDS)
@pytest.mark.parametrize("alternative", ["two-sided", "equal-tailed", "larger", "smaller"])
def test_intervals_are_those_of_3_4_and_mirror_for_an_upper_bound(critical, alternative):
    frame = data(0.2)
    res, draws = fit(frame), fit(frame).subsample(**BLOCKS).draws
    share = {"size-corrected": None, "adjusted": 0.1}.get(critical, False)
    kappas = (0, 0) if share is False else boundary_correction(0.05, alternative, share)

    def reach(values, kappa):
        tail = 0.025 if alternative == "equal-tailed" else 0.05
        blocks = np.quantile(values, 1 - tail, method="inverted_cdf") + kappa
        fixed = stats.norm.isf(0.025 if alternative == "two-sided" else tail)
        return {"fixed": fixed, "hybrid": max(fixed, blocks)}.get(critical, blocks) * res.bse["z"]

    below, above = reach(draws, kappas[0]), reach(-draws, kappas[1])
    if alternative == "two-sided":
        below = above = reach(abs(draws), kappas[0])
    low = 0 if alternative == "smaller" else max(res.params["z"] - below, 0)
    high = np.inf if alternative == "larger" else res.params["z"] + above
    options = {"critical": critical, **BLOCKS}
    assert_allclose(res.subsample(alternative=alternative, **options).conf_set().hull, (low, high))
    mirrored = {"larger": "smaller", "smaller": "larger"}.get(alternative, alternative)
    upper = fit(frame.assign(y=3 * frame.z - frame.y), (None, 3)).subsample(
        alternative=mirrored, **options
    )
    assert_allclose(upper.conf_set().hull, (3 - high, 3 - low))


def test_the_constants_of_footnote_9():
    """The size corrections in footnote 9 of Andrews and Guggenberger (2007), from 20,000 draws."""
    for alternative, share, printed in (
        ("smaller", None, 1.645),
        ("smaller", 0.1, 1.14),
        ("two-sided", None, 0.315),
        ("two-sided", 0.1, 0.321),
        ("equal-tailed", 0.1, 1.36),
    ):
        assert max(boundary_correction(0.05, alternative, share)) == pytest.approx(
            printed, abs=0.025
        )
    # Far from the bound, with blocks that behave as at it, the interval misses when a standard
    # normal ζ > 1.96 or ζ < -κ. The κ = 1.645 that Andrews and Guggenberger (2007) print would make
    # that 7.5%.
    assert stats.norm.sf(boundary_correction(0.05, "equal-tailed", None)[1]) == pytest.approx(0.025)


def test_an_idle_bound_gives_statsmodels_robust_fit_from_arrays_too():
    frame = data(0.6)
    expected = smf.ols("y ~ w + z", frame).fit(cov_type="HC1")
    res = BoundedOLS(frame.y, frame[["z", "w"]].assign(Intercept=1), bounds={"z": (0, None)}).fit(
        "HC1"
    )
    assert_allclose(res.bse[expected.bse.index], expected.bse)
    assert res.subsample(rng=0, n_calibration=100).calibration is not None


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(data(0), (0, 1)), "one bound"),
        (
            lambda: BoundedOLS.from_formula("y ~ z", data(0), bounds={"Z": (0, None)}),
            "Did you mean 'z'",
        ),
        (
            lambda: BoundedOLS.from_formula("y ~ [z ~ w]", data(0), bounds={"z": (0, None)}),
            "no block",
        ),
        (lambda: fit(data(0)).subsample("z = -1"), "outside the bounds"),
        (lambda: fit(data(0)).subsample("w = 0"), "bounded coefficient"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(WeakIDError, match=message):
        call()


def test_a_negated_hypothesis_has_the_other_side():
    res = fit(data(0.6))
    negated, plain = (
        res.subsample("-z = -0.2", alternative="larger", **BLOCKS),
        res.subsample(0.2, alternative="smaller", **BLOCKS),
    )
    assert negated.pvalue == plain.pvalue > 0.5


@pytest.mark.parametrize("slope", [-0.5, 0.05])
def test_an_explicit_correction_divides_by_the_residual_degrees_of_freedom(slope):
    w, z, u = np.random.default_rng(0).standard_normal((3, 60))
    regressors = pd.DataFrame({"const": 1.0, "w": w, "z": z})
    model = BoundedOLS(slope * z + u, regressors, bounds={"z": (0, None)})
    plain, corrected = model.fit(), model.fit("nonrobust", {"use_correction": True})
    assert_allclose(corrected.bse, plain.bse * np.sqrt(60 / 57))
    first, second = (
        res.subsample(0.1, block_size=12, blocks="consecutive", alternative="larger").draws
        for res in (plain, corrected)
    )
    assert_allclose(second, first * np.sqrt(9 / 12))
    with pytest.raises(NotComputableError, match="Use 'nonrobust'"):
        model.fit("bekker")
