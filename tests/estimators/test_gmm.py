"""GMM estimates against Stata, linearmodels and direct minimization."""

import pickle

import linearmodels.iv as lm
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from tests import literal, samples
from tests.moments import models
from weakid import (
    GEL,
    GMM,
    IV2SLS,
    LIML,
    ConvergenceWarning,
    DataError,
    NotComputableError,
    SpecificationWarning,
    WeakIDError,
)

PEER = {
    "HC0": ("robust", lambda s: {}),
    "cluster-uncorrected": ("clustered", lambda s: {"clusters": s.groups[:, 0]}),
    "HAC": ("kernel", lambda s: {"bandwidth": 4}),
}


def test_card_matches_stata(card_data):
    """ivreg2's two-step GMM, from the test fixtures of the ivreg2r package."""
    model = GMM.from_formula(samples.CARD_FORMULA, card_data)
    clustered = model.fit("two-step", "cluster", {"groups": "age", "use_correction": False})
    for res, expected in (
        (model.fit(), [0.23898053, 0.04023957, 1.864712]),
        (clustered, [0.23425291, 0.02073224, 1.994628]),
    ):
        found = [res.params["educ"], res.bse["educ"], res.overid_test("j").statistic]
        assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("covariance", PEER)
@pytest.mark.parametrize("design", ["one-regressor", "weighted", "two-regressors", "no-controls"])
@pytest.mark.parametrize(("method", "steps"), [("two-step", 2), ("iterated", 1000)])
def test_linearmodels_agrees(design, covariance, method, steps):
    sample, (kind, config) = samples.design(design), PEER[covariance]
    ours = GMM(*sample.arrays, weights=sample.weights)
    res = ours.fit(method, **sample.covariance(covariance), sandwich=True)
    y, w, x, z = sample.arrays
    peer = lm.IVGMM(
        y, w if w.size else None, x, z, weights=sample.weights, weight_type=kind, **config(sample)
    )
    theirs = peer.fit(iter_limit=steps, tol=1e-22, cov_type=kind, **config(sample))
    assert_allclose(res.params, theirs.params, rtol=1e-7)
    assert_allclose(res.bse, theirs.std_errors, rtol=1e-7)
    assert_allclose(res.overid_test("j").statistic, theirs.j_stat.stat, rtol=1e-6)
    assert_allclose(
        res.ssr, np.sum(res.resid**2 * (1 if sample.weights is None else sample.weights))
    )


@pytest.mark.parametrize("covariance", PEER)
@pytest.mark.parametrize("design", ["one-regressor", "weak", "two-regressors"])
def test_cue_is_never_worse_than_linearmodels(design, covariance):
    sample, (kind, config) = samples.design(design), PEER[covariance]
    res = GMM(*sample.arrays).fit("cue", **sample.covariance(covariance))
    peer = lm.IVGMMCUE(*sample.arrays, weight_type=kind, center=False, **config(sample))
    theirs = peer.fit(cov_type=kind, **config(sample))
    arrays = (
        sample.dependent[:, None],
        res.model.exog,
        np.hstack([sample.controls, sample.instruments]),
    )
    y, x, z = arrays
    assert res.converged
    assert_allclose(res.overid_test("j").statistic, peer.j(res.params, x, y, z), rtol=1e-9)
    assert res.overid_test("j").statistic <= theirs.j_stat.stat + 1e-9
    if design != "weak":
        assert_allclose(res.params, theirs.params, atol=1e-4)
        assert_allclose(res.bse, theirs.std_errors, rtol=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_cue_finds_the_global_minimum_with_irrelevant_instruments(seed):
    sample = samples.draw(seed, n=80, k=5, n_controls=0, concentration=0, heteroskedasticity=1)
    res = GMM(*sample.arrays).fit("cue")
    values = np.tan(np.linspace(-1.57, 1.57, 4000))
    best = res.robust_pvalues(values, method="ar", variance="uncentered").max()
    assert res.robust_test(res.params, "ar", variance="uncentered").pvalue >= best - 1e-12


@pytest.mark.parametrize("covariance", samples.COVARIANCES[1:])
def test_two_step_follows_the_equations_under_every_covariance(covariance):
    sample = samples.design("weighted")
    options = sample.covariance(covariance)
    res = GMM(*sample.arrays, weights=sample.weights).fit(**options)
    model = literal.Model(sample, **options)
    z = np.hstack([sample.controls, sample.instruments]) * np.sqrt(sample.weights)[:, None]
    scores, x = z * model.residuals(1)[:, None], model.regressors
    weight = np.linalg.inv(scores.T @ model.pair_weights(z, small_sample=False) @ scores)
    influence = np.linalg.solve(x.T @ z @ weight @ z.T @ x, x.T @ z @ weight)
    pairs = model.pair_weights(z if covariance in ("HC2", "HC3") else x)
    assert_allclose(res.params, influence @ z.T @ model.dependent)
    assert_allclose(res.cov_params(), influence @ scores.T @ pairs @ scores @ influence.T)


def test_homoskedastic_and_one_step_fits_are_k_class():
    sample = samples.design("two-regressors")
    model = GMM(*sample.arrays)
    for res, expected in (
        (model.fit("two-step", "nonrobust"), sample.fit()),
        (model.fit("cue", "nonrobust"), sample.fit(estimator=LIML)),
        (model.fit("one-step", "HC1"), sample.fit("HC1")),
    ):
        assert_allclose(res.bse, expected.bse)
        assert res.overid_test() == expected.overid_test()


@pytest.mark.parametrize(("estimator", "method"), [(GMM, "two-step"), (GMM, "cue"), (GEL, "el")])
def test_a_dummy_for_one_row_is_partialled_out(card_data, estimator, method):
    formula = samples.CARD_FORMULA + " + I(lwage.index == 2)"
    res = estimator.from_formula(formula, card_data).fit(method)
    assert res.converged
    assert res.overid_test().df == 1
    assert "partialled out" in res.summary().as_csv()
    assert_allclose(res.bse, IV2SLS.from_formula(formula, card_data).fit("HC0").bse, rtol=0.08)


@pytest.mark.parametrize("method", ["one-step", "two-step", "iterated", "cue"])
def test_nonlinear_estimates_minimize_their_criteria(method):
    data, res = models.exponential_data(0), models.exponential().fit(method)

    def criterion(params, weighted_at):
        rows, g = (models.exponential_moments(at, data) for at in (weighted_at, params))
        weight = np.eye(4) if weighted_at is zero else np.linalg.inv(rows.T @ rows)
        return g.sum(axis=0) @ weight @ g.sum(axis=0)

    def least(function):
        return optimize.minimize(function, [0.3, 0.5], method="Nelder-Mead", tol=1e-11).x

    zero = np.zeros(2)
    first = least(lambda params: criterion(params, zero))
    at = {"one-step": zero, "two-step": first, "iterated": res.params.to_numpy()}.get(method)
    expected = least(lambda params: criterion(params, params if at is None else at))
    assert res.converged
    assert_allclose(res.params, expected, atol=1e-7)
    analytic = models.exponential(jacobian=models.exponential_jacobian).fit(method)
    assert_allclose(res.cov_params(), analytic.cov_params(), rtol=1e-7)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_the_numerical_jacobian_adapts_to_a_parameters_units(unit):
    res = models.exponential(
        moments=lambda p, d: models.exponential_moments(p * [1, unit], d)
    ).fit()
    expected = models.exponential().fit()
    assert_allclose(res.params * [1, unit], expected.params, rtol=1e-7)
    assert_allclose(res.bse * [1, unit], expected.bse, rtol=1e-7)


def test_several_starts_escape_a_local_minimum():
    def moments(params, y):
        return np.column_stack([y**2 - 1 - params[0] ** 2, 0.3 * (y - params[0])])

    y = np.random.default_rng(0).normal(2, 1, 500)
    model = GMM.from_moments(moments, y, [-2.0], bounds=(-5, 5))
    assert model.fit("one-step", n_starts=1).params.item() < 0
    assert_allclose(model.fit("one-step").params, 2, atol=0.1)
    assert "2 local minima" in str(model.fit("one-step").summary())


def test_bounds_are_never_crossed():
    def moments(params, data):
        assert params[1] <= 0.3
        return models.exponential_moments(params, data)

    res = models.exponential(moments=moments, bounds={"b": (None, 0.3)}).fit()
    assert res.converged
    assert res.params["b"] == 0.3
    assert "estimate of b is at a bound" in str(res.summary())
    with pytest.raises(WeakIDError, match="within the parameter's bounds"):
        res.robust_test("b = 1")


@pytest.mark.parametrize("estimator", [GMM, GEL])
def test_stopping_early_is_reported(estimator):
    with pytest.warns(ConvergenceWarning):
        res = models.exponential(estimator=estimator).fit(maxiter=1, n_starts=1)
    assert not res.converged
    assert "stopped before it converged" in str(res.summary(params=[]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"moments": lambda p, d: models.exponential_moments(p, d).mean(axis=0)}, r"shape \(4,\)"),
        ({"moments": lambda p, d: models.exponential_moments(p, d).T}, r"shape \(4, 400\)"),
        ({"moments": lambda p, d: d[2] * np.log(d[1] + p[0])[:, None]}, r"NaN.*\(400, 4\)"),
        ({"moments": lambda p, d: "none"}, "real numbers"),
        ({"jacobian": lambda p, d: np.ones((4, 2))}, r"\(4, 2\).*\(400, 4, 2\)"),
    ],
)
def test_a_faulty_function_is_named_with_its_shapes(options, message):
    with pytest.raises(DataError, match=message):
        models.exponential(**options)


def test_other_faulty_input():
    with pytest.warns(SpecificationWarning, match="jacobian differs.*for b"):
        models.exponential(jacobian=lambda p, d: models.exponential_jacobian(p, d) * [1, -1])
    for bounds, message in (
        ({"c": (0, 1)}, "no parameter 'c'"),
        ([(0, 1)], "pair for each"),
        ({"a": (1, 2)}, "within"),
    ):
        with pytest.raises(WeakIDError, match=message):
            models.exponential(bounds=bounds)
    with pytest.raises(NotComputableError, match="'HC0'"):
        models.exponential().fit(cov_type="nonrobust")


def test_clusters_by_name_drop_unlabelled_rows_and_survive_saving():
    y, x, z = models.exponential_data(1)
    data = pd.DataFrame(
        {"y": y, "x": x, "z": z[:, 1], "z2": z[:, 2], "firm": np.arange(400.0) // 8}
    )
    data.loc[5, "firm"] = np.nan

    def fit(frame):
        def moments(params, d):
            residual = d.y * np.exp(-params[0] - params[1] * d.x) - 1
            return pd.concat([residual, residual * d.z, residual * d.z2], axis=1)

        model = GMM.from_moments(moments, frame, [0, 0], param_names=["a", "b"])
        return model.fit(cov_type="cluster", cov_kwds={"groups": "firm"}, n_starts=1)

    loaded, expected = pickle.loads(pickle.dumps(fit(data))), fit(data.dropna())
    assert_allclose(loaded.bse, expected.bse)
    assert_allclose(loaded.robust_test("b = 0.4").pvalue, expected.robust_test("b = 0.4").pvalue)
    loaded.remove_data()
    assert "remove_data" in str(pickle.loads(pickle.dumps(loaded)).summary())


def test_single_precision_data_are_widened_or_refused():
    y, x, z = models.exponential_data(0)
    frame = pd.DataFrame({"y": y, "x": x, "z": z[:, 1], "z2": z[:, 2]}).astype(np.float32)

    def moments(params, d):
        residual = d.y - params[0] - params[1] * d.x
        return np.c_[residual, residual * d.z, residual * d.z2]

    narrow, wide = (
        GMM.from_moments(moments, d, [0, 0]).fit() for d in (frame, frame.astype(float))
    )
    assert_allclose(narrow.bse, wide.bse)
    with pytest.raises(DataError, match="float32"):
        GMM.from_moments(lambda p, d: moments(p, d).astype(np.float32), frame, [0, 0])


def test_one_huge_moment_does_not_spoil_the_first_step():
    scaled = models.exponential(
        moments=lambda p, d: models.exponential_moments(p, d) * [1, 1, 1, 1e9]
    )
    assert_allclose(scaled.fit().bse, models.exponential().fit().bse, rtol=0.02)


@pytest.mark.filterwarnings("ignore::weakid.InferenceWarning")
def test_a_criterion_that_one_row_dominates_is_not_called_converged():
    sample = samples.draw(0)
    y, w, x, z = sample.arrays
    w = np.column_stack([w[:, 0], np.arange(240) == 0])
    model = GMM.from_moments(
        models.linear_moments, (y, np.hstack([w, x]), np.hstack([w, z])), [0, 0, 0]
    )
    with pytest.warns(ConvergenceWarning):
        assert "one row is nearly all" in model.fit("cue").summary(params=[]).as_csv()


def test_cue_with_as_many_clusters_as_moments_partials_the_controls_out():
    sample = samples.draw(0, n=300, k=2, n_controls=3, concentration=500, n_clusters=(5, 2))
    res = GMM(*sample.arrays).fit("cue", "cluster", {"groups": sample.groups[:, 0]})
    partialled = (
        x - sample.controls @ np.linalg.lstsq(sample.controls, x, rcond=None)[0]
        for x in (sample.dependent, sample.endogenous, sample.instruments)
    )
    y, x, z = partialled
    expected = GMM(y, None, x, z).fit("cue", "cluster", {"groups": sample.groups[:, 0]})
    assert_allclose(res.params[-1], expected.params[-1], rtol=1e-6)
