"""Problems given by a sampler, each with a closed form for judging any point."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import vral_jax as vral
from vral_jax._models import portfolio


class Known(NamedTuple):
    problem: vral.Problem
    start: np.ndarray
    optimum: float
    truth: Callable  # x -> the objective, and each constraint's excess over its limit

    def errors(self, x) -> tuple[float, float]:
        """The objective's error and the worst violation, both relative."""
        objective, excess = self.truth(np.asarray(x))
        return abs(objective / self.optimum - 1), max(np.max(excess), 0)

    def error(self, x) -> float:
        return max(self.errors(x))


def _stock(x, demand, args):
    return jnp.sum(x)


def _unmet(x, demand, args):
    return jax.nn.relu(demand - x)


def shortage(mean=1.0, allowed=0.2, domain=vral.Reals()) -> Known:  # noqa: B008
    """The least stock whose mean shortage is `allowed`, for exponential demand.

    With arrays, each product has its own limit. The multipliers are mean / allowed.
    """
    shape = np.shape(mean)
    problem = vral.Problem(
        _stock,
        constraints={"unmet": vral.Mean(_unmet, allowed)},
        data=vral.Sampler(lambda key, args: mean * jax.random.exponential(key, shape)),
        domain=domain,
    )

    def truth(x):
        unmet = mean * np.exp(-np.maximum(x, 0) / mean) + np.maximum(-x, 0)
        return np.sum(x), unmet / allowed - 1

    return Known(problem, np.zeros(shape), jnp.sum(mean * jnp.log(mean / allowed)), truth)


def shortage_dual(multipliers, mean, allowed) -> float:
    """The dual function, where the bounds on the stock are slack."""
    with np.errstate(divide="ignore"):
        return np.sum(mean * np.log(multipliers) + mean - multipliers * allowed)


def _normal_tail(level: float) -> float:
    return stats.norm.pdf(stats.norm.ppf(level)) / (1 - level)


# Rockafellar and Uryasev (2000).
MEAN = np.array([0.0101110, 0.0043532, 0.0137058])
COVARIANCE = np.array(
    [
        [0.00324625, 0.00022983, 0.00420395],
        [0.00022983, 0.00049937, 0.00019247],
        [0.00420395, 0.00019247, 0.00764097],
    ]
)
_WEIGHTS, _TARGET = np.array([0.452013, 0.115573, 0.432414]), 0.011


def three_assets(level=0.95) -> Known:
    def truth(x):
        cvar = -MEAN @ x + np.sqrt(x @ COVARIANCE @ x) * _normal_tail(level)
        return cvar, 1 - MEAN @ x / _TARGET

    problem = portfolio.least_cvar_normal(MEAN, COVARIANCE, _TARGET, level)
    return Known(problem, np.full(3, 1 / 3), truth(_WEIGHTS)[0], truth)


def _best_mean(draw, mean, covariance, tail: float, level: float, limit: float) -> Known:
    """For elliptical returns, whose CVaR is −mean + `tail` × scale."""

    def truth(x):
        return -mean @ x, (-mean @ x + tail * np.sqrt(x @ covariance @ x)) / limit - 1

    start = np.full(len(mean), 1 / len(mean))
    best = optimize.minimize(
        lambda x: truth(x)[0] / mean.max(),
        start,
        method="SLSQP",
        bounds=[(0, 1)] * len(mean),
        constraints=[
            {"type": "ineq", "fun": lambda x: -truth(x)[1]},
            {"type": "eq", "fun": lambda x: x.sum() - 1},
        ],
        options={"ftol": 1e-12, "maxiter": 500},
    )
    problem = portfolio.best_mean(vral.Sampler(draw), limit, level)
    return Known(problem, start, truth(best.x)[0], truth)


def gaussian_50(unit: float = 1.0) -> Known:
    """One factor and 50 assets. The optimum is a mean of 0.00444759."""
    i = np.arange(1, 51)
    loading, own = 0.01 * (0.5 + i / 50), 0.01 + 0.02 * (7 * i % 50) / 50
    loading, own = unit * loading, unit * own
    mean = 0.2 * loading + 0.1 * own * (1 + 0.5 * np.sin(i))

    def draw(key, args):
        z = jax.random.normal(key, (51,))
        return mean + loading * z[0] + own * z[1:]

    covariance = np.outer(loading, loading) + np.diag(own**2)
    return _best_mean(draw, mean, covariance, _normal_tail(0.95), 0.95, unit * 0.015)


def three_under_a_limit(level: float, limit: float, freedom: int | None = None) -> Known:
    """The three assets' best mean, with normal or Student's t returns."""
    factor = np.linalg.cholesky(COVARIANCE)

    def draw(key, args):
        z = jax.random.normal(key, (3 + (freedom or 0),))
        stretch = jnp.mean(z[3:] ** 2) ** -0.5 if freedom else 1
        return MEAN + stretch * (factor @ z[:3])

    tail = _normal_tail(level)
    if freedom:
        edge = stats.t.ppf(level, freedom)
        tail = (
            stats.t.pdf(edge, freedom) * (freedom + edge**2) / (freedom - 1) / (1 - level)
        )
    return _best_mean(draw, MEAN, COVARIANCE, tail, level, limit)
