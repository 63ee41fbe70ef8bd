"""Primal-dual Newton steps on the convex function

    φ(x) = w fη(x) + Σ ψ(gη(x)) − μ log det S(x) + ‖x − centre‖²_P / 2,

where ψ is the penalty, S the slack of the domain and P a diagonal proximal term. A step
solves (H + JᵀCJ + the barrier's Hessian + P) d = −∇φ with one factorisation, and searches
one line. Only the matrix depends on the duals of the kinks, bounds and limits, so d goes
downhill whatever they are.

The first step is a path-following predictor: its model is taken at the last widths, where
the right kinks are inside their bands, and is followed to the new ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._numbers import FLOAT, Flag, Scalar, choose, sums, times
from .._oracle.dense import DenseOracle, Matrix
from .._oracle.integrands import AllDuals
from .._oracle.limits import PerConstraint
from .._problem.projections import Vector
from .._smoothing.duals import toward
from .._smoothing.interpreter import PerKink
from .barriers import Barrier
from .factor import Factor
from .line_search import line_search
from .penalty import InteriorPenalty

# The share of its distance from its bound that a multiplier keeps, and a point.
_DUAL_KEEP, _PRIMAL_KEEP = 0.02, 0.002
# The same for a kink's dual. Its distance adds to the gap, so it must keep up with τ.
_KINK_KEEP = 1e-3
# The kinks' least curvature in the first step, and its factor in each later one. It keeps
# a step from crossing many kinks, but would deny the last steps their quadratic rate.
_CAUTION, _FADING = 0.1, 0.3


class Iterate(NamedTuple):
    point: Vector
    widths: PerKink  # at which it was found
    kink_duals: AllDuals
    barrier_duals: list[Array]
    multipliers: PerConstraint
    basis: Matrix  # in which the last step's matrix is I; it moves no fixed variable
    inverse: Matrix  # of the basis
    curvatures: Vector  # the diagonal of that step's H,
    hessian: Matrix  # and all of it in the coordinates of
    earlier_basis: Matrix


class Merit(NamedTuple):
    """φ."""

    oracle: DenseOracle
    objective_weight: Scalar  # w
    widths: PerKink  # η
    penalty: InteriorPenalty
    barriers: list[Barrier]
    barrier: Scalar  # μ
    centre: Vector
    proximal: Vector  # P
    caution: Scalar  # a factor on the kinks' least curvature


class Progress(NamedTuple):
    iterate: Iterate
    decrement: Scalar  # −∇φᵀd, of the last step
    length: Scalar
    steps: Int[Array, ""]
    passes: Int[Array, ""]
    is_converged: Flag
    is_indefinite: Flag


def minimise(merit: Merit, start: Iterate, accuracy: Scalar, most_steps: Array) -> Progress:
    """Step until the decrement is below `accuracy`. It is NaN if φ is not defined."""

    def goes_on(now: Progress) -> Flag:
        is_stuck = jnp.isnan(now.decrement) | (now.length == 0) & (now.steps > 1)
        return ~now.is_converged & ~is_stuck & (now.steps < most_steps)

    def advance(now: Progress) -> Progress:
        iterate, decrement, length, rounds, is_indefinite = _step(
            merit, now.iterate, now.steps
        )
        # A short step shows that the model is wrong, and its decrement with it.
        is_converged = decrement * jnp.maximum(length, 1) <= accuracy * jnp.where(
            length > 0.5, 1, 1e-3
        )
        iterate = choose(jnp.isnan(decrement), now.iterate, iterate)
        counts = now.steps + 1, now.passes + 1 + rounds
        return Progress(iterate, decrement, length, *counts, is_converged, is_indefinite)

    one, none, no = jnp.ones((), FLOAT), jnp.int32(0), jnp.array(False)
    return jax.lax.while_loop(
        goes_on, advance, Progress(start, one, one, none, none, no, no)
    )


def _step(
    merit: Merit, at: Iterate, taken: Array
) -> tuple[Iterate, Scalar, Scalar, Array, Flag]:
    point, basis, penalty, barriers = at.point, at.basis, merit.penalty, merit.barriers
    weights = jnp.append(merit.objective_weight, at.multipliers)
    narrowing = merit.widths - at.widths
    caution = merit.caution * _CAUTION * _FADING ** taken.astype(FLOAT)
    model = merit.oracle.linearise(
        point, at.widths, narrowing, at.kink_duals, weights, basis, caution
    )
    slopes = penalty.slope(model.measures[1:])
    stiffness = penalty.curvature(slopes, at.multipliers)
    pull = merit.proximal * (point - merit.centre)
    push = sum(b.force(b.central(point, merit.barrier), point.size) for b in barriers)
    hessians = [
        barrier.hessian(point, dual, basis)
        for barrier, dual in zip(barriers, at.barrier_duals, strict=True)
    ]
    # φ is a separable function of the point and the measures, whose Jacobian is `rows`.
    rows = jnp.concatenate([basis, model.jacobian])
    first = jnp.concatenate(
        [pull - push + model.predictor, merit.objective_weight[None], slopes]
    )
    diagonal = merit.proximal + sum(each.diagonal for each in hessians)
    second = jnp.concatenate([diagonal, jnp.zeros(1, FLOAT), stiffness])

    # Far out, second derivatives can overflow before the first do.
    curvatures = jnp.abs(jnp.sum(at.inverse * model.products, axis=0))
    is_finite = jnp.isfinite(jnp.max(curvatures))
    hessian = jnp.where(is_finite, model.products @ basis, 0)
    matrix = hessian + rows.T @ (second[:, None] * rows)
    matrix += jnp.where(merit.oracle.form.is_fixed[None], np.eye(point.size), 0)
    factor = Factor.of(matrix + sum(each.in_basis for each in hessians))
    rows = factor.whitened(rows)
    gradient = times(rows.T, first)
    step, changes = jnp.split(-times(rows, gradient), [point.size])
    decrement = gradient @ gradient
    decrement = jnp.where(jnp.isfinite(decrement + model.measures[0]), decrement, jnp.nan)

    length, rounds = _search(merit, point, step, decrement)
    multipliers = slopes + stiffness * changes[1:]
    least = jnp.where(penalty.is_equality, -jnp.inf, _DUAL_KEEP * at.multipliers)
    moved = Iterate(
        point=point + length * step,
        widths=merit.widths,
        kink_duals=jax.tree.map(
            lambda old, new: toward(old, new, _KINK_KEEP),
            at.kink_duals,
            model.duals_after(step),
        ),
        barrier_duals=[
            barrier.dual_after(point, step, dual, merit.barrier, _DUAL_KEEP)
            for barrier, dual in zip(barriers, at.barrier_duals, strict=True)
        ],
        multipliers=jnp.maximum(multipliers, least),
        basis=rows[: point.size],
        inverse=factor.upper @ at.inverse,
        curvatures=jnp.where(is_finite, curvatures, 0),
        hessian=hessian,
        earlier_basis=basis,
    )
    return moved, decrement, length, rounds, factor.is_indefinite


def _search(
    merit: Merit, point: Vector, step: Vector, decrement: Scalar
) -> tuple[Scalar, Array]:
    rates = [barrier.rates(point, step) for barrier in merit.barriers]
    rates = jnp.concatenate([jnp.zeros(1, FLOAT), *rates])
    along, pull = merit.oracle.along(point, step, merit.widths), merit.proximal * step
    first, second = sums(pull * (point - merit.centre), pull * step)

    def slope_at(length: Scalar) -> Scalar:
        values, changes = along(length)
        weights = jnp.append(merit.objective_weight, merit.penalty.slope(values[1:]))
        slope, total = sums(weights * changes, values)
        slope += (
            first + length * second - merit.barrier * ((1 / (1 + length * rates)) @ rates)
        )
        return jnp.where(jnp.isfinite(slope + total), slope, jnp.inf)

    longest = (1 - _PRIMAL_KEEP) / jnp.abs(jnp.min(rates))
    return line_search(slope_at, -decrement, longest)
