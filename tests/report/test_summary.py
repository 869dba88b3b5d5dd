"""What the summary shows, in every format and for samples where parts cannot be computed."""

import csv
import io
import math
import pickle
import shutil
import subprocess
import xml.etree.ElementTree as ET

import numpy as np
import pandas as pd
import pytest
from linearmodels.datasets import card

from weakid import IV2SLS, LIML, ConfidenceSet, DataError, Fuller, NotComputableError

FORMULA = "lwage ~ [educ ~ nearc2 + nearc4] + exper + expersq + black + south"


def sample(strength=1.0, violation=0.0, n=200):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.standard_normal((n, 5)), columns=["z1", "z2", "w", "u", "v"])
    data["x"] = strength * (data.z1 + data.z2) + data.v + data.u / 2
    return data.assign(y=data.x + data.u + violation * data.z1, g=np.arange(n))


def text(data, *args, formula="y ~ [x ~ z1 + z2] + w", estimator=IV2SLS):
    return " ".join(estimator.from_formula(formula, data).fit(*args).summary().as_text().split())


@pytest.mark.parametrize("estimator", [IV2SLS, LIML, Fuller])
@pytest.mark.parametrize("covariance", [("nonrobust",), ("HC1",), ("cluster", {"groups": "age"})])
def test_the_summary_repeats_the_methods_at_statsmodels_width(estimator, covariance, recwarn):
    res = estimator.from_formula(FORMULA, card.load()).fit(*covariance)
    summary = res.summary(alpha=0.1)
    assert not recwarn.list
    assert max(map(len, summary.as_text().splitlines())) == 78
    rows = {row[0].split(" (")[0]: row for row in csv.reader(io.StringIO(summary.as_csv())) if row}
    for label in ("AR-F", "K-F", "CLR-F"):
        assert rows[label][1] == f"{res.robust_test(method=label).statistic:.3f}"
        assert rows[label][3] == str(res.robust_conf_set(alpha=0.1, method=label))
    assert rows[res.overid_test().name][1] == f"{res.overid_test().statistic:.3f}"


def test_notes_appear_only_where_they_apply():
    assert "Notes" not in text(sample())
    assert "CLR-F (recommended)" in text(sample())
    assert "An unbounded set" in text(sample(strength=0))
    assert "may be weak" in text(sample(strength=0.2))
    assert "An empty set" in text(sample(violation=2))
    few = text(sample().assign(g=lambda d: d.g % 12), "cluster", {"groups": "g"})
    assert "CR2, 12 clusters" in few
    assert "CLR-F (recommended)" in few


def test_dropped_rows_are_counted():
    data = sample()
    data.loc[:2, "z1"] = np.nan
    data.loc[2:6, "g"] = np.nan
    assert "Dropped, missing: 7" in text(data.astype({"g": float}), "cluster", {"groups": "g"})


def test_no_more_clusters_than_instruments():
    data = sample().assign(g=lambda d: d.g % 2)
    res = IV2SLS.from_formula("y ~ [x ~ z1 + z2] + w", data).fit("cluster", {"groups": "g"})
    for call in (res.robust_test, res.robust_conf_set, res.overid_test):
        with pytest.raises(NotComputableError, match="2 clusters for 2 instruments"):
            call()
    shown = text(data, "cluster", {"groups": "g"})
    assert "2 clusters for 2 instruments" in shown
    assert f"Cragg-Donald F {res.diagnostics().cragg_donald_f:.3f}" in shown
    assert "nan" not in shown


def test_one_cluster_and_too_few_rows_are_errors():
    with pytest.raises(DataError, match="'g' has only one cluster"):
        text(sample().assign(g=1), "cluster", {"groups": "g"})
    with pytest.raises(DataError, match="4 usable rows"):
        text(sample(n=4))


@pytest.mark.parametrize("estimator", [IV2SLS, LIML, Fuller])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
def test_a_perfect_fit(estimator, cov_type):
    data = sample().assign(y=lambda d: 2 * d.x - d.w + 1)
    res = estimator.from_formula("y ~ [x ~ z1 + z2] + w", data).fit(cov_type)
    np.testing.assert_allclose(res.params, [1, -1, 2])
    with pytest.raises(NotComputableError, match="perfectly"):
        res.robust_test()
    assert "fit the outcome perfectly" in text(data, cov_type, estimator=estimator)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_a_perfect_first_stage(cov_type):
    data = sample().assign(x=lambda d: d.z1 - d.z2, y=lambda d: d.x + d.u)
    res = IV2SLS.from_formula("y ~ [x ~ z1 + z2] + w", data).fit(cov_type)
    assert res.diagnostics().first_stage_f["x"] == math.inf
    assert res.robust_conf_set().is_bounded
    assert res.params["x"] in res.robust_conf_set()
    if cov_type == "nonrobust":  # the likelihood ratio is then the Wald statistic, but for σ²
        np.testing.assert_allclose(res.robust_conf_set().hull, res.conf_int().loc["x"], atol=0.02)
    assert "nan" not in text(data, cov_type)


@pytest.fixture
def awkward():
    data = sample(strength=0.1).rename(columns={"x": "a<b & c_d %", "w": "[e]#$~^"})
    return IV2SLS.from_formula('y ~ [Q("a<b & c_d %") ~ z1 + z2] + Q("[e]#$~^")', data).fit()


def test_html_escapes_names(awkward):
    shown = [
        awkward.summary(),
        awkward.robust_test(),
        awkward.robust_conf_set(),
        awkward.diagnostics(),
    ]
    for result in shown:
        page = ET.fromstring(f"<div>{result._repr_html_()}</div>")
        assert 'Q("a<b & c_d %")' in "".join(page.itertext())


def test_latex_escapes_names(awkward):
    assert r"a$<$b \& c\_d \%" in awkward.summary().as_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(awkward, tmp_path):
    body = awkward.summary().as_latex()
    source = (
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    (tmp_path / "t.tex").write_text(source)
    run = subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stdout


def test_confidence_sets():
    rays = ConfidenceSet(((-math.inf, -4.21), (2.91, math.inf)))
    assert str(rays) == "(-inf, -4.21] U [2.91, inf)"
    assert (3 in rays, 0 in rays, rays.is_bounded, rays.length) == (True, False, False, math.inf)
    assert pickle.loads(pickle.dumps(rays)) == rays
    empty = ConfidenceSet(())
    assert (str(empty), empty.is_empty, empty.length, empty.hull) == ("empty", True, 0, None)
    assert str(ConfidenceSet(((1000.0012, 1000.0034),))) == "[1000.0012, 1000.0034]"
