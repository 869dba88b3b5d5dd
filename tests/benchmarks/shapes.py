"""The shapes of data that applied papers have, with 10 controls and 5 instruments."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakid import IV2SLS

CONTROLS = [f"w{j}" for j in range(10)]
INSTRUMENTS = [f"z{j}" for j in range(5)]


def make_data(nobs=1_000_000):
    """People are seen for 10 years. A twentieth of their rows are at another firm, within 10 of theirs."""
    rng = np.random.default_rng(0)
    n_firms = nobs // 200
    person = np.arange(nobs) // 10
    home = rng.integers(n_firms, size=nobs // 10)[person]
    distance = rng.integers(1, 11, size=nobs) * rng.choice([-1, 1], size=nobs)
    labels = {
        "cluster": rng.integers(1000, size=nobs),
        "person": person,
        "wave": np.arange(nobs) % 10,
        "firm": (home + distance * (rng.random(nobs) < 0.05)) % n_firms,
        "state": rng.integers(50, size=nobs),
        "year": rng.integers(20, size=nobs),
    }
    data = pd.DataFrame(rng.standard_normal((15, nobs)).T, columns=CONTROLS + INSTRUMENTS)
    effects = sum(np.sin(codes) for codes in labels.values())
    shock = rng.standard_normal(nobs)
    data["x"] = 0.1 * data[INSTRUMENTS].sum(axis=1) + data.w0 + effects + shock
    data["y"] = 0.5 * data.x + data.w1 + effects + shock + rng.standard_normal(nobs)
    return data.assign(**labels, weight=rng.uniform(0.5, 2, nobs))


@dataclass(frozen=True)
class Shape:
    label: str
    absorb: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()
    weights: str | None = None

    def fit(self, data, **options):
        formula = f"y ~ [x ~ {' + '.join(INSTRUMENTS)}] + {' + '.join(CONTROLS)}"
        model = IV2SLS.from_formula(
            formula, data, absorb=list(self.absorb) or None, weights=self.weights
        )
        if not self.groups:
            return model.fit("HC1")
        return model.fit("cluster", {"groups": list(self.groups), **options})

    def summary(self, data):
        return str(self.fit(data).summary())

    def used(self, data):
        """The columns that the fit reads."""
        labels = dict.fromkeys([*self.absorb, *self.groups, *filter(None, [self.weights])])
        return data[["y", "x", *CONTROLS, *INSTRUMENTS, *labels]]


SHAPES = {
    "clusters": Shape("1,000 clusters, no effects", groups=("cluster",)),
    "hc1": Shape("HC1, no effects"),
    "person": Shape("person and year effects, by person", ("person", "wave"), ("person",)),
    "person_hc1": Shape("person and year effects, HC1", ("person", "wave")),
    "state": Shape("state and year effects, by state", ("state", "year"), ("state",)),
    "weights": Shape("the same with weights", ("state", "year"), ("state",), "weight"),
    "two_way": Shape("the same by state and year", ("state", "year"), ("state", "year")),
    "firm": Shape("worker, firm and year effects, by firm", ("person", "firm", "wave"), ("firm",)),
}
