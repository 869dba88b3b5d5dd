"""Small judge designs, and the many-instrument methods written with n-by-n matrices."""

import numpy as np
import pandas as pd
from numpy.linalg import inv, pinv
from scipy import linalg, stats

from tests import samples

CARD = "lwage ~ [educ ~ (nearc2 + nearc4):C(region)] + exper + expersq + black + smsa + south + C(region)"


def card():
    """Card's data with its nine regions, and 99 clusters of region and age."""
    data = samples.load_card()
    region = data.filter(like="reg66").to_numpy().argmax(axis=1)
    return data.assign(region=region, cluster=100 * region + data.age)


def cases(seed=1, n=120, judges=10, leniency=1.0):
    """Judges hear about equally many cases, in cells that cross them. The effect of x is 0.5."""
    rng = np.random.default_rng(seed)
    labels = {"judge": judges, "cell": n // 10, "month": 3, "person": n // 3, "stretch": 12}
    data = pd.DataFrame({name: rng.permutation(n) % count for name, count in labels.items()})
    w, u, v, v2 = rng.standard_normal((4, n))
    first, second = leniency * rng.standard_normal((2, judges))[:, data.judge]
    x = first + 0.6 * u + v + 0.3 * w
    y = 2 + 0.5 * x + w + 0.1 * data.cell + u * np.exp(0.3 * w)
    return data.assign(w=w, x=x, x2=second + v2, y=y, weight=rng.uniform(0.5, 2, n))


def projection(columns):
    basis = linalg.orth(columns, 1e-10)
    return basis @ basis.T


class Literal:
    """The model of `y` on `endogenous`, with judges as instruments, w and dummies for `effects`."""

    def __init__(self, data, effects=(), weights=None, cluster=None, endogenous=("x",)):
        self.n, self.root = (
            len(data),
            np.sqrt(np.ones(len(data)) if weights is None else data[weights].to_numpy()),
        )

        def columns(*parts):
            return self.root[:, None] * np.column_stack(parts).astype(float)

        self.w = columns(np.ones(self.n), data.w, *(pd.get_dummies(data[name]) for name in effects))
        self.y, self.x = columns(data.y)[:, 0], columns(data[list(endogenous)])
        self.h = projection(np.hstack([self.w, columns(pd.get_dummies(data.judge))]))
        self.m_w, self.m = np.eye(self.n) - projection(self.w), np.eye(self.n) - self.h
        self.p = self.m_w - self.m
        self.k = round(np.trace(self.p))
        labels = np.arange(self.n) if cluster is None else data[cluster].to_numpy()
        self.same = labels[:, None] == labels
        self.members = 1.0 * (np.unique(labels)[:, None] == labels)

    def blocks(self, matrix, exponent=1.0):
        values, vectors = np.linalg.eigh(matrix * self.same)
        kept = values > 1e-9
        return vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T

    def matrix(self, kind):
        if kind == "plain":
            return self.p * ~self.same
        if kind == "ijive":
            return self.blocks(np.eye(self.n) - self.p, -1) @ (self.p * ~self.same)
        if kind == "ujive":
            return self.p - (self.p * self.same) @ self.blocks(self.m, -1) @ self.m
        i, j = np.nonzero(self.same)
        theta = np.zeros((self.n, self.n))
        # It is symmetric, and the general SVD can fail to converge on its many equal values.
        system = self.m_w[np.ix_(i, i)] * self.m_w[np.ix_(j, j)]
        theta[i, j] = pinv(system, 1e-10, hermitian=True) @ self.p[i, j]
        return self.p - self.m_w @ theta @ self.m_w

    def between(self, matrix, left, right):
        """The matrix of left_g'A_gh right_h."""
        return (self.members * left) @ matrix @ (self.members * right).T

    def jive(self, kind, many=True):
        """The estimate and its variance, without small-sample factors."""
        a, y, x = self.matrix(kind), self.y, self.x
        if kind == "ujive" and self.same.sum() > self.n:
            y, x = (v - projection(self.root[:, None]) @ v for v in (y, x))
        elif kind != "ujive":
            y, x = self.m_w @ y, self.m_w @ x
        bread = inv((a @ x).T @ x)
        beta = bread @ (a @ x).T @ y
        e = y - x @ beta
        scores = (a @ x) * (self.m_w @ e)[:, None] + many * (a.T @ e)[:, None] * (self.m @ x)
        return beta, bread @ (self.members @ scores).T @ self.members @ scores @ bread.T

    def hful(self, eta, is_published):
        if is_published:
            a, y, r, scale = (
                self.h * ~self.same,
                self.y,
                np.hstack([self.w, self.x]),
                np.eye(self.n),
            )
        else:
            a, y, r = self.matrix("symmetric"), self.m_w @ self.y, self.m_w @ self.x
            scale = self.blocks(self.m_w, -0.5)
        both = np.column_stack([y, r])
        least = linalg.eigvalsh(both.T @ a @ both, both.T @ both)[0]
        alpha = (least - (1 - least) * eta / self.n) / (1 - (1 - least) * eta / self.n)
        bread = inv(r.T @ a @ r - alpha * r.T @ r)
        delta = bread @ (r.T @ a @ y - alpha * r.T @ y)
        u = y - r @ delta
        purged = r - np.outer(u, u @ r / (u @ u))
        scores = self.members @ ((scale @ u)[:, None] * (a @ purged))
        terms = [self.between(a, column, scale @ u) for column in (scale @ purged).T]
        middle = scores.T @ scores + [[np.sum(s * t.T) for t in terms] for s in terms]
        return delta, bread @ middle @ bread

    def pvalues(self, beta, kind):
        """Of the jackknife AR and LM tests."""
        a, u, x = self.matrix(kind), self.m_w @ (self.y - self.x @ beta), self.m_w @ self.x
        scale = np.eye(self.n) if kind == "plain" else self.blocks(self.m_w, -0.5)
        variance = 2 * np.sum(self.between(a, scale @ u, scale @ u) ** 2)
        ar = self.k + np.sqrt(2 * self.k) * (u @ a @ u) / np.sqrt(variance)
        scores = self.members @ ((a @ x) * (scale @ u)[:, None])
        terms = [self.between(a, column, scale @ u) for column in (scale @ x).T]
        psi = scores.T @ scores + [[np.sum(s * t.T) for t in terms] for s in terms]
        lm = u @ a @ x @ inv(psi) @ x.T @ a @ u
        return stats.chi2.sf(ar, self.k), stats.chi2.sf(lm, len(beta))


# The options of a model, and the clusters, that every comparison with `Literal` runs through.
SETTINGS = {
    "plain": {},
    "weighted, one effect": {"effects": ["cell"], "weights": "weight"},
    "two effects": {"effects": ["cell", "month"]},
    "two regressors": {"effects": ["month"], "endogenous": ["x", "x2"]},
    "clusters": {"cluster": "person"},
    "clusters across weighted effects": {
        "effects": ["cell", "month"],
        "weights": "weight",
        "cluster": "person",
    },
    "clusters that are the effects": {"effects": ["cell"], "cluster": "cell"},
}


def fit(estimator, data, effects=(), weights=None, cluster=None, endogenous=("x",), **options):
    formula = f"y ~ [{' + '.join(endogenous)} ~ C(judge)] + w"
    model = estimator.from_formula(
        formula, data, absorb=list(effects) or None, weights=weights, **options
    )
    return (
        model.fit("cluster", {"groups": cluster, "use_correction": False})
        if cluster
        else model.fit("HC0")
    )
