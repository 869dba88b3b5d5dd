"""Moment models as users write them: without bounds, from rough starts, in mixed units."""

from typing import Any, NamedTuple

import numpy as np
from scipy import signal, special

from weakid import GMM


class Case(NamedTuple):
    moments: Any
    data: Any
    start: dict
    truth: list

    def fit(self, *args, **options):
        return GMM.from_moments(self.moments, self.data, self.start).fit(*args, **options)


def _with_constant(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def euler_moments(params, data):
    growth, returns, z = data
    return z * (params[0] * growth ** -params[1] * returns - 1)[:, None]


def euler(seed, n=200):
    """Consumption growth is barely predictable, so risk aversion is weakly identified."""
    news, other = np.random.default_rng(seed).standard_normal((n + 2, 2)).T
    log_growth = 0.005 + signal.lfilter([0.01], [1, -0.3], news * (np.arange(n + 2) > 0))
    error = 0.05 * (other + 0.3 * news) - 1.09 * 0.05**2 / 2
    growth, returns = np.exp(log_growth), np.exp(2 * log_growth + error) / 0.98
    z = _with_constant(growth[1:-1], returns[1:-1], growth[:-2])
    return Case(euler_moments, (growth[2:], returns[2:], z), {"beta": 1, "gamma": 1}, [0.98, 2])


def _endogenous(seed, n, strength, noise):
    rng = np.random.default_rng(seed)
    z, u = rng.standard_normal((n, 2)), rng.standard_normal(n)
    return rng, z, u, strength * z.sum(axis=1) + 0.6 * u + noise * rng.standard_normal(n)


def quantile(seed, n=500, tau=0.5, shift=0.0, unit=1.0):
    """IV quantile regression, with the regressor moved by `shift` and the outcome in another `unit`."""
    _, z, u, x = _endogenous(seed, n, 0.7, 0.5)

    def moments(params, data):
        y, x, z = data
        return z * (tau - (y <= params[0] + params[1] * x))[:, None]

    data = unit * (1 + x + u), x + shift, _with_constant(z)
    return Case(moments, data, {"a": 0, "b": 0}, [unit * (1 + special.ndtri(tau) - shift), unit])


def probit_moments(params, data):
    y, x = data
    index = x @ params
    share = special.ndtr(index)
    return (
        x * ((y - share) * np.exp(-(index**2) / 2) / (2.5066282746 * share * (1 - share)))[:, None]
    )


def probit(seed, n=500):
    rng, truth = np.random.default_rng(seed), [-1, 0.5, 0.02]
    x = _with_constant(rng.standard_normal(n), rng.uniform(20, 60, n))
    y = 1.0 * (x @ truth + rng.standard_normal(n) > 0)
    return Case(probit_moments, (y, x), {"a": 0, "b": 0, "age": 0}, truth)


def square_root(seed, n=300):
    """The moments are undefined below zero."""
    _, z, u, x = _endogenous(seed, n, 0.5, 0.8)
    return Case(
        lambda params, d: d[2] * (d[0] - np.sqrt(params[0]) * d[1])[:, None],
        (0.2 * x + u, x, z),
        {"s": 1},
        [0.04],
    )


def poisson_moments(params, data):
    y, x, z = data
    return z * (y * np.exp(-x @ params) - 1)[:, None]


def poisson(seed, n=500, strength=0.5):
    """Counts with an endogenous regressor, and income in dollars."""
    (rng, z, u, x), truth = _endogenous(seed, n, strength, 0.3), [0.2, 0.3, 1e-5]
    income = rng.lognormal(10.6, 0.4, n)
    x = _with_constant(x, income)
    y = rng.poisson(np.exp(x @ truth + 0.3 * u - 0.045))
    return Case(
        poisson_moments, (y, x, _with_constant(z, income)), {"a": 0, "b": 0, "income": 0}, truth
    )


def phillips_moments(params, data):
    (calvo, discount), (inflation, future, cost, z) = params, data
    slope = (1 - calvo) * (1 - discount * calvo) / calvo
    return z * (inflation - discount * future - slope * cost)[:, None]


def phillips(seed, n=200, calvo=0.75, discount=0.99):
    """The New Keynesian curve with AR(2) costs. It has a pole at zero, and two roots for each slope."""
    shocks = np.random.default_rng(seed).standard_normal((2, n + 60))
    cost = signal.lfilter([1], [1, -0.9, 0.4], shocks[0])
    loading = (
        (1 - calvo) * (1 - discount * calvo) / calvo / (1 - 0.9 * discount + 0.4 * discount**2)
    )
    inflation = signal.lfilter([loading, -0.4 * discount * loading], [1], cost) + 0.05 * shocks[1]
    t = np.arange(59, n + 59)
    data = (
        inflation[t],
        inflation[t + 1],
        cost[t],
        _with_constant(cost[t - 1], cost[t - 2], inflation[t - 1]),
    )
    return Case(phillips_moments, data, {"calvo": 0.5, "discount": 0.9}, [calvo, discount])


CASES = {case.__name__: case for case in (euler, quantile, probit, square_root, poisson, phillips)}
