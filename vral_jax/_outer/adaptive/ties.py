"""Put a point exactly on the shared kinks that it is near: zeros and ties."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._inner.newton.systems import Stop, conjugate_gradients
from ..._numbers import Scalar, epsilon, noise, ratio
from ..._oracle.curvature.shared import PerHeld, SharedPart
from ..._oracle.jacobians import Jacobian
from ..._oracle.limits import PerMeasure
from ..._oracle.oracle import Oracle
from ..._problem.projections import Vector
from ..._rows.sample import Count
from ..._smoothing.interpreter import PerSite

# Sets of random signs, which show how fast each argument can change.
_PROBES = 4
# Conjugate gradients cross a chain of k ties in k steps, but for rounding.
_SWEEPS = 3
# The most steps in which they also heed the limits, whose Jacobian may be large.
_WITH_LIMITS = 200


class Active(NamedTuple):
    """The limits that hold a point, as planes."""

    is_active: Bool[Array, " measures"]
    excess: PerMeasure
    jacobian: Jacobian


def on_kinks(
    oracle: Oracle,
    point: Vector,
    active: Active,
    widths: PerSite,
    reach: Vector,
    bands: Scalar,
) -> Vector:
    """On those within so many `bands`, by a short move that keeps bounds and limits."""
    shared = SharedPart(oracle, point, widths, holds_kinks=True)
    kinks = shared.held_kinks(jax.tree.map(jnp.ones_like, shared.linearised()[0]))
    is_near = jnp.abs(kinks.arguments) < bands * kinks.widths_at(widths)
    probes, eps = noise((_PROBES, point.size), point), epsilon(point)
    rates = jnp.max(jnp.abs(jax.vmap(kinks.move)(jnp.sign(probes))), axis=0)
    weights = jnp.where(is_near & (kinks.weights > 0), ratio(1, rates, 1) ** 2, 0)
    nudged = point[None] + eps**0.5 * jnp.stack([reach * probes[0], -reach * probes[0]])
    is_bound = jnp.any(jax.vmap(oracle.domain.restore)(nudged) == point[None], axis=0)
    norms = active.jacobian**2 @ (~is_bound).astype(point.dtype)

    def pull(arguments: PerHeld, forces: PerMeasure) -> Vector:
        total = kinks.pull_back(weights * arguments) + forces @ active.jacobian
        return jnp.where(is_bound, 0, total)

    def nearer(turn: Count, step: Vector) -> Vector:
        """The second turn is for the kinks alone, in case the limits contradict them."""
        prices = jnp.where(active.is_active & (turn == 0), ratio(1, norms), 0)
        excess = active.excess + active.jacobian @ step
        further = conjugate_gradients(
            lambda v: pull(kinks.move(v), prices * (active.jacobian @ v)),
            jnp.zeros_like,
            -pull(kinks.arguments + kinks.move(step), prices * excess),
            lambda v: v,
            Stop(eps**0.7, jnp.where(turn == 0, _WITH_LIMITS, _SWEEPS * point.size)),
        )[0]
        return step + further

    step = jax.lax.fori_loop(0, 2, nearer, jnp.zeros_like(point))
    blur = 4 * eps * jnp.abs(point) + eps**0.5 * jnp.max(jnp.abs(step))
    is_read = kinks.pull_back(weights * noise(weights.shape, point)) != 0
    moved = jnp.where(is_read, _merged(point + step, blur, is_bound), point + step)
    return jnp.where(jnp.any(is_read), oracle.domain.restore(moved), point)


def _merged(values: Vector, blur: Vector, is_fixed: Bool[Array, " n"]) -> Vector:
    """Values within a `blur` become one: 0 or a fixed value, if that is among them."""
    values, blur = jnp.pad(values, (1, 0)), jnp.pad(blur, (1, 0))
    order = jnp.argsort(values)
    is_apart = jnp.diff(values[order]) > blur[order][1:] + blur[order][:-1]
    groups = jnp.zeros_like(order).at[order[1:]].set(jnp.cumsum(is_apart))
    ranks = jnp.arange(values.size) + jnp.where(jnp.pad(~is_fixed, (1, 0)), values.size, 0)
    first = jax.ops.segment_min(ranks, groups, values.size) % values.size
    return values[first[groups[1:]]]
