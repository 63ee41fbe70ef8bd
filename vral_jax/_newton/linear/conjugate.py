"""Preconditioned conjugate gradients, which report negative curvature."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._numbers import Flag, Scalar, ratio, rolled, sums
from ..._oracle.jacobians import Linear
from ..._problem.projections import Vector
from ..._rows.sample import chunk_count

# A curvature this far below 0, beside the preconditioner's, is not rounding error.
_NEGATIVE = 1e-5
# A new direction's slope is the residual's energy. Below this share of that, what is left
# is rounding error along earlier directions, which no later one can remove.
_LOST = 1e-2
# Stored directions are read this many at a time, and only as far as they are filled.
_BLOCK = 64


class Search(NamedTuple):
    solution: Vector
    residual: Vector
    left: Scalar  # the residual's energy, over the first or the solution's, if that is less
    iterations: Int[Array, ""]
    curvature: Scalar  # along the last direction, over the preconditioner's

    @property
    def is_indefinite(self) -> Flag:
        return self.curvature < -_NEGATIVE


class _Memory(NamedTuple):
    preconditioned: Vector  # the residual
    directions: Float[Array, "memory n"]  # of unit curvature
    images: Float[Array, "memory n"]
    is_lost: Flag


def conjugate_gradients(
    times: Linear,
    precondition: Linear,
    rhs: Vector,
    share: Scalar | float,
    most: int,
    memory: int = 1,
    cap: Scalar | float = jnp.inf,
) -> Search:
    """Until the residual has this `share` of the energy, or the solution more than `cap`.

    Each direction is made conjugate to the last, and to the first `memory` − 1, which hold
    the stiffest modes. With all of them, rounding cannot delay the end beyond n iterations.
    """
    memory = memory if memory <= _BLOCK else chunk_count(memory, _BLOCK) * _BLOCK
    preconditioned = precondition(rhs)
    first = rhs @ preconditioned

    def goes_on(state: tuple[Search, _Memory]) -> Flag:
        now, kept = state
        is_short = (now.left > share) & (now.solution @ rhs < cap) & ~kept.is_lost
        return is_short & (now.curvature > 0) & (now.iterations < most)

    def advance(state: tuple[Search, _Memory]) -> tuple[Search, _Memory]:
        now, (steepest, directions, images, _) = state
        direction = _conjugate(steepest, directions, images, now.iterations)
        image = times(direction)
        curvature, slope, energy = sums(
            direction * image, direction * now.residual, steepest * now.residual
        )
        # Without curvature, only the first direction is taken, and as it is.
        unit = jnp.where(curvature > 0, jax.lax.rsqrt(curvature), 0)
        length = jnp.where(
            curvature > 0, slope / curvature, jnp.where(now.iterations == 0, 1, 0)
        )
        residual = now.residual - jnp.where(curvature > 0, length * image, 0)
        preconditioned = precondition(residual)
        slot = jnp.minimum(now.iterations, memory - 1)
        solution = now.solution + length * direction
        found = Search(
            solution,
            residual,
            residual @ preconditioned / jnp.minimum(first, jnp.abs(solution @ rhs)),
            now.iterations + 1,
            curvature / jnp.abs(slope),
        )
        kept = (
            jax.lax.dynamic_update_index_in_dim(rows, unit * new, slot, 0)
            for rows, new in ((directions, direction), (images, image))
        )
        return found, _Memory(preconditioned, *kept, is_lost=slope < _LOST * energy)

    none, left = jnp.zeros((memory, rhs.size), rhs.dtype), ratio(first, first)
    start = Search(jnp.zeros_like(rhs), rhs, left, jnp.int32(0), jnp.ones_like(left))
    kept = _Memory(preconditioned, none, none, jnp.array(False))
    return jax.lax.while_loop(goes_on, advance, (start, kept))[0]


def _conjugate(
    v: Vector, directions: Array, images: Array, filled: Int[Array, ""]
) -> Vector:
    if len(directions) <= _BLOCK:
        return v - (images @ v) @ directions
    directions, images = (each.reshape(-1, _BLOCK, v.size) for each in (directions, images))
    blocks = jnp.minimum((filled + _BLOCK - 1) // _BLOCK, len(directions))
    with rolled():
        return jax.lax.fori_loop(
            jnp.int32(0), blocks, lambda i, v: v - (images[i] @ v) @ directions[i], v
        )
