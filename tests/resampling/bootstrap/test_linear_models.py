"""The linear bootstrap against literal refits."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.linalg import lstsq
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from tests import literal, samples
from weakid import GMM, IV2SLS, LIML, InferenceWarning, NotComputableError, WeakIDError
from weakid.resampling.bootstrap.schemes import Scheme, read_scheme
from weakid.resampling.engine import chunk_generator

DRAWS = 4


def redrawn(res, errors, scheme="auto", multipliers="rademacher"):
    """The (n, r) errors of the first draws of seed 0."""
    chosen = read_scheme(scheme, multipliers, res._problem.covariance, len(errors), DRAWS, [])
    errors = errors - errors.mean(axis=0) * (chosen.kind == "residual")
    return [draw.T for draw in chosen.redraw(errors.T, chunk_generator(0, 0), slice(0, DRAWS))]


def literal_samples(sample, res, beta, efficient, **scheme):
    """The bootstrap's samples, on the rows times the roots of their weights.

    They follow equations 31 and 35 to 39 of Davidson and MacKinnon (2015).
    """
    root = (
        np.ones((len(sample.dependent), 1))
        if sample.weights is None
        else np.sqrt(sample.weights)[:, None]
    )
    w, x, z = (root * part for part in sample.arrays[1:])
    u = root[:, 0] * sample.dependent - x @ beta
    u -= w @ lstsq(w, u, rcond=None)[0]
    exogenous = np.hstack([w, z])
    regressors = np.column_stack([exogenous, u]) if efficient else exogenous
    fitted = exogenous @ lstsq(regressors, x, rcond=None)[0][: exogenous.shape[1]]
    scale = np.sqrt(len(u) / (len(u) - exogenous.shape[1]))
    for errors in redrawn(res, scale * np.column_stack([u, x - fitted]), **scheme):
        new_x = fitted + errors[:, 1:]
        yield samples.Sample(new_x @ beta + errors[:, 0], w, new_x, z, sample.groups)


def estimate(sample, dgp):
    model = literal.Model(sample)
    kappa = {"liml-er": model.liml_kappa(), "fuller-er": model.fuller_kappa()}.get(dgp, 1)
    return model.params(kappa)[-sample.endogenous.shape[1] :]


@pytest.mark.parametrize("shape", [(1, 1), (3, 7), (4, 8), (43, 301)])
def test_signs_are_numpys_random_bits(shape):
    signs = Scheme("wild", shape[1]).draw_multipliers(chunk_generator(1, 0), slice(0, shape[0]))
    assert_array_equal(signs, 1 - 2 * chunk_generator(1, 0).integers(2, size=shape, dtype=np.int8))


@pytest.mark.parametrize(("k", "is_kept"), [(1, True), (3, True), (4, False)])
def test_a_test_may_keep_the_draws_of_its_set(k, is_kept):
    sample, beta = samples.draw(0, n=80, k=k, n_controls=1), np.array([0.3])
    res = sample.fit("HC1")
    test = res.bootstrap(beta, n_resamples=DRAWS, rng=0)
    assert (test._reference.experiment._kept_base is not None) == is_kept
    refits = [new.fit("HC1") for new in literal_samples(sample, res, beta, True)]
    assert_allclose(test.draws, [r.robust_test(beta, "ar").statistic for r in refits], rtol=1e-9)
    restored = pickle.loads(pickle.dumps(test))
    assert restored.conf_set(0.5).intervals == test.conf_set(0.5).intervals


@pytest.mark.parametrize("dgp", ["iv-r", "iv-er", "liml-er", "fuller-er"])
@pytest.mark.parametrize("design", ["weighted", "two-regressors", "no-controls"])
@pytest.mark.parametrize(
    ("covariance", "methods"),
    [
        ("nonrobust", ["sargan", "basmann", "lr", "lr-linear", "fuller-lr", "kp"]),
        ("HC1", ["j", "kp"]),
        ("cluster", ["j", "kp"]),
        ("HAC", ["j"]),
    ],
)
def test_overid_draws_equal_refits(design, dgp, covariance, methods):
    sample = samples.design(design)
    res = sample.fit(covariance)
    refits = [
        new.fit(covariance)
        for new in literal_samples(sample, res, estimate(sample, dgp), dgp != "iv-r")
    ]
    for method in methods:
        test = res.bootstrap("overid", method, dgp=dgp, n_resamples=DRAWS, rng=0)
        assert_allclose(
            test.draws, [refit.overid_test(method).statistic for refit in refits], rtol=1e-7
        )
        assert_allclose(test.statistic, res.overid_test(method).statistic)


@pytest.mark.parametrize("covariance", ["nonrobust", "cluster"])
@pytest.mark.parametrize(
    ("method", "dgp"), [("robust-score", "iv-r"), ("lr", "liml-er"), ("fuller-lr", "fuller-er")]
)
def test_the_wild_scheme_takes_the_robust_statistic_49(covariance, method, dgp):
    sample = samples.design("one-regressor")
    res = sample.fit(covariance)

    def score(data):
        model = literal.Model(
            data,
            **(data.covariance(covariance) if covariance == "cluster" else {"cov_type": "HC0"}),
        )
        u = model.yx @ np.append(1, -estimate(data, dgp))
        variance = model.variance_of_products(u[:, None], model.z, small_sample=False)
        return u @ model.z @ np.linalg.solve(variance, model.z.T @ u)

    test = res.bootstrap("overid", method, dgp=dgp, scheme="wild", n_resamples=DRAWS, rng=0)
    draws = literal_samples(sample, res, estimate(sample, dgp), dgp != "iv-r", scheme="wild")
    assert_allclose([test.statistic, *test.draws], list(map(score, [sample, *draws])), rtol=1e-7)
    with pytest.raises(WeakIDError, match="only a bootstrap p-value"):
        res.overid_test("robust-score")


@pytest.mark.parametrize("covariance", ["nonrobust", "HC1", "HC3", "cluster", "two-way", "HAC"])
@pytest.mark.parametrize("design", ["weighted", "two-regressors"])
@pytest.mark.parametrize("variance", ["centered", "uncentered", "reduced-form"])
def test_coefficient_draws_equal_refits(design, covariance, variance):
    sample = samples.design(design)
    res, beta = sample.fit(covariance), np.full(sample.endogenous.shape[1], 0.3)
    scheme = {"multipliers": "webb"} if covariance == "cluster" else {}
    refits = [new.fit(covariance) for new in literal_samples(sample, res, beta, True, **scheme)]
    if covariance == "two-way":  # a refit would decide anew whether to subtract the overlap
        refits = [r if not r.robust_test(beta, variance=variance).notes else None for r in refits]
    for method in ("ar", "k"):
        test = res.bootstrap(beta, method, n_resamples=DRAWS, rng=0, variance=variance, **scheme)
        assert_allclose(test.statistic, res.robust_test(beta, method, variance=variance).statistic)
        for draw, refit in zip(test.draws, refits, strict=True):
            if refit is not None:
                assert_allclose(
                    draw, refit.robust_test(beta, method, variance=variance).statistic, rtol=1e-7
                )


@pytest.mark.parametrize("covariance", ["nonrobust", "HC1", "cluster"])
def test_clr_is_bootstrapped_through_its_conditional_pvalue(covariance):
    sample = samples.design("weighted")
    res = sample.fit(covariance)
    test = res.bootstrap(0.3, "clr", n_resamples=DRAWS, rng=0)
    assert_allclose(test.statistic, res.robust_test(0.3, "clr").statistic)
    model = literal.Model(sample, **sample.covariance(covariance))
    statistics = (
        model.homoskedastic_statistics if covariance == "nonrobust" else model.robust_statistics
    )
    d = statistics(np.array([0.3]))[-1]
    expected = [
        new.fit(covariance).robust_test(0.3, "clr").pvalue
        for new in literal_samples(sample, res, np.array([0.3]), True)
    ]
    assert_allclose([literal.clr_pvalue(draw, d) for draw in test.draws], expected, atol=2e-3)


@pytest.mark.parametrize(
    ("estimator", "covariance"),
    [(IV2SLS, "nonrobust"), (LIML, "HC1"), (IV2SLS, "cluster"), (GMM, "HC1")],
)
def test_wald_draws_equal_refits(estimator, covariance):
    sample = samples.design("two-regressors")
    res, null = sample.fit(covariance, estimator), "x1 = 0.3, x2 = 0.3"
    test = res.bootstrap(null, "wald", n_resamples=DRAWS, rng=0)
    fits = [
        res,
        *(
            new.fit(covariance, estimator)
            for new in literal_samples(sample, res, np.full(2, 0.3), True)
        ),
    ]
    assert_allclose(
        [test.statistic, *test.draws], [fit.wald_test(null, use_f=False).statistic for fit in fits]
    )
    assert "not robust" in test.notes[0]


def test_parametric_draws_have_the_law_of_normal_rows():
    sample = samples.draw(0, n=30, k=5, concentration=6, endogeneity=0.9, heteroskedasticity=0)
    test = sample.fit().bootstrap("overid", "sargan", dgp="iv-r", scheme="parametric", rng=0)
    model, rng = literal.Model(sample), np.random.default_rng(1)
    # The estimated concentration parameter (Davidson and MacKinnon 2015, equation 32).
    assert_allclose(test.a**2, 5 * model.cragg_donald_f())
    u, v = model.yx @ np.append(1, -estimate(sample, "iv-r")), model.m_exogenous @ model.x[:, 0]
    assert_allclose(test.rho, u @ v / np.linalg.norm(u) / np.linalg.norm(v))
    errors = rng.multivariate_normal([0, 0], [[1, test.rho], [test.rho, 1]], (20_000, 27))
    # The first stage in equation 16 of Davidson and MacKinnon (2015), with the controls' three rows
    # taken out.
    errors[:, 0, 1] += test.a
    beta = (errors[:, :5, 0] * errors[:, :5, 1]).sum(axis=1) / (errors[:, :5, 1] ** 2).sum(axis=1)
    squares = (errors[..., 0] - beta[:, None] * errors[..., 1]) ** 2
    assert (
        stats.ks_2samp(test.draws, 30 * squares[:, :5].sum(axis=1) / squares.sum(axis=1)).pvalue
        > 0.01
    )


def test_the_parametric_ar_test_is_the_exact_f_test():
    test = samples.draw(0, n=30).fit().bootstrap(0.3, scheme="parametric", rng=0)
    assert stats.kstest(test.draws, stats.f(4, 23).cdf).pvalue > 0.01


def test_few_clusters_are_enumerated():
    sample = samples.draw(0, k=2, n_clusters=(7, 2))
    res = sample.fit("cluster")
    test, model = res.bootstrap(0.3), literal.Model(sample)
    u = model.yx @ [1, -0.3]
    statistics = [
        replace(sample, dependent=u * np.array(signs)[sample.groups[:, 0]])
        .fit("cluster")
        .robust_test(0, "ar")
        .statistic
        for signs in itertools.product([1, -1], repeat=7)
    ]
    assert_allclose(np.sort(test.draws), np.sort(statistics), rtol=1e-8)
    assert test.pvalue == np.mean(np.array(statistics) >= statistics[0] * (1 - 1e-9))
    assert len(res.bootstrap(0.3, multipliers="webb", n_resamples=999).draws) == 999


@pytest.mark.parametrize("method", ["ar", "k", "clr", "wald"])
@pytest.mark.parametrize(
    ("design", "covariance", "scheme"),
    [
        ("weighted", "nonrobust", "auto"),
        ("weighted", "nonrobust", "parametric"),
        ("weak", "HC1", "auto"),
        ("weighted", "cluster", "auto"),
    ],
)
def test_a_set_holds_the_values_that_the_same_draws_accept(design, covariance, scheme, method):
    res, options = (
        samples.design(design).fit(covariance),
        {"scheme": scheme, "n_resamples": 199, "rng": 3},
    )
    found = res.bootstrap(0, method, **options).conf_set(0.1)
    ends = [
        end + step
        for end in np.ravel(found.intervals)
        if np.isfinite(end)
        for step in (-1e-6, 1e-6)
    ]
    for value in [-50, -1, 0, 0.3, 0.5, 0.8, 2, 50, *ends]:
        assert (value in found) != res.bootstrap(value, method, **options).reject(0.1), (
            value,
            found,
        )


@pytest.mark.slow
def test_seeds_workers_and_pickling():
    res = samples.draw(0, n=3000).fit("HC1")
    first = res.bootstrap(0.5, n_resamples=299)
    assert_array_equal(
        res.bootstrap(0.5, n_resamples=299, rng=first.seed, n_jobs=2).draws, first.draws
    )
    assert not np.array_equal(res.bootstrap(0.5, n_resamples=299).draws, first.draws)
    assert pickle.loads(pickle.dumps(first)).conf_set() == first.conf_set()
    assert first.reject() == (first.statistic > first.critical_value)


def test_defaults_follow_the_covariance_and_are_named():
    sample = samples.design("one-regressor")
    for covariance, name, scheme in (
        ("nonrobust", "Fuller LR", "residual"),
        ("HC1", "Hansen J", "wild, Rademacher"),
        ("cluster", "Hansen J", "wild cluster, Rademacher"),
        ("HAC", "Hansen J", "dependent wild, 4 lags"),
    ):
        test = sample.fit(covariance).bootstrap("overid", n_resamples=19, rng=0)
        assert (test.name, test.scheme, test.dgp) == (f"Bootstrap {name}", scheme, "fuller-er")
        assert "FULLER-ER" in repr(test)
    with pytest.warns(InferenceWarning, match="independent errors"):
        sample.fit("HAC").bootstrap(scheme="residual", n_resamples=19)


def test_the_singularity_is_pointed_out():
    def notes(concentration):
        sample = samples.draw(
            4, concentration=concentration, endogeneity=0.99, heteroskedasticity=0
        )
        return " ".join(sample.fit().bootstrap("overid", n_resamples=19).notes)

    assert "singularity" in notes(6)
    assert not notes(400)


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        (("overid",), {"dgp": "ols"}, WeakIDError, "'liml-er'"),
        ((), {"dgp": "iv-r"}, WeakIDError, "for 'overid'"),
        ((), {"scheme": "pairs"}, WeakIDError, "'wild'"),
        ((), {"n_resamples": 0}, WeakIDError, "whole number"),
        ((), {"n_resamples": 10**10}, NotComputableError, "n_resamples"),
        ((), {"rng": "seed"}, WeakIDError, "Generator"),
        ((0, "sargan"), {}, WeakIDError, "'wald'"),
    ],
)
def test_refusals(arguments, options, error, message):
    with pytest.raises(error, match=message):
        samples.design("two-regressors").fit().bootstrap(*arguments, **options)


@pytest.mark.parametrize("arguments", [(0, "k"), (0, "clr"), (0, "wald"), ("overid",)])
def test_the_first_enumerated_draw_is_the_sample(arguments):
    test = (
        samples.draw(0, k=2, n_clusters=(5, 2))
        .fit("cluster")
        .bootstrap(*arguments, multipliers="rademacher")
    )
    assert_allclose(test.draws[0], test.statistic)
    assert test.pvalue >= 1 / 32
