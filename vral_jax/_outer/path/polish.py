"""Polishing: an interior point is put exactly on its active bounds and its shared kinks.

A polished point is only a candidate. The exact functions decide whether it is returned.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._newton.barriers import Barrier, Bounds
from ..._newton.step import Iterate
from ..._numbers import Flag, epsilon, finite_or, ratio, rolled, times
from ..._oracle.dense import DenseOracle
from ..._oracle.functions import HAIRLINE
from ..._oracle.limits import PerConstraint, PerMeasure
from ..._problem.projections import Vector
from ..._smoothing.interpreter import PerKink
from .state import Answer

Sides = Bool[Array, "2 n"]

# A corner within this many widths of its kink is put on it, and so is one within the second
# number if its argument is below this share of its first size.
_NEAR, _FAR, _UNRESOLVED = 2.0, 1e4, 1e-8
# The ridge on a least-squares move, and the rounds that undo its bias.
_RIDGE, _ROUNDS = 1e-10, 4


def active_bounds(
    barriers: list[Barrier], before: Sides, old: Iterate, new: Iterate
) -> Sides:
    """Tapia's indicator: as μ falls, so does an active bound's slack, and an inactive
    one's multiplier."""
    if not barriers or not isinstance(bounds := barriers[0], Bounds):
        return before
    now, then = (bounds.slacks(at.point) / at.barrier_duals[0] for at in (new, old))
    return bounds.holds & (now < jnp.where(before, 2, 0.5) * then)


def on_bounds(dense: DenseOracle, at: Iterate, is_active: Sides) -> Vector:
    """The others follow in the metric of Newton's matrix, which keeps the active limits."""
    form, point = dense.form, at.point
    if not form.has_bounds:
        return point
    below, above = jnp.where(is_active, at.barrier_duals[0], 0)
    point += times(at.basis, times(at.basis.T, above - below))
    return jnp.where(is_active[0], form.lower, jnp.where(is_active[1], form.upper, point))


def of_active_limits(
    dense: DenseOracle, multipliers: PerConstraint, values: PerMeasure, sizes: PerMeasure
) -> PerConstraint:
    """0 for a limit whose slack is more, beside its terms, than its force is beside the
    Lagrangian's."""
    forces = jnp.abs(multipliers) * sizes[1:]
    is_slack = -values[1:] * (sizes[0] + jnp.sum(forces)) > forces * sizes[1:]
    return jnp.where(is_slack & ~dense.is_equality, 0, multipliers)


def on_kinks(dense: DenseOracle, answer: Answer, arguments: PerKink) -> tuple[Vector, Flag]:
    """The nearest point with the near corners at 0 and the active set met, and whether
    any corner is near."""
    point, limits = answer.point, [each[1:] for each in answer.linearised]
    widths = jnp.clip(_UNRESOLVED * arguments, _NEAR * answer.widths, _FAR * answer.widths)
    # A kink that the Lagrangian does not feel holds nothing.
    widths = jnp.where(answer.is_felt, widths, HAIRLINE)
    is_active = (answer.multipliers != 0) | dense.is_equality

    def in_widths(point: Vector) -> tuple[Array, Array]:
        corners = dense.shared_corners(point, widths)
        return corners, corners

    jacobian, values = jax.jacfwd(in_widths, has_aux=True)(point)
    corners = values.size
    jacobian, values = (
        jnp.concatenate(pair) for pair in zip((jacobian, values), limits, strict=True)
    )
    is_near = jnp.abs(values[:corners]) < 1
    is_bound = (point == dense.form.lower) | (point == dense.form.upper)
    is_used = jnp.concatenate([is_near, is_active])
    jacobian = jnp.where(is_used[:, None] & ~is_bound[None], finite_or(jacobian, 0), 0)
    norms = ratio(1, jnp.linalg.norm(jacobian, axis=1))
    jacobian, values = norms[:, None] * jacobian, norms * jnp.where(is_used, values, 0)
    is_corner = jnp.arange(values.size) < corners

    def nearer(turn: Array, step: Vector) -> Vector:
        """The last rounds are for the kinks alone, in case the limits contradict them."""
        rows = jnp.where((is_corner | (turn < _ROUNDS // 2))[:, None], jacobian, 0)
        matrix = rows.T @ rows + _RIDGE * jnp.eye(point.size)
        factor = jax.lax.linalg.cholesky(matrix), True
        return step - jax.scipy.linalg.cho_solve(factor, (values + jacobian @ step) @ rows)

    with rolled():
        step = jax.lax.fori_loop(0, _ROUNDS, nearer, jnp.zeros_like(point))
    eps = epsilon(point)
    blur = 4 * eps * jnp.abs(point) + eps**0.5 * jnp.max(jnp.abs(step))
    is_read = jnp.any(jacobian[:corners] != 0, axis=0)
    moved = jnp.where(is_read, _merged(point + step, blur, is_bound), point + step)
    return moved, jnp.any(is_read)


def _merged(values: Vector, blur: Vector, is_fixed: Bool[Array, " n"]) -> Vector:
    """Values within a `blur` become one: 0 or a fixed value, if that is among them."""
    values, blur = jnp.pad(values, (1, 0)), jnp.pad(blur, (1, 0))
    is_close = jnp.abs(values[:, None] - values[None]) <= blur[:, None] + blur[None]
    preferences = jnp.where(jnp.pad(~is_fixed, (1, 0)), 1, 2)
    return values[jnp.argmax(jnp.where(is_close, preferences[None], 0), axis=1)[1:]]
