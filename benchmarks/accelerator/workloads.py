"""The problems, on generated data, with the solver's defaults and x64 off.

NumPy works out the compared figures from each answer, so that a device does not judge its
own arithmetic.
"""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import vral_jax as vral

from ..problems import cvar, factor_returns

LEVEL = 0.95
# Relative differences that two right answers may show: ten times the solver's tolerance,
# or three times with a sampler, whose tolerance already holds a statistical margin.
ON_ROWS, ON_DRAWS, OF_GRADIENTS = 1e-3, 3e-2, 1e-2

Figures = dict[str, tuple[Any, float]]  # by name, a value and its tolerance


class Workload(NamedTuple):
    size: str
    run: Callable[[], tuple[vral.Solution, Any]]  # the solution, and a gradient or None
    figures: Callable[[np.ndarray, Any], Figures]  # from x and that gradient
    rows: jax.Array | None = None


def _loss(weights, returns, args):
    return -(returns @ weights)


def _best_mean(data, limit) -> vral.Problem:
    risk = {"cvar": vral.CVaR(_loss, LEVEL, limit)}
    return vral.Problem(_loss, constraints=risk, data=data, domain=vral.Simplex())


def _equal(assets: int) -> jax.Array:
    return jnp.full(assets, 1 / assets)


def _size(*shape: int) -> str:
    return " x ".join(f"{length:,}" for length in shape)


def portfolio(small: bool) -> Workload:
    """The best mean at the CVaR of equal weights."""
    shape = (2_000, 10) if small else (1_000_000, 200)
    returns = factor_returns(*shape)
    rows = jnp.asarray(returns)
    problem = _best_mean(vral.Dataset(rows), cvar(-returns.mean(axis=1), LEVEL))

    def run():
        return vral.solve(problem, _equal(shape[1]), throw=False), None

    def figures(weights, _):
        losses = -(returns @ weights)
        return {"mean": (losses.mean(), ON_ROWS), "CVaR": (cvar(losses, LEVEL), ON_ROWS)}

    return Workload(_size(*shape), run, figures, rows)


def layers(small: bool) -> Workload:
    """A batch of such portfolios, and the gradient of Σ‖w‖² in their limits."""
    shape = batch, days, assets = (3, 100, 4) if small else (256, 250, 20)
    returns = factor_returns(batch * days, assets).reshape(shape)
    # A positive mean in every window keeps relative errors meaningful.
    returns += 0.1 * returns.std(axis=1, keepdims=True) - returns.mean(1, keepdims=True)
    rows = jnp.asarray(returns)
    limits = jnp.array([cvar(-window.mean(axis=1), LEVEL) for window in returns])
    layer = vral.Layer(
        lambda args: _best_mean(vral.Dataset(args[0]), args[1]), _equal(assets), throw=False
    )

    def concentration(limits, rows):
        solution = jax.vmap(layer)((rows, limits))
        return jnp.sum(solution.x**2), solution

    differentiated = jax.jit(jax.grad(concentration, has_aux=True))

    def run():
        gradient, solution = differentiated(limits, rows)
        return solution, gradient

    def figures(weights, gradient):
        means = np.einsum("bda,ba->b", returns, weights) / days
        return {"means": (means, ON_ROWS), "gradient": (gradient, OF_GRADIENTS)}

    return Workload(_size(*shape), run, figures, rows)


def sampler(small: bool) -> Workload:
    """A portfolio of independent normal returns, whose CVaR has a closed form."""
    assets = 3 if small else 50
    spreads = np.linspace(0.01, 0.03, assets)
    means, normal = 0.5 * spreads, NormalDist()
    tail = normal.pdf(normal.inv_cdf(LEVEL)) / (1 - LEVEL)

    def risk(weights):
        return tail * np.linalg.norm(spreads * weights) - means @ weights

    def draw(key, args):
        return means + spreads * jax.random.normal(key, (assets,))

    # Halfway between equal weights and all in the riskiest asset.
    limit = risk((1 / assets + np.eye(assets)[-1]) / 2)
    problem = _best_mean(vral.Sampler(draw), limit)

    def run():
        return vral.solve(problem, _equal(assets), key=jax.random.key(0), throw=False), None

    def figures(weights, _):
        return {"mean": (means @ weights, ON_DRAWS), "CVaR": (risk(weights), ON_DRAWS)}

    return Workload(f"{assets} assets", run, figures)


def quantile(small: bool) -> Workload:
    """A linear fit of the 90% quantile, under heavy-tailed noise."""
    count, width = (2_000, 5) if small else (1_000_000, 50)
    rng = np.random.default_rng(0)
    features = np.c_[np.ones(count), rng.standard_normal((count, width - 1))]
    targets = features @ rng.standard_normal(width) + rng.standard_t(3, count)
    rows = jnp.asarray(features), jnp.asarray(targets)

    def pinball(coefficients, row, args):
        residual = row[1] - row[0] @ coefficients
        return jnp.maximum(0.9 * residual, -0.1 * residual)

    problem = vral.Problem(pinball, data=vral.Dataset(rows))

    def run():
        return vral.solve(problem, jnp.zeros(width), throw=False), None

    def figures(coefficients, _):
        residuals = targets - features @ coefficients
        return {"loss": (np.maximum(0.9 * residuals, -0.1 * residuals).mean(), ON_ROWS)}

    return Workload(_size(count, width), run, figures, rows[0])


WORKLOADS = {build.__name__: build for build in (portfolio, layers, sampler, quantile)}
