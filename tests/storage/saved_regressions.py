"""The regressions beside a fit, and a table of fits, which are ordinary pickles.

`python -m tests.storage.saved_regressions FILE` stores each beside its figures.
"""

import gzip
import pickle
import sys
import warnings

import numpy as np

import weakid
from tests.storage.saved_objects import FORMULA, frame


def rows():
    return frame().assign(lat=lambda x: 10 * x.z3, lon=lambda x: 10 * x.x2)


def objects():
    data = rows()
    lagged = weakid.IV2SLS.from_formula(
        f"{FORMULA} + lag(z3)", data, panel=("firm", "year"), absorb="firm[x2]"
    )
    crossed = weakid.IV2SLS.from_formula(FORMULA, data, absorb="year", weights=1 + data.year)
    fits = {
        "lagged": lagged.fit("hac-panel", {"maxlags": 1}),
        "conley": lagged.fit("conley", {"coords": ["lat", "lon"], "cutoff": 300}),
        "cr2": crossed.fit("CR2", {"groups": "firm"}),
        "plain": weakid.LIML.from_formula(FORMULA, data).fit("HC1"),
    }
    for res in fits.values():
        res.summary()  # which fills the caches that an ordinary pickle holds
    found = {f"ols, {name}": res.ols for name, res in fits.items()}
    found |= {f"first stage, {name}": fits[name].first_stage["x"] for name in ("lagged", "cr2")}
    return found | {"table": weakid.summary_col([fits["cr2"], fits["cr2"].ols])}


def figures(stored):
    if not hasattr(stored, "params"):
        return [stored.as_text(), stored.as_csv()]
    found = [
        stored.params,
        stored.conf_int(),
        stored.f_test(np.eye(len(stored.params))[-2:]).pvalue,
    ]
    if stored.model.endog_names == "y":
        found += [stored.predict(), stored.predict(rows().assign(x=1.0)[:16]).fillna(0)]
    return [float(value) for part in found for value in np.ravel(part)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", weakid.WeakIDWarning)
    entries = {name: (pickle.dumps(one), figures(one)) for name, one in objects().items()}
    with gzip.open(sys.argv[1], "xb") as file:
        pickle.dump(entries, file, protocol=4)
