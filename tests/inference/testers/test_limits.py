"""Models in which some moments hold none of a regressor, or the regressors share an error."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests import samples
from tests.level import studies
from weakid import IV2SLS

FAR = np.outer([1, -1], [1e6, 1e9, 1e13, np.inf]).ravel()
REDUCED_FORM = {"variance": "reduced-form"}


def own_ar(part, values):
    return np.array([part.robust_test(value, "ar", **REDUCED_FORM).statistic for value in values])


def rotated(sample):
    """The same model, with blocks that no axis of the instruments or of the controls shows."""
    rng = np.random.default_rng(0)
    mix = lambda x: x @ np.linalg.qr(rng.standard_normal(2 * x.shape[1:]))[0]  # noqa: E731
    return replace(sample, instruments=mix(sample.instruments), controls=mix(sample.controls))


@pytest.mark.parametrize("change", [lambda sample: sample, rotated])
@pytest.mark.parametrize(
    ("k", "concentration", "units"),
    [
        ((1, 1), (3, 500), None),
        ((1, 1), (200, 4), (1, 1e-3)),
        ((2, 3), (4, 100), (1e-3, 1)),
        pytest.param((1, 2, 1), (3, 100, 20), None, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_an_interacted_model_is_the_sum_of_its_parts(change, k, concentration, units):
    parts, whole = samples.interacted(0, k=k, concentration=concentration, units=units)
    (first, *others) = (part.fit("HC0") for part in parts)
    res = change(whole).fit("HC0")
    values = np.append([0, 0.5, -3, 1e2, 1e4], FAR[np.isfinite(FAR)]) * (units or [1])[0]
    own = own_ar(first, values)
    # Projection adds the other blocks' least AR. In a joint test it adds theirs at the values given.
    spare = [part.robust_test({"x1": 0}, "ar").df > 1 for part in others]
    grid = 0.5 + np.tan(np.linspace(-1.57, 1.57, 20001))
    least = sum(
        stats.chi2.isf(part.robust_pvalues(grid, method="ar", **REDUCED_FORM).max(), count)
        for part, count, is_over in zip(others, k[1:], spare, strict=True)
        if is_over
    )
    for value, expected in zip(values, own, strict=True):
        test = res.robust_test({"x1": value}, "ar", **REDUCED_FORM)
        assert test.df == sum(k)
        assert_allclose(test.statistic, expected + least, rtol=1e-4)
        joint = res.robust_test([value, *[0.0] * len(others)], "ar", **REDUCED_FORM)
        assert joint.df == sum(k)
        assert_allclose(joint.statistic, expected + sum(own_ar(o, [0]) for o in others), rtol=5e-3)

    if k[0] == 1:  # K1 is then the block's own AR, which decides unless the others misfit
        found = res.robust_conf_set("x1", method="refined", **REDUCED_FORM)
        expected = first.robust_conf_set(alpha=0.04, method="ar", **REDUCED_FORM)
        # Rotated into a block a million times its size, a variance is stored with six digits fewer.
        assert_allclose(
            found.intervals, expected.intervals, 1e-3 if units and change is rotated else 1e-5
        )


@pytest.mark.parametrize("covariance", ["HC1", "cluster", "HAC"])
@pytest.mark.parametrize(
    "sample",
    [
        samples.interacted(1, concentration=(3, 500))[1],
        rotated(samples.interacted(2, k=(2, 2), concentration=(300, 3))[1]),
        samples.sharing_an_error(0, k=3, concentration=4),
        samples.sharing_an_error(1, k=2, concentration=100),
    ],
)
@pytest.mark.slow
def test_sets_have_no_pieces_of_rounding_error(sample, covariance):
    res = sample.fit(covariance)
    for param, method in (("x1", "auto"), ("x2", "ar"), ("x1 - x2", "ar-f")):
        found = res.robust_conf_set(param, method=method)
        far = res.robust_pvalues(FAR, param, method)
        assert_allclose(far, far[0], rtol=1e-3, atol=1e-12)
        assert [value in found for value in FAR] == list(far > 0.05)
        assert len(found.intervals) <= 3
        assert all(abs(end) < 1e3 or np.isinf(end) for end in np.ravel(found.intervals))


@pytest.mark.parametrize("method", ["ar", "k", "clr", "ar-f", "k-f", "clr-f"])
def test_one_coefficient_with_an_instrument_that_cannot_bear_on_it(method):
    whole = samples.interacted(3, k=(2, 1), concentration=(5, 0))[1]
    res = rotated(replace(whole, endogenous=whole.endogenous[:, :1])).fit("HC1")
    tests = [res.robust_test(value, method) for value in (300, 1e5, -1e9, 1e15)]
    assert len({str(test.df) for test in tests}) == 1
    assert_allclose([test.pvalue for test in tests], tests[0].pvalue, rtol=0.03)
    assert_allclose(res.robust_pvalues(FAR, method=method), tests[-1].pvalue, rtol=1e-4)
    assert res.robust_conf_set(method=method).is_bounded == tests[-1].reject()


def test_the_first_stages_of_an_interacted_model_are_those_of_its_parts():
    parts, whole = samples.interacted(0, k=(1, 3), concentration=(500, 20))
    found = rotated(whole).fit("HC0").diagnostics()
    own = [p.fit("HC0").diagnostics() for p in parts]
    expected = [part.first_stage_f.item() for part in own]
    assert_allclose([found.first_stage_f, found.sanderson_windmeijer_f], [expected, expected])
    assert_allclose(found.lewis_mertens_f, own[1].effective_f)
    assert_allclose(found.kleibergen_paap_lm.pvalue, own[1].kleibergen_paap_lm.pvalue)
    assert "interacted" in " ".join(found.notes)
    assert "n/a" not in repr(found)


def test_regressors_that_share_an_error_are_as_strong_as_one_beside_a_control():
    sample = samples.sharing_an_error(0, k=5)
    z = sample.instruments
    x = sample.endogenous
    controls = np.hstack([sample.controls, z[:, -1:]])
    one = replace(sample, endogenous=x[:, :1], instruments=z[:, :-1], controls=controls)
    found, expected = (s.fit("HC0").diagnostics() for s in (sample, one))
    assert_allclose(found.lewis_mertens_f, expected.effective_f)
    assert_allclose(found.lewis_mertens_critical(), expected.lewis_mertens_critical())


@pytest.mark.parametrize(("horizon", "covariance"), [(7, "HC1"), (7, "HAC"), (15, "HAC")])
def test_ramey_and_zubairys_state_dependent_multipliers(horizon, covariance):
    try:
        data = studies.read("ramey_zubairy")
    except studies.MissingStudyError as error:
        pytest.skip(str(error))
    lags = pd.concat(
        [data[["newsy", "y", "g"]].shift(j).add_suffix(str(j)) for j in range(1, 5)], axis=1
    )
    totals = data[["y", "g"]].rolling(horizon + 1).sum().shift(-horizon).rename(columns=str.upper)
    rec = data.rec.astype(float)
    data = pd.concat([lags, totals, data.newsy], axis=1).assign(rec=rec, boom=1 - rec).dropna()
    formula = (
        f"Y ~ [G:rec + G:boom ~ newsy:rec + newsy:boom] + rec + (rec + boom):({'+'.join(lags)})"
    )
    res = IV2SLS.from_formula(formula, data).fit(covariance)
    for method in ("auto", "ar"):
        found = res.robust_conf_set("G:boom", method=method)
        far = res.robust_pvalues(FAR, "G:boom", method)
        assert_allclose(far, far[0], rtol=1e-3)
        assert found.is_bounded == (far[0] < 0.05)
        assert len(found.intervals) <= 2
    assert np.isfinite(res.diagnostics().sanderson_windmeijer_f).all()


def test_a_singular_jacobian_makes_no_piece_in_a_just_identified_model(card_data):
    formula = "lwage ~ [educ + exper + expersq ~ nearc4 + age + I(age**2)] + black + south + smsa"
    res = IV2SLS.from_formula(formula, card_data).fit()
    assert len(res.robust_conf_set("educ", method="lc").intervals) == 1
    assert len(res.robust_conf_set("black", method="refined").intervals) == 1


@pytest.mark.parametrize("method", ["auto", "clr", "ar-conditional"])
def test_exact_first_stages_reject_far_values(method):
    sample = samples.draw(0, m=2)
    exact = replace(sample, endogenous=sample.instruments[:, :2] @ [[1, 2], [-1, 1]])
    res = exact.fit()
    assert res.robust_conf_set("x1", method=method).is_bounded
    assert not res.robust_pvalues(FAR, "x1", method).any()
