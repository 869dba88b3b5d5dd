"""Estimates, p-values, sets, notes and timings on fixed designs, to compare two checkouts.

    python -m tests.baseline write FILE            before a change that should move no number
    python -m tests.baseline compare FILE [WORD]   after it, for the cases whose names have WORD

`compare` tells identical figures from those within 1e-8, and fails on any others.
"""

import json
import re
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd

import weakid
from tests.moments import cases
from weakid import GEL, GMM, HFUL, IV2SLS, JIVE, LIML, BoundedOLS, Fuller

ONE, TWO = "y ~ [x ~ z + z2 + z3] + w", "y ~ [x + x2 ~ z + z2 + z3] + w"
COVARIANCES = {
    **dict.fromkeys(["nonrobust", "HC1", "HC3"]),
    **{name: {"groups": "firm"} for name in ("cluster", "CR2")},
    **{name: {"maxlags": 2} for name in ("HAC", "hac-panel", "hac-groupsum")},
    "conley": {"coords": ["lat", "lon"], "cutoff": 200},
}
TESTS = "auto ar k clr ar-f k-f clr-f clr-p lc ar-conditional gel-lm jackknife-ar heterogeneous"
DRAWS = {"n_resamples": 59, "rng": 0}


def frame(nobs=360):
    rng = np.random.default_rng(0)
    names = ["z", "z2", "z3", "w", "u", "v", "v2", "lat", "lon"]
    data = pd.DataFrame(rng.standard_normal((nobs, 9)), columns=names)
    data = data.assign(firm=data.index // 12, year=data.index % 12, judge=data.index % 120)
    x = 0.3 * data.z + 0.15 * data.z2 + data.u + data.v + np.sin(data.judge)
    y = x + data.w + data.u * (1 + np.abs(data.z))
    return data.assign(x=x, y=y, x2=0.3 * data.z3 + data.v2, lat=9 * data.lat, lon=9 * data.lon)


def questions(res, tests, *, resample=False, controls=False):
    """Yield calls without arguments, each of which gives some of a fit's answers."""
    name = res.model.exog_names[-1]
    yield lambda: [res.params, res.bse, res.summary()]
    yield res.overid_test
    for method in tests.split():
        yield partial(res.robust_test, {name: 0.5}, method)
        yield partial(res.robust_conf_set, name, method=method)
    if controls:
        yield partial(res.robust_conf_set, "w")
        yield partial(res.overid_test, instruments="z3")
        yield res.endogeneity_test
    if resample:
        yield partial(res.bootstrap, "overid", **DRAWS)
        yield lambda: res.bootstrap(**DRAWS)
        yield partial(res.subsample, {name: 0.5}, block_size=20, n_blocks=40, rng=0)


def linear(estimator, formula, tests, fit, data=None, model=None, **asked):
    data = frame() if data is None else data
    res = estimator.from_formula(formula, data, **(model or {})).fit(**fit)
    yield from questions(res, tests, **asked)
    yield lambda: res.predict(frame()[:5].assign(x=1.0))


def designs():
    panel, both = {"panel": ("firm", "year")}, {"absorb": ["firm", "year"]}
    for name, options in COVARIANCES.items():
        fit = {"cov_type": name, "cov_kwds": options}
        own = None if name == "HAC" else panel
        yield (
            f"linear {name}",
            linear(IV2SLS, ONE, TESTS, fit, None, own, resample=True, controls=True),
        )
    for name in ("nonrobust", "HC1", "cluster"):
        fit = {"cov_type": name, "cov_kwds": COVARIANCES[name]}
        yield f"subvector {name}", linear(LIML, TWO, "auto ar lc jackknife-ar", fit)
        yield f"absorbed {name}", linear(Fuller, ONE, "auto", fit, None, both, controls=True)
        yield (
            f"large {name}",
            linear(IV2SLS, ONE, "auto ar", fit, frame(300_000), {"absorb": "year"}),
        )
        yield f"dask {name}", linear(IV2SLS, ONE, "auto", fit, dd.from_pandas(frame(), 3), both)
        for cls in (JIVE, HFUL):
            judges = "y ~ [x ~ C(judge)] + w"
            yield f"judges {cls.__name__} {name}", linear(cls, judges, "auto jackknife-ar", fit)
    two_way = {"cov_type": "cluster", "cov_kwds": {"groups": ["firm", "year"]}}
    yield "linear two-way", linear(IV2SLS, ONE, "auto ar", two_way, resample=True)
    for method in ("two-step", "iterated", "cue"):
        yield f"gmm {method}", linear(GMM, ONE, "auto", {"method": method}, resample=True)
    yield "gel", linear(GEL, TWO, "gelr gel-lm", {})
    bounded = BoundedOLS.from_formula("y ~ w + z3", frame(), bounds={"z3": (0, None)}).fit()
    yield "bounded", [lambda: [bounded.params, bounded.subsample(block_size=30, rng=0)]]
    for name in ("euler", "probit", "poisson"):
        yield f"moments {name}", moment_questions(name)


def moment_questions(name):
    res = cases.CASES[name](0).fit()
    yield from questions(res, "ar", resample=name == "poisson")
    yield lambda: res.model.fit("cue", n_starts=2).params


def flat(answer):
    """Return an answer as a list of its texts and its numbers in full precision."""
    if isinstance(answer, list):
        return [part for item in answer for part in flat(item)]
    if hasattr(answer, "as_csv"):
        return [re.sub(r"\n(Date|Time):,.*?,[^,\n]*?(?=,|\n)", "", answer.as_csv())]
    if isinstance(answer, weakid.ConfidenceSet):
        return [repr(answer), *flat(answer.intervals)]
    if hasattr(answer, "pvalue"):
        return [
            repr(answer),
            *flat([answer.statistic, answer.pvalue, getattr(answer, "draws", ())]),
        ]
    return np.ravel(answer).astype(float).tolist()


def answers(calls):
    found = []
    try:
        for call in calls:
            try:
                found += flat(call())
            except weakid.WeakIDError as error:
                found.append(str(error))
    except weakid.WeakIDError as error:  # the fit itself is refused
        found.append(str(error))
    return found


def verdict(found, expected):
    if json.dumps(found) == json.dumps(expected):
        return "identical"
    for new, old in zip(found, expected, strict=False):
        if isinstance(new, str) or isinstance(old, str):
            if new != old:
                return f"DIFFERS\n{old}\n{new}"
        elif not np.isclose(new, old, rtol=1e-8, atol=1e-10, equal_nan=True):
            return f"DIFFERS: {old} became {new}"
    return "within 1e-8" if len(found) == len(expected) else "DIFFERS in length"


def main(command, path, word=""):
    warnings.simplefilter("ignore")
    stored = {} if command == "write" else json.loads(Path(path).read_text())
    has_failed = False
    for name, calls in designs():
        if word not in name:
            continue
        start = time.process_time()
        found = answers(calls)
        seconds = time.process_time() - start
        expected, before = stored.setdefault(name, (found, seconds))
        result = verdict(found, expected)
        has_failed |= result.startswith("DIFFERS")
        print(f"{name:24} {len(found):5} figures {seconds:6.2f} s (was {before:5.2f})  {result}")
    if command == "write":
        Path(path).write_text(json.dumps(stored))
    return has_failed


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
