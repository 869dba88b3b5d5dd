"""Simulated panels, and Roodman's (2009) formulas on them, one unit at a time with dense instruments."""

from functools import cached_property

import numpy as np
import pandas as pd
from numpy.linalg import inv, solve
from scipy import stats

from weakid import PanelGMM

PERIODS = 7
AR1 = "y ~ [lag(y) ~ gmm(y, 2)] + w"
TWO = "y ~ [lag(y) + x ~ gmm(y, 2, 3) + gmm(x, 2, 3)] + w"


def simulate(n_units=80, n_periods=PERIODS, gaps=True, seed=0):
    """x is endogenous, w and z are exogenous. `gaps` takes out rows, and values of y and of x."""
    rng = np.random.default_rng(seed)
    effect = rng.standard_normal(n_units)
    y = x = effect
    frames = []
    for t in range(-20, n_periods):
        error, v, w, z = rng.standard_normal((4, n_units))
        x = 0.5 * x + 0.3 * effect + v + 0.3 * error + 0.5 * z
        y = 0.5 * y + 0.5 * x + w + effect + error + np.sin(t)
        columns = {"i": range(n_units), "t": t, "y": y, "x": x, "w": w, "z": z, "effect": effect}
        frames += [pd.DataFrame(columns)] * (t >= 0)
    data = pd.concat(frames, ignore_index=True)
    if gaps:
        data[["y", "x"]] = data[["y", "x"]].mask(rng.random((len(data), 2)) < 0.03)
        data = data[rng.random(len(data)) > 0.07]
    return data


DATA = simulate()


def model(formula=AR1, data=DATA, **options):
    return PanelGMM.from_formula(formula, data, **{"panel": ("i", "t"), **options})


def transform_matrix(periods, transform):
    """Return M for a unit that has these `periods`. Row t is the transformed equation dated t."""
    matrix = np.zeros((PERIODS, PERIODS))
    for t in periods:
        later = [s for s in periods if s > t]
        if transform == "difference" and t - 1 in periods:
            matrix[t, [t, t - 1]] = 1, -1
        elif transform == "orthogonal" and later:
            m = len(later)
            matrix[t + 1, [t, *later]] = np.sqrt(m / (m + 1)) * np.array([1] + [-1 / m] * m)
    return matrix


class Literal:
    """y on the control w and on `endogenous`, which are pairs of a variable and its lag.

    `groups` are (variable, first lag, last lag), and `plain` are other instruments. Rows from period
    `start` on are fitted.
    """

    def __init__(self, data, endogenous, groups, plain=(), start=0, **options):
        self.system = options.get("system", False)
        self.transform = options.get("transform", "difference")
        self.collapse = options.get("collapse", False)
        # The first period that a row reaches is the base of the time effects.
        self.base = max(start - (self.transform == "difference"), 1)
        self.effects = range(self.base + 1, PERIODS) if options.get("time_effects") else ()
        self.start = start
        grids = {name: data.pivot(index="i", columns="t", values=name) for name in "yxwz"}
        units = [
            self.unit({name: x.values[at] for name, x in grids.items()}, endogenous, groups, plain)
            for at in range(len(grids["y"]))
        ]
        units = [unit for unit in units if unit[0].any()]
        self.y, self.X, columns, self.changes = zip(*units, strict=True)
        self.keys = [key for key in columns[0] if any(unit[key].any() for unit in columns)]
        self.Z = [np.column_stack([unit[key] for key in self.keys]) for unit in columns]
        self.n_controls = self.X[0].shape[1] - len(endogenous)
        self.nobs = sum(np.count_nonzero(y[-PERIODS:]) for y in self.y)

    def unit(self, series, endogenous, groups, plain):
        def lag(name, steps):
            return np.array(
                [series[name][t - steps] if t >= steps else np.nan for t in range(PERIODS)]
            )

        controls = [np.ones(PERIODS)] * self.system + [np.eye(PERIODS)[t] for t in self.effects]
        regressors = [*controls, series["w"], *(lag(*pair) for pair in endogenous)]
        values = np.column_stack([series["y"], *regressors, *(series[name] for name in plain)])
        complete = [t for t in range(PERIODS) if not np.isnan(values[t]).any()]
        chosen = [t for t in complete if t >= self.start]
        values = np.nan_to_num(values)
        reached = complete if self.transform == "difference" else chosen
        stack = transform_matrix(reached, self.transform)
        difference = transform_matrix(reached, "difference")
        stack[: self.start] = difference[: self.start] = 0
        if self.system:
            stack = np.vstack([stack, np.diag([1.0 * (t in chosen) for t in range(PERIODS)])])
        rows = stack @ values
        in_levels = np.arange(len(stack)) >= PERIODS

        columns = {}
        for at in range(len(controls)):
            # Beside the constant, the levels leave one effect open if the base is before the subset.
            is_open = self.effects and self.base < self.start and at == len(controls) - 1
            only_levels = self.system and not is_open
            columns["effects", at] = rows[:, 1 + at] * (in_levels if only_levels else 1)
        columns["w",] = rows[:, 1 + len(controls)]
        for at, name in enumerate(plain):
            columns[name,] = rows[:, 1 + len(regressors) + at]
        for name, first, last in groups:
            entries = [("lags", 0, steps, lag(name, steps)) for steps in range(first, last + 1)]
            if self.system:
                entries.append(("levels", PERIODS, 0, lag(name, first - 1) - lag(name, first)))
            for part, offset, steps, lagged in entries:
                for t in range(PERIODS):
                    key = f"gmm({name}", part, steps, None if self.collapse else t
                    column = columns.setdefault(key, np.zeros(len(stack)))
                    column[offset + t] = np.nan_to_num(lagged[t]) * stack[offset + t].any()
        p = len(regressors)
        return rows[:, 0], rows[:, 1 : 1 + p], columns, difference @ values[:, : 1 + p]

    def moments(self, params):
        """Return Z_i'e_i, a row for each unit."""
        units = zip(self.Z, self.y, self.X, strict=True)
        return np.array([Z.T @ (y - X @ params) for Z, y, X in units])

    @cached_property
    def slopes(self):
        return np.array([Z.T @ X for Z, X in zip(self.Z, self.X, strict=True)])

    def step(self, weights, kept=slice(None)):
        """Return the estimate, the criterion and (G'AG)⁻¹G'A."""
        G = self.slopes.sum(axis=0)[kept]
        at_zero = self.moments(np.zeros(G.shape[1])).sum(axis=0)[kept]
        influence = solve(G.T @ weights @ G, G.T @ weights)
        g = at_zero - G @ influence @ at_zero
        return influence @ at_zero, g @ weights @ g, influence

    @cached_property
    def first(self):
        """H is that of a unit with every period, as in xtabond2."""
        M = transform_matrix(range(PERIODS), self.transform)
        H = np.block([[M @ M.T, M], [M.T, np.eye(PERIODS)]]) if self.system else M @ M.T
        return self.step(inv(sum(Z.T @ H @ Z for Z in self.Z)))

    @cached_property
    def S(self):
        g = self.moments(self.first[0])
        return g.T @ g

    @cached_property
    def second(self):
        return self.step(inv(self.S))

    def covariance(self, method):
        one = self.first[2] @ self.S @ self.first[2].T
        if method == "one-step":
            return one
        params, _, influence = self.second
        two = influence @ self.S @ influence.T
        g = self.moments(self.first[0])
        weighted = solve(self.S, self.moments(params).sum(axis=0))
        D = np.column_stack(
            [influence @ (q.T @ g + g.T @ q) @ weighted for q in self.slopes.transpose(2, 0, 1)]
        )
        return two + D @ two + two @ D.T + D @ one @ D.T

    def sargan(self):
        residuals = [(y - X @ self.first[0])[:PERIODS] for y, X in zip(self.y, self.X, strict=True)]
        scale = 2 if self.transform == "difference" else 1
        return self.first[1] / (np.square(residuals).sum() / (scale * self.nobs))

    def difference_in_hansen(self, word):
        """Return the statistic and its degrees of freedom, for the instruments with `word` in their key."""
        kept = np.array([word not in key for key in self.keys])
        return self.second[1] - self.step(inv(self.S[kept][:, kept]), kept)[1], (~kept).sum()

    def serial_correlation(self, order, method):
        params, _, influence = self.first if method == "one-step" else self.second
        c, q = [], 0
        for changes in self.changes:
            d = changes[:, 0] - changes[:, 1:] @ params
            w = np.append(np.zeros(order), d[:-order])
            c.append(w @ d)
            q = q + changes[:, 1:].T @ w
        c = np.array(c)
        cross = q @ influence @ self.moments(params).T @ c
        return c.sum() / np.sqrt(c @ c - 2 * cross + q @ self.covariance(method) @ q)

    @cached_property
    def partialled(self):
        """Return each unit's moments at zero and their slopes, with the controls partialled out."""
        c = self.n_controls
        at_zero = self.moments(np.zeros(self.slopes.shape[2]))
        G = self.slopes.sum(axis=0)
        both = np.concatenate([at_zero[..., None], self.slopes[..., c:]], axis=2)
        both = both - self.slopes[..., :c] @ solve(G[:c, :c], both.sum(axis=0)[:c])
        both = both[:, c:] - G[c:, :c] @ inv(G[:c, :c]) @ both[:, :c]
        return both[..., 0], -both[..., 1:]

    def ar_and_k(self, params, n_free=0):
        """Return the uncentred AR, and K less its part along the first `n_free` coefficients."""
        at_zero, q = self.partialled
        each = at_zero + q @ params
        g = each.sum(axis=0)
        W = inv(each.T @ each)
        D = np.tensordot(1 - each @ W @ g, q, 1)

        def score(D):
            return g @ W @ D @ solve(D.T @ W @ D, D.T @ W @ g) if D.size else 0

        return g @ W @ g, score(D) - score(D[:, :n_free])

    def refined(self, params, n_free=0):
        """Return the default p-value at one value of all the coefficients."""
        ar, k = self.ar_and_k(params, n_free)
        by_ar = stats.chi2.sf(ar, len(self.keys) - self.n_controls)
        return min(5 * by_ar, 1.25 * stats.chi2.sf(k, len(params) - n_free), 1)
