"""Seeded data, and the published data sets, shared by the tests and the benchmarks."""

from dataclasses import dataclass, replace

import numpy as np
from linearmodels.datasets import card, mroz
from scipy.linalg import block_diag
from scipy.signal import lfilter

from weakid import IV2SLS

CARD_FORMULA = "lwage ~ [educ ~ nearc2 + nearc4] + exper + expersq + black + south"

# The coefficient of every endogenous regressor in the generated data.
BETA = 0.5

COVARIANCES = (
    "nonrobust",
    "HC0",
    "HC1",
    "HC2",
    "HC3",
    "cluster",
    "cluster-uncorrected",
    "two-way",
    "two-way-uncorrected",
    "HAC",
    "HAC-corrected",
)


def load_card():
    """Card's (1995) schooling data."""
    return card.load()


def load_mroz():
    """The women with a wage in Mroz's (1987) data."""
    return mroz.load().dropna(subset=["lwage"])


@dataclass(frozen=True)
class Sample:
    """The arrays of one model. `groups` has two columns, for the two ways of clustering."""

    dependent: np.ndarray
    controls: np.ndarray
    endogenous: np.ndarray
    instruments: np.ndarray
    groups: np.ndarray
    weights: np.ndarray | None = None

    @property
    def arrays(self):
        return self.dependent, self.controls, self.endogenous, self.instruments

    def take(self, rows):
        return replace(
            self, **{name: value[rows] for name, value in vars(self).items() if value is not None}
        )

    def covariance(self, name):
        """The arguments of `fit` for one of COVARIANCES."""
        cov_type, cov_kwds = {
            "cluster": ("cluster", {"groups": self.groups[:, 0]}),
            "cluster-uncorrected": (
                "cluster",
                {"groups": self.groups[:, 0], "use_correction": False},
            ),
            "two-way": ("cluster", {"groups": self.groups}),
            "two-way-uncorrected": ("cluster", {"groups": self.groups, "use_correction": False}),
            "HAC": ("HAC", {"maxlags": 4}),
            "HAC-corrected": ("HAC", {"maxlags": 4, "use_correction": True}),
        }.get(name, (name, None))
        return {"cov_type": cov_type, "cov_kwds": cov_kwds}

    def fit(self, covariance="nonrobust", estimator=IV2SLS, **options):
        model = estimator(*self.arrays, weights=self.weights, **options)
        return model.fit(**self.covariance(covariance))


def draw(
    seed,
    *,
    n=240,
    k=4,
    m=1,
    n_controls=3,
    concentration=40.0,
    endogeneity=0.6,
    heteroskedasticity=0.4,
    n_clusters=(48, 36),
    within_cluster=0.2,
    autocorrelation=0.0,
    weighted=False,
):
    """A sample whose instruments are valid and whose endogenous coefficients all equal BETA.

    `concentration` is the expected sum of squares that the instruments explain in each endogenous
    regressor. The errors' standard deviation is exp(heteroskedasticity · the first instrument).
    Instruments and errors alike owe the share `within_cluster` of their variance to the first way
    of clustering, and follow an AR(1) process with coefficient `autocorrelation`. The first
    control, if there is one, is a constant.
    """
    rng = np.random.default_rng(seed)
    groups = np.column_stack([rng.permutation(n) % count for count in n_clusters])

    def noise(width):
        own = rng.standard_normal((n, width))
        if autocorrelation:
            own = lfilter([np.sqrt(1 - autocorrelation**2)], [1, -autocorrelation], own, axis=0)
        shared = rng.standard_normal((n_clusters[0], width))[groups[:, 0]]
        return np.sqrt(1 - within_cluster) * own + np.sqrt(within_cluster) * shared

    controls = rng.standard_normal((n, n_controls))
    controls[:, :1] = 1
    common = controls.sum(axis=1, keepdims=True)
    z = noise(k)
    errors = noise(m + 1) * np.exp(heteroskedasticity * z[:, :1])
    u = errors[:, 0]
    v = endogeneity * errors[:, :1] + np.sqrt(1 - endogeneity**2) * errors[:, 1:]
    directions, _ = np.linalg.qr(rng.standard_normal((k, m)))
    x = np.sqrt(concentration / n) * z @ directions + 0.5 * common + v
    y = BETA * x.sum(axis=1) - common[:, 0] + u
    weights = rng.uniform(0.3, 3, n) if weighted else None
    return Sample(y, controls, x, z + 0.3 * common, groups, weights)


# Shapes of model that every comparison with an oracle runs through.
DESIGNS = {
    "one-regressor": {},
    "weighted": {"weighted": True, "k": 3},
    "weak": {"concentration": 2.0, "k": 2},
    "just-identified": {"k": 1},
    "no-controls": {"n_controls": 0},
    "two-regressors": {"m": 2, "k": 5},
    "three-regressors-weighted": {"m": 3, "k": 4, "weighted": True},
    "two-just-identified": {"m": 2, "k": 2},
}


def design(name):
    """The sample for one of DESIGNS."""
    return draw(list(name.encode()), **DESIGNS[name])


def interacted(seed, *, n=150, k=(1, 1), concentration=(100, 100), units=None):
    """Separate samples of one regressor each, and the fully interacted model of them all.

    `units` multiplies each sample's outcome.
    """
    parts = [
        draw([seed, j], n=n, k=count, n_controls=2, concentration=strength)
        for j, (count, strength) in enumerate(zip(k, concentration, strict=True))
    ]
    for part, unit in zip(parts, units or (), strict=False):
        part.dependent[:] *= unit
    blocks = (block_diag(*(part.arrays[j] for part in parts)) for j in (1, 2, 3))
    groups = np.vstack([part.groups + 100 * j for j, part in enumerate(parts)])
    return parts, Sample(np.concatenate([part.dependent for part in parts]), *blocks, groups)


def sharing_an_error(seed, **options):
    """The last regressor is the last instrument less the first regressor, as experience is in Card's."""
    sample = draw(seed, **{"m": 2, **options})
    x = sample.endogenous.copy()
    x[:, -1] = sample.instruments[:, -1] - x[:, 0]
    y = sample.dependent + BETA * (x - sample.endogenous).sum(axis=1)
    return replace(sample, dependent=y, endogenous=x)
