"""Fits whose saved files every later release must open. Run this module to write a new format's."""

import gzip
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd

from tests.moments import models
from weakid import GEL, GMM, IV2SLS, LIML, BoundedOLS, Fuller, KClass
from weakid.models.storage import FORMAT_VERSION

FOLDER = Path(__file__).parent / "saved"
NEW_ROWS = {"x": [0.5, 1.0], "w": [0.1, -0.3], "g": [1, 2], "firm": [3, 4]}


def fits():
    z, z2, w, u, v = np.random.default_rng(0).standard_normal((5, 120))
    rows, x = np.arange(120), z + z2 + u + v
    data = pd.DataFrame(
        {"y": x + w + u, "x": x, "z": z, "z2": z2, "w": w, "g": rows % 3, "firm": rows // 4}
    )
    formula, clustered = (
        "y ~ [x ~ z + z2] + center(w) + C(g)",
        {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}},
    )
    stripped = IV2SLS.from_formula(formula, data).fit(**clustered)
    stripped.remove_data()
    return {
        "2sls": IV2SLS.from_formula(formula, data, weights=1 + data.g, absorb="firm").fit(
            **clustered
        ),
        "stripped": stripped,
        "liml": LIML.from_formula(formula, data).fit("hac-panel", {"groups": "firm"}),
        "fuller": Fuller(data.y, data.w, data.x, data[["z", "z2"]], eta=4).fit(),
        "kclass": KClass.from_formula(formula, data, kappa=0.5).fit("HC3"),
        "gmm": GMM.from_formula(formula, data).fit("cue"),
        "gel": GEL.from_formula(formula, data).fit(bandwidth=1),
        "moment gmm": models.exponential(jacobian=models.exponential_jacobian).fit(),
        "moment gel": models.exponential(estimator=GEL).fit(),
        "bounded": BoundedOLS.from_formula("y ~ w + x", data, bounds={"x": (0, None)}).fit(),
    }


def figures(name, res):
    found = [
        *res.params,
        *res.bse,
        len(res.summary(**{"params": []} if "moment" in name else {}).tables),
    ]
    if name != "bounded":
        found += [res.robust_test(0.9).statistic, res.overid_test().statistic]
    if name != "stripped":
        found.append(res.subsample(0.9, block_size=20, blocks="consecutive", n_blocks=1).statistic)
    if "moment" not in name:
        found += list(res.predict(NEW_ROWS))
    return list(map(float, found))


if __name__ == "__main__":
    saved = fits()
    with gzip.open(FOLDER / f"format{FORMAT_VERSION}.pkl.gz", "xb") as file:
        pickle.dump(saved, file)
    expected = {name: figures(name, res) for name, res in saved.items()}
    (FOLDER / f"format{FORMAT_VERSION}.json").write_text(json.dumps(expected) + "\n")
