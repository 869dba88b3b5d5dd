"""Every estimator, covariance and kind of inference gives a checked answer, or advice that works.

Errors and instruments are so clustered that an answer which ignores the dependence has about a third of
the variance. Tests are of values two literal standard errors from 2SLS, so their p-values are known.
"""

import re
from functools import cache, partial
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import pinv, solve
from scipy import stats

import weakid
from weakid.inference.registry import TESTS

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::weakid.WeakIDWarning")]

N, G = 400, 100
RNG, GROUP = np.random.default_rng(0), np.arange(N) // 4
SHARES = 0.8 * np.eye(G)[GROUP] + 0.2 * np.eye(G)[RNG.integers(G, size=N)]
U, V, V2, W = 0.95 * RNG.standard_normal((4, G))[:, GROUP] + 0.3 * RNG.standard_normal((4, N))
DATA = pd.DataFrame(SHARES @ RNG.standard_normal((G, 3)), columns=["z1", "z2", "z3"])
DATA = DATA.assign(
    one=1.0, w=W, g=GROUP, t=np.arange(N) % 4, h=np.random.default_rng(1).integers(60, size=N)
)
DATA["unlucky"] = RNG.integers(60, size=N)  # a second way under which many draws have no variance
DATA = DATA.assign(lat=GROUP // 10, lon=GROUP % 10)
DATA["x"] = DATA.z1 + DATA.z2 + DATA.z3 + 0.3 * W + 0.2 * U + 0.6 * V
DATA["x2"] = DATA.z1 - DATA.z2 + 0.2 * U + 0.6 * V2
DATA["y"] = 1 + DATA.x + W + U
DATA["direct"] = DATA.y + 0.15 * (DATA.z1 - DATA.z2)
DESIGNS = {
    "valid": ("y", ["x"], ["z1", "z2", "z3"]),
    "invalid": ("direct", ["x"], ["z1", "z2", "z3"]),
    "one instrument": ("y", ["x"], ["z1"]),
    "two regressors": ("y", ["x", "x2"], ["z1", "z2", "z3"]),
    "bounded": ("y", ["x"], ["x"]),
}

# The options of each covariance, and the weight that it gives each pair of rows.
ROWS, GROUPS, SECOND = (abs(np.subtract.outer(x, x)) for x in (np.arange(N), GROUP, DATA.h.values))
SAME, BY_GROUP = 1.0 * (GROUPS == 0), {"groups": "g"}
HOMOSKEDASTIC, LEVERAGE = {"nonrobust", "bekker", "hhn"}, {"HC2", "HC3", "CR2", "CR3"}
COVARIANCES = {
    **dict.fromkeys(["nonrobust", "bekker", "hhn", "HC0", "HC1", "HC2", "HC3"], (None, np.eye(N))),
    **dict.fromkeys(["cluster", "CR2", "CR3"], (BY_GROUP, SAME)),
    "two-way": ({"groups": ["h", "g"]}, np.maximum(SAME, SECOND == 0)),
    "HAC": ({"maxlags": 8}, np.maximum(1 - ROWS / 9, 0)),
    "hac-panel": ({**BY_GROUP, "time": "t", "maxlags": 3}, SAME * (1 - ROWS / 4)),
    "hac-groupsum": ({"time": "g", "maxlags": 1}, np.maximum(1 - GROUPS / 2, 0)),
    "conley": ({"coords": ["lat", "lon"], "cutoff": 50}, SAME),
    "shift-share": ({"shares": SHARES}, None),
}
SERIAL, SPATIAL = {"HAC", "hac-panel", "hac-groupsum"}, {"conley", "shift-share"}
NO_JACKKNIFE = {"two-way"} | SERIAL | SPATIAL
NO_GEL = NO_JACKKNIFE - {"HAC"}
# What the name of an answer's variance must hold, for each covariance that allows for the dependence.
LABELS = {"two-way": "60 x 100", "HAC": "HAC|blocks|smoothed", "conley": "conley|squares"}
LABELS |= {"hac-panel": "panel", "hac-groupsum": "groupsum|blocks|periods", "shift-share": "shift"}
LABELS |= dict.fromkeys(["cluster", "CR2", "CR3"], "100 (groups|clusters)")

MOMENTS = [f"GMM {method}" for method in ("one-step", "two-step", "iterated", "cue")]
MOMENTS += [f"GEL {method}" for method in ("el", "et", "cue")]
JACKKNIVES = ["JIVE ujive", "JIVE ijive", "JIVE symmetric", "HFUL"]
ESTIMATORS = ["IV2SLS", "LIML", "Fuller", "KClass", *JACKKNIVES, *MOMENTS, "BoundedOLS"]
ESTIMATORS += [f"{name} function" for name in MOMENTS]
# These take every method of the costly calls, whose answers owe little to the estimator.
THOROUGH = {"IV2SLS", "GMM two-step function"}

ROBUST, DRAWN = ["auto", *TESTS], ["auto", "ar", "k", "clr", "wald"]
ALL_MOMENTS = {"ar", "ar-f", "ar-conditional", "gelr", "gel-s", "jackknife-ar"}
CLASSICAL = ["sargan", "basmann", "lr", "lr-linear", "fuller-lr"]
MANY = ["jackknife", "chao", "anatolyev-gospodinov"]
OVERID = ["auto", "j-f", *CLASSICAL, "j", "kp", "robust-score", *MANY, "gel-lr", "gel-lm", "gel-j"]
LINEAR_ONLY = {"ar-conditional", "lc", "jackknife-ar", "jackknife-lm", "tf", "kp", "robust-score"}
LINEAR_ONLY |= {*CLASSICAL, *MANY, "diagnostics", "cutoff", "endogeneity", "c_test", "power"}
LINEAR_ONLY |= {"heterogeneous"}
NO_SHIFT_SHARE = {"ar-f", "k-f", "clr-f", "refined", "control", "endogeneity"}


def has_fit(model, cov):
    """The fits that docs/limits.rst and docs/covariances.rst allow."""
    if cov in ("bekker", "hhn"):
        return model in ("LIML", "Fuller")
    if model in JACKKNIVES:
        return cov not in LEVERAGE | NO_JACKKNIFE
    if model.startswith("GEL"):
        return cov not in {"nonrobust"} | LEVERAGE | NO_GEL
    if "function" in model:
        return cov not in {"nonrobust", "shift-share"} | LEVERAGE
    return not (cov == "shift-share" and model in MOMENTS[1:])  # one step is 2SLS


def is_refused(model, cov, call, method):
    """The requests that docs/limits.rst refuses, and those that have no meaning for the model."""
    is_function, is_drawn = "function" in model, call.startswith("bootstrap")
    return (
        not has_fit(model, cov)
        or (model == "BoundedOLS" and call not in ("summary", "subsample"))
        or (is_function and {call, method} & LINEAR_ONLY)
        or (cov == "shift-share" and {call, method} & NO_SHIFT_SHARE)
        or (method.startswith("gel") and (cov in NO_GEL or call == "power"))
        or (method.startswith(("jackknife", "chao")) and (cov in NO_JACKKNIFE or call == "power"))
        or (method in ("ar-conditional", "anatolyev-gospodinov") and cov not in HOMOSKEDASTIC)
        or (call, method) in (("power", "heterogeneous"), ("bootstrap_overid", "j-f"))
        or (cov, call, method) == ("shift-share", "c_test", "j")
        or (method == "clr-p" and cov in HOMOSKEDASTIC)
        or (method == "tf" and call != "one_instrument")
        or (method == "robust-score" and not is_drawn)
        or (method == "wald" and model in JACKKNIVES)
        or (is_drawn and (cov in SPATIAL or method in MANY or (is_function and cov == "two-way")))
        or (call == "bootstrap" and method not in (["auto", "ar"] if is_function else DRAWN))
        or (call == "subsample" and (cov in SPATIAL | {"two-way"} or model in JACKKNIVES))
    )


@cache
def partialled(design="valid"):
    controls = DATA[["one", "w"]].values
    return [DATA[v].values - controls @ pinv(controls) @ DATA[v].values for v in DESIGNS[design]]


@cache
def fit(model, cov, design="valid", twin=False):
    """A moment function and its linear `twin` take the variables with the controls partialled out."""
    (name, *method), (y, x, z) = model.split()[:2], partialled(design)
    cls, (outcome, regressors, instruments) = getattr(weakid, name), DESIGNS[design]
    given = {"cov_type": cov.replace("two-way", "cluster"), "cov_kwds": COVARIANCES[cov][0]}
    equation = f"{outcome} ~ [{' + '.join(regressors)} ~ {' + '.join(instruments)}]"
    if name == "BoundedOLS":
        built = cls.from_formula("y ~ w + x", DATA, bounds={"x": (0, None)})
    elif twin:
        data = DATA.assign(y=y, x=x[:, 0], z1=z[:, 0], z2=z[:, 1], z3=z[:, 2])
        built = cls.from_formula(equation + " - 1", data)
    elif "function" in model:
        given |= {"weight_matrix": pinv(z.T @ z)} if name == "GMM" else {}
        start = dict.fromkeys(regressors, 0.5)
        built = cls.from_moments(lambda b, _: z * (y - x @ b)[:, None], DATA, start)
    else:
        own = (
            {"kind": method.pop()} if name == "JIVE" else {"KClass": {"kappa": 0.95}}.get(name, {})
        )
        built = cls.from_formula(equation + " + w", DATA, **own)
    return built.fit(*method, **given)


def variance(cov, z, u):
    """The literal variance of z'u, without any small-sample factor."""
    if cov == "shift-share":
        scores = pinv(SHARES) @ z * (u @ SHARES)[:, None]
        return scores.T @ scores
    scores = z * (np.sqrt(np.mean(u**2)) if cov in HOMOSKEDASTIC else u[:, None])
    return scores.T @ COVARIANCES[cov][1] @ scores


@cache
def literal(cov, design="valid", param="x"):
    """2SLS and its standard error."""
    y, x, z = DESIGNS[design]
    at, (x, z) = [*x, "w"].index(param), (DATA[[*names, "w", "one"]].values for names in (x, z))
    y, rows = DATA[y].values, pinv(z @ (pinv(z) @ x))
    return rows[at] @ y, np.sqrt(variance(cov, rows[[at]].T, y - x @ (rows @ y)).item())


def hansen(cov, y, x, z, kept=slice(None)):
    """J of the `kept` instruments, with the variance at the 2SLS residuals of all of them."""
    omega, z = variance(cov, z, y - x @ (pinv(z @ (pinv(z) @ x)) @ y))[kept, kept], z[:, kept]
    weighted = solve(omega, z.T @ x).T @ z.T
    moments = z.T @ (y - x @ solve(weighted @ x, weighted @ y))
    return moments @ solve(omega, moments)


def nulls(cov, design="valid", param="x"):
    estimate, error = literal(cov, design, param)
    return [{param: estimate - 2 * error}, {param: estimate + 2 * error}]


def expected(cov, method, design="valid"):
    """The chi-square statistic of the `nulls`, and its degrees of freedom."""
    return (4 + hansen(cov, *partialled(design)), 3) if method in ALL_MOMENTS else (4, 1)


def near(found, reference, factor=1 + 1e-4):
    assert 1 / factor <= found / reference <= factor, f"{found:.5g} is far from {reference:.5g}"


def check_label(answer, cov):
    rows = "^HC|jackknife$" + "|nonrobust" * (cov in HOMOSKEDASTIC)
    assert re.search(LABELS.get(cov, rows), answer.covariance), f"labelled {answer.covariance!r}"


def options(model, method):
    return {"instruments": partialled()[2]} if method == "clr-p" and "function" in model else {}


def summary(model, cov, _):
    res, design = fit(model, cov), "bounded" if model == "BoundedOLS" else "valid"
    (estimate, error), text = literal(cov, design), res.summary().as_text()
    is_exact = model == "IV2SLS" and cov in {"HC0", "HAC"} | SPATIAL
    assert abs(res.params["x"] - estimate) < 0.5 * error
    near(res.bse["x"], error, 1 + 1e-8 if is_exact else 1.12)
    near(np.ptp(res.conf_int().loc["x"].values), 2 * 1.96 * res.bse["x"], 1.07)
    assert re.search(rf"Covariance Type: +{cov.replace('two-way', 'cluster')}\s", text)
    assert re.search(rf"\nx +{res.params['x']:.4f} +{res.bse['x']:.3f} ", text)
    assert not re.search(r"\bnan\b|n/a", text)
    if "function" in model:
        twin = fit(model, cov, twin=True)
        near(res.params["x"], twin.params["x"])
        near(res.bse["x"], twin.bse["x"])
        own = "gel-lr" if model.startswith("GEL") else "j"
        near(res.overid_test(own).statistic, twin.overid_test(own).statistic)
        # A function has no leverages, so its J-F has another small-sample variance.
        near(res.overid_test().statistic, twin.overid_test().statistic, 1.15)


def tidy(model, cov, _):
    row = (res := fit(model, cov)).tidy().loc["x"]
    assert (row.estimate, row.std_error) == (res.params["x"], res.bse["x"])
    assert row.robust_p_value < 1e-3 and (1 in row.robust_set or cov not in LABELS)
    near(row.robust_set.length, 1.2 * (row.conf_high - row.conf_low), 1.3)


def robust_test(model, cov, method, design="valid", param="x"):
    """Ignoring the dependence would make z at least 1.5 times too large."""
    res, values = fit(model, cov, design), nulls(cov, design, param)
    tests = [res.robust_test(value, method, **options(model, method)) for value in values]
    is_projected = (cov, method, design) == ("shift-share", "auto", "two regressors")
    statistic, df = expected(cov, "ar" if is_projected else method, design)
    z = np.sqrt(stats.chi2.isf([test.pvalue for test in tests], df) / statistic).mean()
    # Blocks of time are cautious, and the GEL S test is known to over-reject.
    assert (0.65 if cov in SERIAL else 0.8) < z < (1.4 if method == "gel-s" else 1.15), f"z is {z}"
    check_label(tests[0], cov)
    if "function" not in model and method != "lc" and model[:3].lower() != method[:3]:
        near(tests[0].pvalue, fit("LIML", cov, design).robust_test(values[0], method).pvalue)
    elif "function" in model and design == "valid" and re.match("ar$|k$|gel", method):
        near(tests[0].pvalue, fit(model, cov, twin=True).robust_test(values[0], method).pvalue)


def robust_conf_set(model, cov, method, design="valid"):
    res, (estimate, error) = fit(model, cov, design), literal(cov, design)
    found = res.robust_conf_set("x", method=method, **options(model, method))
    (ends,) = (piece for piece in found.intervals if piece[0] < estimate < piece[1])
    statistic, df = expected(cov, method)
    length = 2 * error * np.sqrt(stats.chi2.isf(0.05, df) - (statistic - 4))
    near(ends[1] - ends[0], (0.85 if method == "gel-s" else 1.15) * length, 1.38)
    assert estimate - 6 * error not in found and (1 in found or cov not in LABELS)
    for end in () if method == "tf" else ends:
        near(res.robust_test({"x": end}, method, **options(model, method)).pvalue, 0.05, 1.001)
    check_label(found, cov)


def near_hansen(test, reference, cov, factor):
    """J-F and C-F take blocks of time, which are as cautious as in the default robust test."""
    if test.name.endswith("-F") and cov in SERIAL:
        assert 0.65**2 < test.statistic / reference < factor, f"{test.statistic} for {reference}"
    else:
        near(test.statistic, reference, factor)


def overid_test(model, cov, method):
    test = fit(model, cov, "invalid").overid_test(method)
    if method in CLASSICAL and cov not in HOMOSKEDASTIC:
        assert "ignores the fit's" in test.notes[0]
        cov = "nonrobust"
    near_hansen(test, hansen(cov, *partialled("invalid")), cov, 1.5 if "GEL" in test.name else 1.2)
    near(stats.chi2.isf(test.pvalue, 2), test.statistic, 1.05)
    check_label(test, cov)


def c_test(model, cov, method):
    test, sample = fit(model, cov, "invalid").overid_test(method, "z1"), partialled("invalid")
    reference = hansen(cov, *sample) - hansen(cov, *sample, slice(1, 3))
    near_hansen(test, reference, cov, 1 + 1e-4 if method == "j" else 1.2)


def endogeneity(model, cov, _):
    test, (y, x, z) = fit(model, cov).endogeneity_test(), partialled()
    z = np.hstack([z, x])
    near(test.statistic, hansen(cov, y, x, z) - hansen(cov, y, x, z, slice(3)))
    check_label(test, cov)


def diagnostics(model, cov, _):
    found, (_, x, z) = fit(model, cov).diagnostics(), partialled()
    sums, omega = z.T @ x[:, 0], variance(cov, z, (x - z @ (pinv(z) @ x))[:, 0])
    near(found.kleibergen_paap_f, sums @ solve(omega, sums) / 3, 1.2)
    near(found.effective_f, sums @ solve(z.T @ z, sums) / np.trace(solve(z.T @ z, omega)), 1.2)
    check_label(found, cov)


def cutoff(model, cov, _):
    assert 0.05 <= fit(model, cov).distortion_cutoff() < 0.1


def check_draws(tests, statistic, df, factor=1.5):
    """Whatever their scale, the draws' mean stands for the degrees of freedom."""
    assert not tests[0].n_failed, tests[0].notes
    near(np.mean([df * test.statistic / test.draws.mean() for test in tests]), statistic, factor)
    assert all(abs(t.pvalue - np.mean(t.draws >= t.statistic)) <= 1 / len(t.draws) for t in tests)


def bootstrap(model, cov, method):
    tests = [fit(model, cov).bootstrap(h, method, n_resamples=199, rng=0) for h in nulls(cov)]
    check_draws(tests, *expected(cov, method.replace("auto", "ar")))
    check_label(tests[0], cov)


def bootstrap_overid(model, cov, method):
    refits = method.startswith("gel") or re.search("(iterated|cue|el|et) function", model)
    count, factor = (12, 2.2) if refits else (199, 1.5)
    test = fit(model, cov, "invalid").bootstrap("overid", method, n_resamples=count, rng=0)
    check_draws([test], hansen(cov, *partialled("invalid")), 2, factor)


def subsample(model, cov, method):
    res, null = fit(model, cov), nulls(cov)[0]
    units = {"hac-panel": "panels", "hac-groupsum": "periods"}
    unit = units.get(cov, "clusters" if cov in ("cluster", "CR2", "CR3") else "rows")
    size, count = (15, 80) if method == "t" else (30, 4)
    blocks = {"block_size": 4 * size if unit == "rows" else size, "n_blocks": count}
    test = res.subsample("overid" if method == "j" else null, method, **blocks, rng=0)
    assert unit in test.scheme and test.n_failed == 0 and np.isfinite(test.draws).all()
    if method == "t":
        near(test.conf_set().length, 1.3 * 2 * 1.96 * res.bse["x"], 1.35)
    elif method == "j":
        near(test.statistic, hansen(cov, *partialled()), 1.3)
    else:
        near(test.statistic, ((res.params["x"] - null["x"]) / res.bse["x"]) ** 2)


def power(model, cov, method):
    values, df = [1, 1 + 2 * literal(cov)[1]], expected(cov, method)[1]
    size, rate = fit(model, cov).power(values, [method], null=1, n_replications=1000, rng=0)[method]
    assert 0.025 < size < 0.08, f"the size is {size}"
    near(rate, 0.9 * stats.ncx2.sf(stats.chi2.isf(0.05, df), df, 4), 1.5)


# Each call's check, the methods that every estimator takes, and the rest for the thorough ones.
PLAIN = summary, tidy, endogeneity, diagnostics, cutoff
CALLS = {check.__name__: (check, ["auto"], []) for check in PLAIN} | {
    "robust_test": (robust_test, ROBUST, []),
    "control": (partial(robust_test, param="w"), ["auto"], []),
    "subvector": (partial(robust_test, design="two regressors"), ["auto"], ["k", "clr", "lc"]),
    "robust_conf_set": (robust_conf_set, ["auto"], list(TESTS)),
    "one_instrument": (partial(robust_conf_set, design="one instrument"), ["tf"], ["auto"]),
    "overid_test": (overid_test, OVERID[:-2], OVERID[-2:]),
    "c_test": (c_test, ["auto", "j"], []),
    "bootstrap": (bootstrap, DRAWN, [method for method in TESTS if method not in DRAWN]),
    "bootstrap_overid": (bootstrap_overid, ["auto"], OVERID[1:]),
    "subsample": (subsample, ["wald", "j"], []),
    "power": (power, ["wald", "auto"], list(TESTS)),
}


def methods_of(model, cov, call):
    if not has_fit(model, cov):
        return ["auto"] * (call == "summary")
    if model == "BoundedOLS":
        return ["t"] if call == "subsample" else ["auto"] * (call == "summary" or cov == "HC0")
    if call == "control" and "function" in model:
        return []
    own = ["t"] * (call == "subsample" and model in ("IV2SLS", "LIML", "Fuller", "KClass"))
    return CALLS[call][1] + CALLS[call][2] * (model in THOROUGH) + own


@cache
def check(model, cov, call, method):
    CALLS[call][0](model, cov, method)


def follow(message, model, cov, call):
    """Do all that a refusal advises: take another method, covariance, call or estimator."""
    assert "remove_data" not in message, "that is not the reason"
    if re.search(r"Choose from '|weakid\.simulate|'j' and 'kp'", message):
        return
    advice = re.search(r"(\b[Uu]se |is for (?=LIML)|compare ).*?(\.\s|;|$)", message)
    assert advice, "it names no alternative"
    if "GMM" in advice[0]:
        model = "GMM two-step" + " function" * ("function" in model)
        call = call.replace("summary", "robust_test")
        fit(model, cov)
    if "default test" in advice[0] and has_fit(model, cov):
        check(model, cov, "overid_test" if "overid" in call else "robust_test", "auto")
    if "critical='fixed'" in advice[0]:
        assert fit(model, cov).subsample(critical="fixed").reject()
    for name in re.findall(r"(?<!variance=)(?<!critical=)'([\w-]+)'", advice[0]):
        fit(model, name) if name in COVARIANCES else check(model, cov, call, name)
    for name in re.findall(
        r"robust_test|robust_conf_set|overid_test|bootstrap|subsample", advice[0]
    ):
        check(
            model,
            cov,
            name,
            {"subsample": "t" if model == "BoundedOLS" else "wald"}.get(name, "auto"),
        )
    for name in re.findall(r"IV2SLS|LIML|Fuller", advice[0]):
        fit(name, cov)


def outcome(model, cov, call, method):
    try:
        check(model, cov, call, method)
    except (weakid.WeakIDError, AttributeError) as error:  # the second, for a method that is absent
        assert is_refused(model, cov, call, method), f"refused, though no limit says so: {error}"
        try:
            follow(str(error), model, cov, call)
        except Exception as failure:
            raise AssertionError(f"{error} -> {failure}") from failure
    else:
        assert not is_refused(model, cov, call, method), "answered, though the limits refuse it"


CASES = [case for case in product(ESTIMATORS, COVARIANCES, CALLS) if methods_of(*case)]


@pytest.mark.parametrize(("model", "cov", "call"), CASES)
def test_an_answer_is_right_or_its_refusal_gives_advice_that_works(model, cov, call):
    faults = []
    for method in methods_of(model, cov, call):
        try:
            outcome(model, cov, call, method)
        except Exception as error:  # so that one method's fault hides no other's
            faults.append(f"{method}: {type(error).__name__}: {error}".splitlines()[0])
    if faults:
        pytest.fail("\n".join(faults), pytrace=False)


def test_a_two_way_bootstrap_warns_where_its_draws_have_negative_variances():
    """By chance the variance of the way that is drawn is small in this sample, so the draws are wide.

    The chi-square law is then no check of them. Over new errors the test holds its level.
    """

    def bootstrap_k(data, rng):
        model = weakid.IV2SLS.from_formula("y ~ [x ~ z1 + z2 + z3] + w", data)
        res = model.fit("cluster", {"groups": ["unlucky", "g"]})
        return res.bootstrap(1, "k", n_resamples=99, rng=rng)

    with pytest.warns(weakid.InferenceWarning, match="singular or negative"):
        assert bootstrap_k(DATA, 0).n_failed > 5
    rng, pvalues = np.random.default_rng(1), []
    for _ in range(300):
        u, v = 0.95 * rng.standard_normal((2, G))[:, GROUP] + 0.3 * rng.standard_normal((2, N))
        x = DATA.z1 + DATA.z2 + DATA.z3 + 0.2 * u + 0.6 * v
        pvalues.append(bootstrap_k(DATA.assign(x=x, y=x + u), rng).pvalue)
    assert 0.13 < np.mean(np.array(pvalues) <= 0.2) < 0.27  # three standard errors
