"""A confidence set holds exactly the values that its test does not reject."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import eigh

from tests import literal, samples
from weakid import LIML

pytestmark = pytest.mark.filterwarnings("ignore::weakid.InferenceWarning")

METHODS = ("ar", "k", "clr")


def random_case(seed):
    """A fit, a level and test options, from irrelevant to extremely strong instruments."""
    rng = np.random.default_rng(seed)
    k = int(rng.choice([1, 2, 3, 5, 8]))
    sample = samples.draw(
        rng,
        n=int(rng.choice([60, 300])),
        k=k,
        concentration=rng.choice([0, 1, 5, 20, 100, 1e4, 1e8]),
        endogeneity=rng.choice([0, 0.5, -0.9, 0.999]),
        heteroskedasticity=rng.choice([0, 0.5, 2]),
        n_clusters=(int(rng.choice([k + 2, 15, 50])), 2),
        weighted=rng.random() < 0.3,
    )
    invalidity = rng.choice([0, 0, 0.3])
    sample = replace(sample, dependent=sample.dependent + invalidity * sample.instruments[:, -1])
    covariance = str(rng.choice(["nonrobust", "HC0", "HC3", "cluster", "cluster", "HAC"]))
    options = {}
    if covariance != "nonrobust":
        options["variance"] = str(rng.choice(["centered", "uncentered", "reduced-form"]))
    return sample.fit(covariance), rng.choice([0.01, 0.05, 0.05, 0.3]), options


def scan(res, ends, n_points):
    """Values over the whole line, dense on the data's scale, near the estimate and at each end."""
    line = np.tan(np.linspace(-np.pi / 2, np.pi / 2, n_points + 2)[1:-1])
    estimate = np.asarray(res.params)[-1]
    error = np.asarray(res.bse)[-1]
    beside_ends = ends[:, None] + np.outer(1 + abs(ends), [-1e-4, -1e-7, 1e-7, 1e-4])
    between_ends = (ends[1:] + ends[:-1]) / 2
    return np.concatenate(
        [line, estimate + 3 * error * line, beside_ends.ravel(), between_ends, [-1e9, 1e9]]
    )


def assert_inverts_test(res, alpha, method, n_points=1000, **options):
    found = res.robust_conf_set(alpha=alpha, method=method, **options)
    bounds = np.reshape(found.intervals, (-1, 2))
    assert (np.diff(bounds.ravel()) >= 0).all()

    ends = bounds[np.isfinite(bounds)]
    values = scan(res, ends, n_points)
    pvalues = res.robust_pvalues(np.concatenate([ends, values]), method=method, **options)
    at_ends, scanned = np.split(pvalues, [len(ends)])
    # On a sliver 1e-8 wide, the p-value moves by 1e-5 within the last digits of the end itself.
    steep = ends[~np.isclose(at_ends, alpha, rtol=1e-5, atol=0), None]
    beside = res.robust_pvalues(steep * [1 - 1e-10, 1 + 1e-10], method=method, **options)
    assert ((beside - alpha).prod(axis=1) < 0).all(), f"{method}: {found}"

    inside = ((bounds[:, :1] <= values) & (values <= bounds[:, 1:])).any(axis=0)
    wrong = (inside != (scanned > alpha)) & ~np.isclose(scanned, alpha, rtol=1e-5, atol=0)
    assert not wrong.any(), f"{method}: {found} misplaces {values[wrong]}, p = {scanned[wrong]}"


@pytest.mark.parametrize("seed", range(80))
def test_sets_agree_with_a_dense_scan_of_their_tests(seed):
    res, alpha, options = random_case(seed)
    for method in METHODS:
        assert_inverts_test(res, alpha, method, **options)


@pytest.mark.parametrize("covariance", ["two-way", "two-way-uncorrected", "HC2"])
@pytest.mark.parametrize("design", ["one-regressor", "weak", "no-controls"])
def test_sets_agree_with_their_tests_under_the_remaining_covariances(design, covariance):
    res = samples.design(design).fit(covariance)
    for method in METHODS:
        assert_inverts_test(res, 0.05, method)


@pytest.mark.parametrize("concentration", [1e2, 1e4, 1e6])
def test_k_set_holds_both_stationary_points_of_ar(concentration):
    """K vanishes where AR is least and where it is greatest, however narrow the second piece."""
    sample = samples.draw(1, concentration=concentration)
    model = literal.Model(sample)
    explained = model.yx.T @ literal.projection(model.z) @ model.yx
    _, directions = eigh(explained, model.yx.T @ model.m_exogenous @ model.yx)
    found = sample.fit().robust_conf_set(method="k")
    assert len(found.intervals) == 2
    for value in -directions[1] / directions[0]:
        assert value in found


@pytest.mark.parametrize("seed", range(6))
def test_homoskedastic_clr_set_holds_the_liml_estimate(seed):
    res = samples.draw(seed, concentration=seed**2).fit(estimator=LIML)
    assert np.asarray(res.params)[-1] in res.robust_conf_set(alpha=0.9, method="clr")


@pytest.mark.parametrize("seed", range(10))
def test_homoskedastic_ar_set_is_bounded_just_when_the_first_stage_is_significant(seed):
    res = samples.draw(seed, concentration=seed).fit()
    critical = stats.f.isf(0.05, 4, 233)
    significant = res.diagnostics().first_stage_f.iloc[0] > critical
    assert res.robust_conf_set(method="ar").is_bounded == significant


@pytest.mark.parametrize("covariance", ["nonrobust", "HC1"])
def test_an_invalid_instrument_empties_the_ar_set_but_not_the_clr_set(covariance):
    sample = samples.draw(2, concentration=400)
    res = replace(sample, dependent=sample.dependent + sample.instruments[:, -1]).fit(covariance)
    assert res.robust_conf_set(method="ar").is_empty
    assert not res.robust_conf_set(method="clr").is_empty


@pytest.mark.parametrize("method", METHODS)
def test_sets_grow_with_the_confidence_level(method):
    res = samples.draw(3).fit("HC1")
    narrow, wide = (res.robust_conf_set(alpha=alpha, method=method) for alpha in (0.2, 0.01))
    assert narrow.intervals
    for low, high in narrow.intervals:
        assert any(
            outer_low <= low and high <= outer_high for outer_low, outer_high in wide.intervals
        )
