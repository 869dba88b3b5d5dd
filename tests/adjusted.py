"""The default test's variance and laws written with n-by-n matrices, and samples that need no guard."""

from dataclasses import replace

import numpy as np
from numpy.linalg import eigvalsh, inv
from scipy import linalg, stats

from tests import literal
from tests.samples import draw
from weakid import IV2SLS

METHODS = ("ar-f", "k-f", "clr-f")


# The definitions


def together(labels):
    """The n-by-n matrix that marks the pairs of rows with the same labels."""
    labels = np.reshape(labels, (len(labels), -1))
    return (labels[:, None] == labels[None]).all(axis=2)


def members(same):
    return [np.flatnonzero(same[first]) for first in np.unique(same.argmax(axis=1))]


class Literal(literal.Model):
    """The tests of one sample. A variance is that of vec(Q'[y, x]), for orthonormal instruments."""

    def __init__(self, sample):
        super().__init__(sample)
        self.groups = sample.groups
        self.q = self.z @ literal.power(self.z.T @ self.z, -0.5)
        self.errors = self.m_exogenous @ self.yx

    def adjustment(self, same, exponent=0.5):
        """The block diagonal matrix of (I - H_gg)^-exponent."""
        matrix = np.zeros((self.n, self.n))
        for rows in members(same):
            block = np.ix_(rows, rows)
            matrix[block] = literal.power(self.m_exogenous[block], -exponent)
        return matrix

    def clustered(self, same, exponent=0.5):
        scores = literal.row_products(self.errors, self.adjustment(same, exponent) @ self.q)
        return scores.T @ same @ scores

    def hotelling_df(self, same):
        """Pustejovsky and Tipton's η. B_gh is the covariance of two clusters' scores."""
        adjusted = self.adjustment(same) @ self.q
        scores = np.array([adjusted[rows].T @ self.m_exogenous[rows] for rows in members(same)])
        flat = scores.reshape(-1, self.n)
        b = (flat @ flat.T).reshape(len(scores), self.k, len(scores), self.k)
        noise = np.einsum("gihj,gjhi->", b, b) + np.sum(np.einsum("gihi->gh", b) ** 2)
        return self.k * (self.k + 1) / noise

    def df_of_rows(self):
        """The bound on the noise has weight 1/k, or all of it where leverage is negligible."""
        p, h, k = np.diag(self.q @ self.q.T), 1 - np.diag(self.m_exogenous), self.k
        bound = k * (k + 1) / (2 * np.sum(p**2 / (1 - h)))
        if h @ p <= 0.02 * k:
            return bound
        return k / (1 / bound + (k - 1) / self.hotelling_df(np.eye(self.n, dtype=bool)))

    def two_way(self):
        """The noisier way, plus the positive part of what the other adds to the intersection."""
        coarse, fine = sorted(map(together, self.groups.T), key=self.hotelling_df)
        first, second = self.clustered(fine), self.clustered(coarse & fine)
        values, vectors = linalg.eigh(first - second, first + second)
        added = inv(vectors).T @ np.diag(np.maximum(values, 0)) @ inv(vectors)
        return self.clustered(coarse) + added, self.hotelling_df(coarse)

    def variance(self, name):
        """The variance and η under a covariance of `samples`, or CR2 or CR3."""
        if name == "nonrobust":
            return np.kron(self.errors.T @ self.errors / self.df, np.eye(self.k)), self.df
        if name == "two-way":
            return self.two_way()
        exponent = 1 if name in ("HC3", "CR3") else 0.5
        if name.startswith("HC"):
            return self.clustered(np.eye(self.n, dtype=bool), exponent), self.df_of_rows()
        same = together(self.groups[:, 0])
        return self.clustered(same, exponent), self.hotelling_df(same)

    def outcomes(self, theta, variance, eta, is_scalar=False):
        """Each method's statistic, and its p-value."""
        k, m, theta = self.k, self.m, np.atleast_1d(theta)
        b, a = np.append(1, -theta), np.column_stack([theta, np.eye(m)])
        blocks = variance.reshape(m + 1, k, m + 1, k)
        omega, gamma = np.einsum("a,aibj,b->ij", b, blocks, b), blocks[1:].swapaxes(2, 3) @ b
        g, root = self.q.T @ self.yx @ b, literal.power(omega, -0.5)
        d = root @ (self.q.T @ self.x - (gamma @ inv(omega) @ g).T)
        inside = literal.projection(d) @ root @ g
        outside = root @ g - inside
        score, j = inside @ inside, outside @ outside

        def law(statistic, df, count):
            denominator = eta if is_scalar else eta - count + 1
            f = statistic * denominator / (eta * df)
            return literal.Outcome(f, stats.f.sf(f, df, denominator))

        ar = law(score + j, k, k)
        if k == m:
            return dict.fromkeys(METHODS, ar)
        kf, jf = law(score / (1 + j / eta), m, k), law(j, k - m, k - m)
        s = inside * np.sqrt(stats.chi2.isf(kf.pvalue, m) / score)
        s += outside * np.sqrt(stats.chi2.isf(jf.pvalue, k - m) / j)
        sigma = np.einsum("aibj,ij->ab", blocks, inv(omega)) / k
        if not is_scalar:
            sigma = literal.eigenvalue_adjusted(sigma, 0.01, standardize=True)
        t = d @ literal.power(a @ inv(sigma) @ a.T, 0.5) / np.sqrt(1 + (score + j) / eta)
        both = np.column_stack([s, t])
        qlr = s @ s - eigvalsh(both.T @ both)[0]
        return {"ar-f": ar, "k-f": kf, "clr-f": literal.Outcome(qlr, literal.clr_pvalue(qlr, t))}


def fit(sample, name, estimator=IV2SLS):
    model = estimator(*sample.arrays, weights=sample.weights)
    if name.startswith("CR"):
        return model.fit(cov_type=name, cov_kwds={"groups": sample.groups[:, 0]})
    return model.fit(**sample.covariance(name))


def plain(seed, **options):
    """A sample with enough informative rows to need no guard."""
    options = {"n": 200, "k": 3, "heteroskedasticity": 0.1, "n_clusters": (25, 14), **options}
    sample = draw(seed, **options)
    if sample.weights is not None:
        sample = replace(sample, weights=np.sqrt(sample.weights))
    # Unequal clusters, of which some have more rows than the model has columns, and some fewer.
    first = sample.groups[:, 0]
    first = np.where(first < 6, first // 2, first)
    return replace(sample, groups=np.column_stack([first, sample.groups[:, 1]]))
