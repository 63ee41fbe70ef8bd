"""The moves from a point that are most likely to refute a verdict on it."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numbers import Scalar, finite_or, noise, ratio
from .._problem.projections import Vector
from .._rows.sample import Count

# Distances along a ray, as multiples of each variable's reach.
_DISTANCES = 16.0 ** np.arange(-6, 2)
# Downhill, the distances at which the plane has fallen by these multiples of the tolerance.
_FALLS = 4.0 ** np.arange(8)
# Those are at most this multiple of the reach, or of the user's units.
_FARTHEST = 1e3

Moves = Float[Array, "moves n"]


def first_moves(slope: Vector, allowed: Scalar, reach: Vector) -> Moves:
    """Both ways in a random direction, and downhill with and without the scales."""
    downhill = -jnp.stack([slope * reach**2, slope])
    downhill *= ratio(allowed, -downhill @ slope)[:, None]
    farthest = _FARTHEST * jnp.maximum(reach, 1)[None]
    falls = jnp.clip(finite_or(_along(downhill, _FALLS), 0), -farthest, farthest)
    return jnp.concatenate([_both_ways((reach * noise(reach.shape, reach))[None]), falls])


def further_moves(newton: Vector, travelled: Vector) -> Moves:
    """Along Newton's step, whose matrix may overstate a curvature, and the way so far."""
    steps = _along(finite_or(newton, 0)[None], _FALLS**2)
    return jnp.concatenate([steps, _along(travelled[None], _DISTANCES[-3:])])


def group_moves(reach: Vector, index: Count, rounds: Count) -> Moves:
    """The variables are dealt into two groups a round: singly, if there are few enough."""
    group = jnp.arange(reach.size, dtype=jnp.int32) % (2 * rounds)
    members = jnp.stack([group == 2 * index, group == 2 * index + 1])
    return _both_ways(jnp.where(members, (reach * noise(reach.shape, reach))[None], 0))


def _both_ways(directions: Float[Array, "lines n"]) -> Moves:
    return _along(directions, np.r_[_DISTANCES, -_DISTANCES])


def _along(directions: Float[Array, "lines n"], distances: np.ndarray) -> Moves:
    multiples = jnp.asarray(distances, directions.dtype)[None, :, None]
    return jax.lax.collapse(directions[:, None] * multiples, 0, 2)
