"""Sets of nonlinear models against grids of the joint test, and the rules for values it cannot judge."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from tests import literal, samples
from tests.moments import cases, models, study
from weakid import GEL, GMM, IV2SLS, InferenceWarning, NotComputableError, WeakIDError


def accepted_on_a_grid(res, first, second):
    grid = np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1)
    return res.robust_pvalues(grid, method="ar-f") >= 0.05


def assert_projects(found, values, accepted):
    """The set holds what the grid accepts, and little else: a coarse grid misses thin tips."""
    inside = np.array([value in found for value in values])
    assert accepted.any()
    assert inside[accepted].all()
    assert (inside & ~accepted).sum() <= 0.1 * accepted.sum() + 2 * len(found.intervals)


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(s, marks=pytest.mark.slow) for s in (0, 2, 6, 7, 9, 11))]
)
@pytest.mark.slow
def test_eulers_sets_are_projections_of_one_region(seed):
    res = cases.euler(seed).fit()
    beta = np.union1d(np.linspace(0.3, 1.4, 56), np.linspace(0.9, 1.04, 71))
    gamma = res.params["gamma"] + 2 * np.sinh(np.linspace(-5, 5, 101))
    accepted = accepted_on_a_grid(res, beta, gamma)
    for name, values, axis in (("beta", beta, 1), ("gamma", gamma, 0)):
        found = res.robust_conf_set(name, method="ar-f")
        assert len(found.intervals) <= 3
        inside = np.array([value in found for value in values])
        assert inside[accepted.any(axis=axis)].all()
        assert (res.robust_pvalues(values[inside], name, "ar-f") >= 0.05).all()
        assert (res.robust_pvalues(values[~inside], name, "ar-f") < 0.05).all()


def literal_refined(case, params, tested):
    """The p-value at one whole vector, with K1 as K less the others' K, under χ² laws."""
    g = case.moments(params, case.data)
    steps = np.diag(1e-6 * np.abs(case.truth))
    slopes = [
        (case.moments(params + h, case.data) - case.moments(params - h, case.data)) / (2 * h.sum())
        for h in steps
    ]
    centred, size = g - g.mean(axis=0), np.abs(g).max(axis=0)
    root = literal.power((centred / size).T @ (centred / size), -0.5) / size
    white = root @ g.sum(axis=0)
    d = root @ np.transpose([(1 - centred @ root.T @ white) @ rows for rows in slopes])
    k, others = (
        np.sum((np.linalg.qr(x)[0].T @ white) ** 2) for x in (d, np.delete(d, tested, axis=1))
    )
    return min(stats.chi2.sf(white @ white, len(white)) / 0.2, stats.chi2.sf(k - others, 1) / 0.8)


@pytest.mark.parametrize(
    ("name", "tested"), [("euler", 0), ("euler", 1), ("probit", 0), ("poisson", 2)]
)
def test_refined_projection_is_the_best_of_the_literal_test(name, tested):
    case = cases.CASES[name](3)
    res, param = case.fit(), list(case.start)[tested]
    found = res.robust_conf_set(param, method="refined", variance="centered")
    free, cov = np.delete(np.arange(len(case.start)), tested), res.cov_params().to_numpy()
    slope = cov[tested] / cov[tested, tested]
    spread = np.linalg.cholesky((cov - np.outer(slope, cov[tested]))[np.ix_(free, free)])
    for end in found.hull:
        middle = res.params.to_numpy() + slope * (end - res.params[param])

        def minus_pvalue(z, middle=middle):
            return -literal_refined(case, middle + np.insert(spread @ z, tested, 0), tested)

        starts = sorted(np.random.default_rng(0).uniform(-3, 3, (40, len(free))), key=minus_pvalue)[
            :3
        ]
        best = min(optimize.minimize(minus_pvalue, z, method="Nelder-Mead").fun for z in starts)
        assert_allclose(-best, 0.05, rtol=0.01)
        assert_allclose(
            res.robust_test({param: end}, "refined", variance="centered").pvalue, 0.05, rtol=1e-3
        )


@pytest.mark.parametrize("covariance", ["HC0", "cluster-uncorrected", "HAC"])
@pytest.mark.slow
def test_a_linear_function_has_the_linear_models_refined_sets(covariance):
    sample = samples.design("two-regressors")
    linear, function = (
        sample.fit(covariance),
        models.as_function(sample).fit(**sample.covariance(covariance)),
    )
    for own, theirs in zip(function.model.exog_names, linear.model.exog_names[-2:], strict=True):
        found, exact = (
            fit.robust_conf_set(name, method="refined", variance="centered")
            for fit, name in ((function, own), (linear, theirs))
        )
        assert_allclose(found.intervals, exact.intervals, atol=0.01 * function.bse[own])


def test_the_default_is_refined_and_shorter_than_projection():
    res = cases.probit(0).fit()
    found, projected = res.robust_conf_set("b"), res.robust_conf_set("b", method="ar-f")
    assert found.name == "Refined projection"
    assert np.ptp(res.conf_int().loc["b"]) < found.length < 0.8 * projected.length
    assert res.robust_test("b = -1.9", nuisance="strong").reject()
    assert len(res.robust_conf_set("b", nuisance="strong").intervals) == 1


@pytest.mark.parametrize("method", ["auto", "ar", "k", "gelr"])
def test_every_test_rules_out_a_dominant_row(method):
    res = cases.euler(0).fit()
    test = res.robust_test([0.5, 400], method)
    assert test.pvalue == 0
    assert res.robust_test([0.5, 400], "ar").statistic < 9
    assert "one row" in test.notes[0] or "convex hull" in test.notes[0]


def test_an_outlier_in_a_linear_function_rules_nothing_out():
    rng = np.random.default_rng(0)
    z = rng.standard_normal((100, 2))
    x, u = z.sum(axis=1) + rng.standard_normal(100), rng.standard_normal(100)
    x[0] = 300
    res = GMM.from_moments(lambda p, _: z * (x + u - p[0] * x)[:, None], None, [0]).fit()
    linear = IV2SLS(x + u, None, x, z).fit("HC0")
    assert_allclose(
        *(fit.robust_pvalues([-50, 50], method="ar") for fit in (res, linear)), rtol=1e-6
    )


def test_a_set_says_what_was_left_out():
    notes = " ".join(cases.euler(1).fit().robust_conf_set("gamma").notes)
    assert "no further" in notes

    assert "give them bounds" in notes
    _, (y, x, z), _, _ = cases.poisson(0)
    res = GMM.from_moments(
        lambda p, _: cases.poisson_moments([0.2, p[0], 1e-5], (y, x, z)), None, [0]
    ).fit()
    assert "Left out, because the model's curvature" in " ".join(res.robust_conf_set().notes)


def test_a_set_ends_before_the_domain_does():
    found = cases.square_root(0).fit().robust_conf_set(method="clr")
    assert_allclose(found.intervals, [(0.01023, 0.1549)], rtol=5e-4)
    assert found.is_bounded


def refusing_root(value):
    if value < 0:
        raise ValueError("math domain error")
    return math.sqrt(value)


@pytest.mark.parametrize("root", [np.sqrt, refusing_root])
@pytest.mark.parametrize("mean", [-0.05, 0.05])
def test_a_domains_edge_is_a_bound_for_estimates_sets_and_nuisance_parameters(root, mean):
    y = np.random.default_rng(0).standard_normal((200, 2))
    y += [mean, 1] - y.mean(axis=0)

    def moments(params, y):
        return y - [root(params[0] - 2), params[1] + root(params[0] - 2)]

    res = GMM.from_moments(moments, y, {"s": 3, "m": 0}).fit()
    assert res.converged
    assert_allclose(res.params["s"], 2 + max(mean, 0) ** 2)
    bounded = GMM.from_moments(
        lambda p, y: y - [p[0], p.sum()], y, {"r": 1, "m": 0}, bounds={"r": (0, None)}
    ).fit()
    found, expected = (
        fit.robust_conf_set(name, method="ar") for fit, name in ((res, "s"), (bounded, "r"))
    )
    assert_allclose(found.intervals, 2 + np.square(expected.intervals), rtol=1e-6)
    assert found.edges == (2,)
    assert_allclose(
        *(fit.robust_conf_set("m", method="ar").intervals for fit in (res, bounded)), rtol=1e-3
    )


def test_a_hole_in_the_domain_and_a_pole_are_in_no_set():
    y = np.random.default_rng(0).standard_normal(100)
    y -= y.mean()
    res = GMM.from_moments(
        lambda p, y: y - np.where(0.05 < p[0] < 0.12, np.nan, p[0]), y, [0]
    ).fit()
    assert_allclose(res.robust_conf_set().edges, [0.05, 0.12], rtol=1e-6)
    assert 0 not in cases.phillips(0).fit().robust_conf_set("calvo")


def test_both_roots_of_the_phillips_curve_are_found():
    case = cases.phillips(0)
    res = GMM.from_moments(*case[:3], bounds={"discount": (0.9, 1)}).fit()
    found = res.robust_conf_set("calvo", method="ar-f")
    assert 0.75 in found
    assert 1 / (0.75 * 0.99) in found
    assert 1 not in found
    calvo = np.linspace(0.5, 1.8, 131)
    assert_projects(
        found, calvo, accepted_on_a_grid(res, calvo, np.linspace(0.9, 1, 21)).any(axis=1)
    )


def test_a_piece_is_followed_beyond_the_range_asked_for():
    res = cases.square_root(0).fit()
    assert_allclose(
        res.robust_conf_set(search=(0.05, 0.06)).intervals, res.robust_conf_set().intervals
    )


@pytest.mark.slow
def test_quantile_regression_matches_a_grid():
    res = cases.quantile(0).fit()
    assert res.converged
    assert "steps" in str(res.summary(params=[]))
    a, b = np.linspace(0.8, 1.4, 61), np.linspace(0.75, 1.3, 111)
    accepted = accepted_on_a_grid(res, a, b)
    assert_allclose(res.robust_conf_set("a").hull, a[accepted.any(axis=1)][[0, -1]], atol=0.015)
    assert_allclose(res.robust_conf_set("b").hull, b[accepted.any(axis=0)][[0, -1]], atol=0.015)


@pytest.mark.parametrize(
    ("tau", "shift", "unit"), [(0.5, 0, 1), (0.2, 2000, 1e4), (0.5, -40, 1e-4)]
)
def test_smoothed_errors_are_those_of_the_quantiles_density(tau, shift, unit):
    case = cases.quantile(1, 10_000, tau, shift, unit)
    res = case.fit(n_starts=1)
    error = unit * math.sqrt(tau * (1 - tau) / 10_000 / 0.98) / stats.norm.pdf(stats.norm.ppf(tau))
    assert_allclose(res.bse["b"], error, rtol=0.15)
    assert (np.abs(res.params - case.truth) < 3 * res.bse).all()


@pytest.mark.parametrize(("estimator", "method"), [(GMM, "iterated"), (GMM, "cue"), (GEL, "el")])
@pytest.mark.slow
def test_every_estimator_finds_a_median_beside_a_mean(estimator, method):
    y = np.random.default_rng(0).normal(5e4, 1e3, 301)
    model = estimator.from_moments(lambda p, y: np.c_[y - p[0], (y <= p[1]) - 0.5], y, [0, 0])
    res = model.fit(method)
    assert res.converged
    assert abs(res.params.iloc[0] - y.mean()) < 0.1 * res.bse.iloc[0]
    assert (y <= res.params.iloc[1]).sum() in (150, 151)
    assert_allclose(res.bse, np.array([1, 1.2533]) * 1e3 / 301**0.5, rtol=0.2)


@pytest.mark.parametrize(
    "moment",
    [lambda e: np.abs(e) - 0.8 + e, lambda e: np.clip(e, -1, 1), lambda e: np.tanh(50 * e)],
)
def test_kinks_and_steep_curves_are_no_steps(moment):
    y = np.random.default_rng(0).standard_normal(200)
    assert "steps" not in str(
        GMM.from_moments(lambda p, y: moment(y - p), y, [0.3]).fit().summary()
    )


def test_a_first_step_in_unequal_units_converges():
    _, (y, x, z), start, truth = cases.poisson(0)
    res = GMM.from_moments(lambda p, _: z * (y - np.exp(x @ p))[:, None], None, start).fit()
    assert res.converged
    assert abs(res.params["income"] - truth[2]) < 3 * res.bse["income"] < 2e-5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["euler", "square_root"])
def test_the_default_holds_its_level_and_has_power(name):
    size, power = study.rates(name, 120)
    assert 0.01 < size[0] <= 0.1
    assert size[1:].max() <= 0.085
    assert power.min() > 0.25


def literal_product_clr(u, slopes, z, theta):
    """SR-CQLR_P for one parameter, with eps = 0."""
    (n, k), both = z.shape, np.column_stack([u, slopes])
    g, jacobian = z * u[:, None], z * slopes[:, None]
    joint = np.cov(np.hstack([g, jacobian]).T, bias=True)
    precision = np.linalg.inv(joint[:k, :k])
    d = jacobian.mean(axis=0) - joint[k:, :k] @ precision @ g.mean(axis=0)
    left = literal.annihilator(z) @ both
    v = sum(np.kron(np.outer(e, e), np.outer(row, row)) for e, row in zip(left, z, strict=True)) / n
    b = np.kron([[1, 0], [-theta, -1]], np.eye(k))
    sigma = np.einsum("aibj,ij->ab", (b.T @ v @ b).reshape(2, k, 2, k), precision) / k
    pair = np.column_stack(
        [g.mean(axis=0), d * np.sqrt([theta, 1] @ np.linalg.solve(sigma, [theta, 1]))]
    )
    q = n * pair.T @ precision @ pair
    statistic = q[0, 0] - np.linalg.eigvalsh(q)[0]
    return statistic, literal.clr_pvalue_by_quadrature(statistic, q[1, 1], k)


def test_product_clr_follows_its_formula():
    y, x, z = models.exponential_data(0, strength=0.15)
    res = GMM.from_moments(
        lambda p, _: models.exponential_moments([0.3, p[0]], (y, x, z)), None, [0]
    ).fit()
    ratio = y * np.exp(-0.3 - 0.4 * x)
    test = res.robust_test(0.4, "clr-p", instruments=z, eps=0)
    assert_allclose(
        [test.statistic, test.pvalue], literal_product_clr(ratio - 1, -x * ratio, z, 0.4), rtol=1e-6
    )
    found = res.robust_conf_set(method="clr-p", instruments=z)
    assert_allclose(res.robust_pvalues(found.hull, method="clr-p", instruments=z), 0.05, rtol=1e-5)
    for wrong, message in ((None, "needs instruments"), (z[:, ::-1], "not one residual")):
        with pytest.raises(WeakIDError, match=message):
            res.robust_test(0.4, "clr-p", instruments=wrong)


def test_product_clr_of_a_linear_model():
    sample = samples.design("one-regressor")
    y, x, z = models.partialled(sample)
    test = sample.fit("HC0").robust_test(0.3, "clr-p", eps=0)
    assert_allclose(
        [test.statistic, test.pvalue],
        literal_product_clr(y - 0.3 * x[:, 0], -x[:, 0], z, 0.3),
        rtol=1e-6,
    )
    with pytest.raises(NotComputableError, match="Moreira"):
        sample.fit("nonrobust").robust_test(0.3, "clr-p")


def test_product_clr_allows_for_absorbed_effects():
    sample = samples.design("one-regressor")
    pairs = np.arange(len(sample.dependent)) // 4
    dummies = np.eye(pairs.max() + 1)[pairs]
    fits = [
        IV2SLS(
            sample.dependent, controls, sample.endogenous, sample.instruments, absorb=absorb
        ).fit("HC2")
        for controls, absorb in ((None, pairs), (dummies, None))
    ]
    assert_allclose(*(res.robust_test(0.3, "clr-p").pvalue for res in fits))


def test_a_saved_fit_remembers_its_steps():
    res = cases.quantile(0).fit()
    first, second = (fit.robust_test("a = 1") for fit in (res, pickle.loads(pickle.dumps(res))))
    assert first == second


def test_a_combination_of_bounded_parameters():
    rng = np.random.default_rng(0)
    z, u = rng.standard_normal((300, 3)), rng.standard_normal(300)
    x = 0.15 * z[:, :2] + 0.5 * u[:, None] + rng.standard_normal((300, 2))
    res = GMM.from_moments(
        lambda p, _: z * (u - x @ (p - 0.3))[:, None],
        None,
        {"b": 0.5, "c": 0.5},
        bounds=[(0, 1)] * 2,
    ).fit()
    grid = np.linspace(0, 1, 51)
    sums = (grid[:, None] + grid)[accepted_on_a_grid(res, grid, grid)]
    assert_allclose(
        res.robust_conf_set("b + c", method="ar-f").intervals,
        [(sums.min(), sums.max())],
        atol=0.025,
    )


def test_a_function_may_refuse_values_with_its_own_error():
    def moments(params, y):
        if params[0] > 0.1:
            raise ValueError("too large")
        return y - params

    y = np.random.default_rng(0).standard_normal(100)
    assert_allclose(
        GMM.from_moments(moments, y - y.mean(), [0.0]).fit().robust_conf_set().edges, [0.1]
    )


def test_an_unused_parameter_takes_plain_projection():
    y = np.random.default_rng(0).standard_normal((100, 2))
    with pytest.warns(InferenceWarning, match="not all identified"):
        res = GMM.from_moments(lambda p, y: y - p[0], y, [0.0, 0.0]).fit()
    assert res.robust_test("theta0 = 0").name == "AR-F"


def test_the_bootstrap_of_a_median_has_no_pieces_in_the_tails():
    y = np.random.default_rng(0).normal(5, 1, 301)
    res = GMM.from_moments(lambda p, y: 0.5 - (y <= p), y, [0.0]).fit()
    assert len(res.bootstrap(5, n_resamples=199, rng=0).conf_set().intervals) == 1
