"""CR2 and CR3 against the figures of R's clubSandwich 0.5.8, on Card's data and nine regions."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from weakid import GMM, IV2SLS, IVResults, KClass, NotComputableError, WeakIDError

# The figures have ten digits.
RTOL = 1e-8

# With the columns of the `card` fixture, and the controls W of each design:
#     m <- AER::ivreg(lwage ~ educ + W | nearc2 + nearc4 + W)  # "ols" is lm(lwage ~ educ + W)
#     V <- vcovCR(m, cluster = region, type = "CR2")           # or "CR3"
#     coef_test(m, V)                                          # SE, df_Satt, p_Satt
#     Wald_test(m, C, V, test = "HTZ")                         # Fstat, df_denom, p_val
# C picks the three coefficients of `names_tested`. Absorbed effects are factor() terms in R. "weighted"
# has every column, the constant too, multiplied by sqrt(weight): R's own weights= gives another CR2.
TABLES = {
    ("2sls", "plain", "CR2"): (
        (0.05392565214, 0.01909615315, 0.05188366659),
        (5.996443683, 5.988093933, 5.855374352),
        (0.02456564133, 0.000788573727, 0.0981510966),
        (80.60320561, 3.216291067, 0.001628787364),
    ),
    ("2sls", "plain", "CR3"): (
        (0.05965241388, 0.02087455125, 0.05580581706),
        (5.634451806, 5.622781252, 5.463827594),
        (0.03805329962, 0.001557053604, 0.1222429227),
        (58.55778626, 2.772692653, 0.005121631359),
    ),
    ("ols", "plain", "CR2"): (
        (0.006254131465, 0.008470714334, 0.01767125782),
        (5.766341829, 5.686202359, 3.923646701),
        (2.914411674e-05, 8.649316826e-05, 0.0004729269342),
        (87.10857279, 3.178943897, 0.001529633977),
    ),
    ("ols", "plain", "CR3"): (
        (0.006900686935, 0.009268532756, 0.0199483864),
        (5.461469551, 5.336662045, 3.413934474),
        (7.108550178e-05, 0.0001984155707, 0.001422014741),
        (65.74179536, 2.767661124, 0.004408809204),
    ),
    ("2sls", "weighted", "CR2"): (
        (0.09152565607, 0.02967050121, 0.06718685387),
        (6.292835784, 6.284496754, 5.928000853),
        (0.07549175641, 0.003863501434, 0.1699976806),
        (54.70476872, 3.471442366, 0.002117866579),
    ),
    ("2sls", "weighted", "CR3"): (
        (0.1036561696, 0.03337080707, 0.07640408116),
        (6.021650638, 6.003080334, 5.549774841),
        (0.1093925792, 0.007464999215, 0.2225715171),
        (43.23647093, 3.088222569, 0.005112698117),
    ),
    ("ols", "weighted", "CR2"): (
        (0.007670663449, 0.008385682634, 0.02602541797),
        (5.707850753, 5.823600177, 3.769624847),
        (9.422947176e-05, 4.33321304e-05, 0.001771621913),
        (67.49175782, 3.340982318, 0.001793903717),
    ),
    ("ols", "weighted", "CR3"): (
        (0.008624443138, 0.009049060106, 0.02900718312),
        (5.358901923, 5.478578148, 3.27794821),
        (0.000246327646, 9.595401881e-05, 0.004288711393),
        (53.21090987, 2.969209877, 0.004415996537),
    ),
    ("2sls", "nested", "CR2"): (
        (0.04236139265, 0.04987924146, 0.05422351763),
        (5.201312662, 5.503073297, 5.156655756),
        (0.03941422776, 0.480611727, 0.1256678055),
        (41.558459, 3.111284854, 0.005269243677),
    ),
    ("2sls", "crossed", "CR2"): (
        (0.05210903697, 0.05256170727, 0.0661777672),
        (5.801449218, 5.604348524, 5.722538312),
        (0.08460364433, 0.1249135182, 0.2849334743),
        (37.70790583, 3.206405801, 0.005436061976),
    ),
    ("2sls", "crossed", "CR3"): (
        (0.05817565714, 0.06085580876, 0.07163309625),
        (5.375175131, 5.097532434, 5.277731242),
        (0.1177487575, 0.1790245892, 0.3231252409),
        (31.54086019, 2.711032984, 0.01270874366),
    ),
    # With dummies for both effects R rounds in the eighth digit, so the cells' means were removed.
    ("2sls", "both", "CR2"): (
        (0.03258703921, 0.03768714513, 0.04359233897),
        (5.213554123, 5.540561214, 5.161731467),
        (0.03874949515, 0.07097697051, 0.03463669421),
        (34.13090774, 3.121264109, 0.007005333734),
    ),
}

# The same HTZ test of both instruments in lm(lwage ~ nearc2 + nearc4 + W), under CR2.
REDUCED_FORMS = {
    "plain": (5.975018135, 4.685798696, 0.05137997844),
    "weighted": (5.048832578, 5.002689068, 0.06308060565),
    "nested": (7.262266547, 4.217946789, 0.04304901218),
    "crossed": (3.272113284, 4.693499625, 0.1288710934),
    "both": (6.792644574, 4.227661779, 0.04782179774),
}

ABSORBED = {"nested": ["cell"], "crossed": ["age"], "both": ["cell", "age"]}


@pytest.fixture(scope="module")
def card(card_data):
    region = card_data[[f"reg66{i}" for i in range(1, 10)]].to_numpy().argmax(axis=1)
    return card_data.assign(region=region, cell=2 * region + card_data["smsa66"])


def fit(card, design="plain", cov_type="CR2", estimator="2sls"):
    controls = "smsa + black + south" + ("" if design in ABSORBED else " + exper + expersq")
    kind, options = (KClass, {"kappa": 0}) if estimator == "ols" else (IV2SLS, {})
    model = kind.from_formula(
        f"lwage ~ [educ ~ nearc2 + nearc4] + {controls}",
        card,
        weights="weight" if design == "weighted" else None,
        absorb=ABSORBED.get(design),
        **options,
    )
    return model.fit(cov_type, {"groups": "region"})


def names_tested(design):
    return ["educ", "smsa" if design in ABSORBED else "exper", "black"]


@pytest.mark.parametrize(("estimator", "design", "cov_type"), TABLES)
def test_wald_inference_is_clubsandwichs(card, estimator, design, cov_type):
    errors, df, pvalues, joint = TABLES[estimator, design, cov_type]
    res, names = fit(card, design, cov_type, estimator), names_tested(design)
    hypothesis = ", ".join(f"{name} = 0" for name in names)
    each, together = res.t_test(hypothesis), res.wald_test(hypothesis)
    assert_allclose(res.bse[names], errors, rtol=RTOL)
    assert_allclose(res.pvalues[names], pvalues, rtol=RTOL)
    assert_allclose([each.df_denom, each.pvalue], [df, pvalues], rtol=RTOL)
    widths = np.diff(res.conf_int(0.1).loc[names]).ravel()
    assert_allclose(widths, 2 * stats.t.isf(0.05, df) * errors, rtol=RTOL)
    assert_allclose([together.statistic, together.df_denom, together.pvalue], joint, rtol=RTOL)


@pytest.mark.parametrize("design", REDUCED_FORMS)
def test_ar_f_at_zero_is_hotellings_test_of_the_reduced_form(card, design):
    test = fit(card, design, "cluster").robust_test(0, "ar-f")
    assert test.df[0] == 2
    assert_allclose([test.statistic, test.df[1], test.pvalue], REDUCED_FORMS[design], rtol=RTOL)


def test_a_contrast_has_the_inference_of_a_coefficient_that_equals_it(card):
    formula = "lwage ~ [educ ~ nearc2 + nearc4] + smsa + I(black + smsa) + south + exper + expersq"
    recoded = IV2SLS.from_formula(formula, card).fit("CR2", {"groups": "region"})
    found, expected = fit(card).t_test("smsa - black = 0"), recoded.t_test("smsa = 0")
    assert_allclose([found.df_denom, found.pvalue], [expected.df_denom, expected.pvalue], rtol=1e-9)


def test_one_step_gmm_and_a_change_of_covariance_give_the_same_table(card):
    formula = "lwage ~ [educ ~ nearc2 + nearc4] + smsa + black + south + exper + expersq"
    pvalues = TABLES["2sls", "plain", "CR2"][2]
    for res in (
        GMM.from_formula(formula, card).fit("one-step", "CR2", {"groups": "region"}),
        fit(card, cov_type="cluster").get_robustcov_results("CR2", groups="region"),
    ):
        assert_allclose(res.pvalues[names_tested("plain")], pvalues, rtol=RTOL)


@pytest.mark.parametrize("order", [2, 3])
def test_clusters_of_one_row_give_hc2_and_hc3(card, order):
    model = IV2SLS.from_formula("lwage ~ [educ ~ nearc4] + exper", card[::10], weights="weight")
    clustered = model.fit(f"CR{order}", {"groups": np.arange(301)})
    assert_allclose(clustered.cov_params(), model.fit(f"HC{order}").cov_params(), rtol=1e-9)


def test_a_saved_fit_without_rows_keeps_its_table_and_refuses_new_contrasts(card):
    res, file = fit(card), io.BytesIO()
    res.remove_data()
    res.save(file)
    file.seek(0)
    loaded = IVResults.load(file)
    _, df, pvalues, _ = TABLES["2sls", "plain", "CR2"]
    table = loaded.tidy().loc[names_tested("plain")]
    assert_allclose([table["df"], table["p_value"]], [df, pvalues], rtol=RTOL)
    assert_allclose(loaded.robust_test(0, "ar-f").pvalue, REDUCED_FORMS["plain"][2], rtol=RTOL)
    with pytest.raises(NotComputableError, match="remove_data"):
        loaded.t_test("smsa - black = 0")


@pytest.mark.parametrize(
    ("cov_kwds", "message"),
    [
        (None, "needs the clusters"),
        ({"groups": ["region", "age"]}, "at most 1"),
        ({"groups": "region", "use_correction": False}, "no option"),
    ],
)
def test_options_that_cr2_lacks_are_refused(card, cov_kwds, message):
    with pytest.raises(WeakIDError, match=message):
        IV2SLS.from_formula("lwage ~ [educ ~ nearc4]", card).fit("CR2", cov_kwds)
