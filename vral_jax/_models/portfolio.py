"""Fully invested portfolios whose risk is the CVaR of their loss."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._numbers import Scalar
from .._problem.data import Dataset, Sampler
from .._problem.problem import CVaR, Mean, Problem
from .._problem.sets import Simplex

PerAsset = Float[Array, " assets"]


def loss(weights: PerAsset, returns: PerAsset, args: Any) -> Scalar:
    return -(returns @ weights)


def best_mean(
    data: Dataset | Sampler,
    max_cvar: Any,
    level: Any = 0.95,
    max_weight: Any = np.inf,
    min_weight: Any = 0.0,
    rules: Mapping[str, Mean] | None = None,
) -> Problem:
    """The highest mean return with CVaR at most `max_cvar`. The objective is minus it.

    Arrays of levels and limits give several constraints. `rules` are further ones.
    """
    shape = np.broadcast_shapes(np.shape(level), np.shape(max_cvar))

    def losses(weights: PerAsset, returns: PerAsset, args: Any) -> Float[Array, "*levels"]:
        return jnp.broadcast_to(loss(weights, returns, args), shape)

    return Problem(
        loss,
        constraints={"cvar": CVaR(losses, level, max_cvar), **(rules or {})},
        data=data,
        domain=Simplex(lower=min_weight, upper=max_weight),
    )


def least_cvar(
    data: Dataset | Sampler,
    min_return: Any = -np.inf,
    level: Any = 0.95,
    max_weight: Any = np.inf,
    min_weight: Any = 0.0,
    rules: Mapping[str, Mean] | None = None,
) -> Problem:
    """The least CVaR with a mean return of at least `min_return`."""
    return Problem(
        CVaR(loss, level),
        constraints={"mean": Mean(loss, -min_return), **(rules or {})},
        data=data,
        domain=Simplex(lower=min_weight, upper=max_weight),
    )


def exposure_limit(exposures: Float[np.ndarray, " assets"], limit: float) -> Mean:
    """exposures · weights ≤ `limit`. A group's exposures are 1 on its members."""
    return Mean(lambda weights, returns, args: weights @ exposures, limit)


def turnover_limit(previous: Float[np.ndarray, " assets"], limit: float) -> Mean:
    """Purchases and sales together are at most `limit`."""
    return Mean(lambda weights, returns, args: jnp.abs(weights - previous).sum(), limit)


def least_cvar_normal(
    mean: PerAsset, covariance: Float[Array, "assets assets"], target: Any, level: Any
) -> Problem:
    """The least CVaR for normal returns, with an expected return of at least `target`."""
    factor = np.linalg.cholesky(covariance)

    def draw(key: PRNGKeyArray, args: Any) -> PerAsset:
        return mean + factor @ jax.random.normal(key, mean.shape)

    def expected_loss(weights: PerAsset, returns: PerAsset, args: Any) -> Scalar:
        return loss(weights, mean, args)

    return Problem(
        CVaR(loss, level),
        constraints={"mean": Mean(expected_loss, -target)},
        data=Sampler(draw),
        domain=Simplex(),
    )
