"""Monte Carlo coverage of the nominal 95% sets.

A set covers the true coefficient exactly when its test accepts it (see test_sets.py), so each
replication runs the tests. A rate from R replications has standard error √(0.95·0.05/R), and must
lie within 3.5 of those of 95%: ±4.4 points for one design, and ±1.5 for all nine together. If the
coverage were exactly 95%, all the bands would hold for about 97% of seeds.
"""

import numpy as np
import pytest

from tests import samples
from weakid import IV2SLS

pytestmark = pytest.mark.slow

REPLICATIONS = 300
METHODS = ("ar", "k", "clr")
CONCENTRATIONS = {"irrelevant": 0, "weak": 8, "strong": 800}
ERRORS = {
    "heteroskedastic": {"heteroskedasticity": 0.5, "within_cluster": 0},
    "clustered": {"heteroskedasticity": 0, "within_cluster": 0.5},
    "autocorrelated": {"heteroskedasticity": 0, "within_cluster": 0, "autocorrelation": 0.5},
}


def fits(errors, strength, replications, robust=True):
    rng = np.random.default_rng(list(f"{errors} {strength}".encode()))
    for _ in range(replications):
        sample = samples.draw(
            rng,
            n=1000,
            k=3,
            n_controls=2,
            concentration=CONCENTRATIONS[strength],
            endogeneity=0.9,
            n_clusters=(200, 2),
            **ERRORS[errors],
        )
        covariance = {
            "heteroskedastic": {"cov_type": "HC1"},
            "clustered": sample.covariance("cluster"),
            "autocorrelated": {"cov_type": "HAC", "cov_kwds": {"maxlags": 8}},
        }[errors]
        yield IV2SLS(*sample.arrays).fit(**(covariance if robust else {}))


def coverage(errors, strength, replications=REPLICATIONS):
    """The share of replications covered, by method, the Wald interval included."""
    covered = {method: [] for method in (*METHODS, "wald")}
    for res in fits(errors, strength, replications):
        for method in METHODS:
            covered[method].append(res.robust_test(samples.BETA, method).pvalue > 0.05)
        low, high = np.asarray(res.conf_int())[-1]
        covered["wald"].append(low <= samples.BETA <= high)
    return {method: np.mean(hits) for method, hits in covered.items()}


def band(replications):
    return 3.5 * np.sqrt(0.95 * 0.05 / replications)


@pytest.fixture(scope="module")
def rates():
    return {
        (errors, strength): coverage(errors, strength)
        for errors in ERRORS
        for strength in CONCENTRATIONS
    }


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("strength", CONCENTRATIONS)
@pytest.mark.parametrize("errors", ERRORS)
def test_coverage_in_each_design(rates, errors, strength, method):
    assert rates[errors, strength][method] == pytest.approx(0.95, abs=band(REPLICATIONS))


@pytest.mark.parametrize("method", METHODS)
def test_coverage_over_all_designs(rates, method):
    gram_root = np.mean([rate[method] for rate in rates.values()])
    assert gram_root == pytest.approx(0.95, abs=band(len(rates) * REPLICATIONS))


@pytest.mark.parametrize("errors", ERRORS)
def test_the_wald_interval_covers_only_with_strong_instruments(rates, errors):
    assert rates[errors, "irrelevant"]["wald"] < 0.95 - band(REPLICATIONS)
    assert rates[errors, "strong"]["wald"] == pytest.approx(0.95, abs=band(REPLICATIONS))


@pytest.mark.parametrize("errors", ERRORS)
def test_each_design_defeats_the_homoskedastic_test(errors):
    replications = 150
    covered = [
        res.robust_test(samples.BETA, "ar").pvalue > 0.05
        for res in fits(errors, "weak", replications, robust=False)
    ]
    assert np.mean(covered) < 0.95 - band(replications)
