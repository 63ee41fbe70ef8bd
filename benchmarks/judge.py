"""Judge an answer without the solver: in float64, from the problem's own functions."""

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import vral_jax as vral


def weighted_cvar(losses: np.ndarray, weights: np.ndarray, level: float) -> float:
    order = np.argsort(-losses)
    filled = np.minimum(np.cumsum(weights[order]), 1 - level)
    return float(np.diff(filled, prepend=0) @ losses[order] / (1 - level))


def measured(problem: vral.Problem, measure, x, args=None) -> np.ndarray:
    x = jax.tree.map(lambda leaf: np.asarray(leaf, float), x)
    if problem.data is None:
        return np.asarray(measure.fn(x, None, args))
    values = np.asarray(jax.vmap(lambda row: measure.fn(x, row, args))(problem.data.rows))
    weights = problem.data.weights
    weights = np.ones(len(values)) if weights is None else np.asarray(weights)
    if isinstance(measure, vral.CVaR):
        return np.asarray(weighted_cvar(values, weights / weights.sum(), measure.level))
    return np.average(values, axis=0, weights=weights)


def violation(problem: vral.Problem, x, args=None, zero: float = 1.0) -> float:
    """The worst excess relative to its limit, or to `zero` where the limit is 0."""
    excesses = [0.0]
    for name, measure in (problem.constraints | problem.equalities).items():
        excess = measured(problem, measure, x, args) - measure.limit
        excess = np.abs(excess) if name in problem.equalities else excess
        size = np.where(np.abs(measure.limit) > 1e-9 * zero, np.abs(measure.limit), zero)
        excesses.append(np.max(excess / size))
    return float(np.max(excesses))


def distance_from_domain(problem: vral.Problem, x) -> float:
    """Relative to the point's size."""
    x = jax.tree.map(lambda leaf: np.asarray(leaf, float), x)
    given, nearest = (ravel_pytree(v)[0] for v in (x, problem.domain.project(x)))
    return float(np.abs(given - nearest).max() / (np.abs(given).max() or 1))
