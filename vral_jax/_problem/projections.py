"""Projections of flat vectors in the norm Σ metricᵢ (yᵢ − vᵢ)².

Loops only find which bounds hold. The result is then a closed formula, so derivatives
of both modes are exact, and an entry on its bound has slope 0 and not clip's ½.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numbers import Scalar, epsilon, ratio, reduce_together, safe_ratio

Vector = Float[Array, " n"]


@jax.custom_jvp
def onto_simplex(
    v: Vector, metric: Vector, total: Scalar, lower: Vector, upper: Vector
) -> Vector:
    """Variable fixing (Bitran and Hax): pin the side that overshoots more, and repeat.

    Each round shifts the free entries so that the sum holds. The last pins nothing, and so
    removes the rounding error that a distant `v` leaves in the sum.
    """

    def pin(state: tuple) -> tuple:
        y, give, _ = state
        # XLA makes a kernel of each array that is read twice, so these share none.
        parts = (
            jnp.where(give > 0, jnp.maximum(lower - y, 0), 0),
            jnp.where(give <= 0, 0, jnp.maximum(y - upper, 0)),
            jnp.maximum(y, lower),
            jnp.minimum(y, upper),
            jnp.where(y < lower, 0, give),
            jnp.where(y > upper, 0, give),
        )
        short, beyond, *sums = reduce_together(0, *((jax.lax.add, 0, p) for p in parts))
        is_low = short >= beyond
        shift = ratio(jnp.where(is_low, *sums[:2]) - total, jnp.where(is_low, *sums[2:]))
        left = jnp.where(jnp.where(is_low, lower > y, upper < y), 0, give)
        y = jnp.where(left < give, jnp.where(is_low, lower, upper), y - left * shift)
        # A round that goes on has pinned an entry, so the loop ends even on an empty set.
        return y, left, short + beyond > 0

    give = 1 / metric
    start = v - give * ratio(jnp.sum(v) - total, jnp.sum(give)), give, jnp.array(True)
    return jnp.clip(jax.lax.while_loop(lambda s: s[2], pin, start)[0], lower, upper)


@onto_simplex.defjvp
def _onto_simplex_jvp(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    nearest = onto_simplex(*primals)
    return nearest, jax.jvp(functools.partial(onto_face, nearest), primals, tangents)[1]


def onto_face(
    inside: Vector, v: Vector, metric: Vector, total: Scalar, lower: Vector, upper: Vector
) -> Vector:
    """Onto the plane of that face of a simplex in which a point lies `inside`."""
    low, high = inside <= lower, inside >= upper
    y = jnp.where(low, lower, jnp.where(high, upper, v))
    give = jnp.where(low | high, 0, 1 / metric)
    return y - give * safe_ratio(jnp.sum(y) - total, jnp.sum(give))


def onto_l1_ball(v: Vector, metric: Vector, radius: Scalar) -> Vector:
    size = jnp.abs(v)
    outside = jnp.sum(size) > radius
    total = jnp.where(outside, radius, 1)
    face = onto_simplex(size, metric, total, jnp.zeros_like(v), jnp.full_like(v, jnp.inf))
    return jnp.where(outside, jnp.sign(v) * face, v)


def onto_l2_ball(v: Vector, metric: Vector, radius: Scalar) -> Vector:
    """y = v / (1 + τ / metric), with τ from Newton's method on 1/‖y‖ = 1/radius."""
    outside = jnp.sum(v**2) > radius**2
    solvable = outside & (radius > 0)
    problem = (jnp.where(solvable, v, 1), metric, jnp.where(solvable, radius, 0.5))

    def newton(tau: Scalar, v: Vector, metric: Vector, radius: Scalar) -> Scalar:
        squares = (v * metric / (metric + tau)) ** 2
        square = jnp.sum(squares)
        slope = jnp.sum(squares / (metric + tau))
        return tau + (jnp.sqrt(square) / radius - 1) * square / slope

    fixed = jax.lax.stop_gradient(problem)
    zero = jnp.zeros((), v.dtype)
    # From 0 the iterates rise to the root, so the first that does not has converged.
    tau, _ = jax.lax.while_loop(
        lambda s: s[0] > s[1] * (1 + 4 * epsilon(v)),
        lambda s: (newton(s[0], *fixed), s[0]),
        (zero, zero - 1),
    )
    # Two steps from the root carry its derivatives, up to the third.
    tau = newton(newton(tau, *problem), *problem)
    y = problem[0] * metric / (metric + tau)
    return jnp.where(solvable, y, jnp.where(outside, 0, v))
