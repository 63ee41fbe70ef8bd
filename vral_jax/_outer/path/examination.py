"""What a minimiser of step 1 shows about the problem itself."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._duality.lagrangian import Penalty
from ..._newton.step import Iterate, Merit
from ..._numbers import FLOAT, Flag, Scalar, finite_or, noise, select
from ..._oracle.dense import DenseOracle, Minorant
from ..._oracle.limits import PerMeasure
from ..._oracle.oracle import Oracle
from ..._problem.projections import Vector
from ..._verdict.audit import Claim
from ..._verdict.bounds import ROUNDING, Bound, lower_bounds
from ..._verdict.promise import absolute_tolerances, error_of, tolerances, upper_bound
from ..._verdict.rays import further_moves
from ..options import Options
from . import polish
from .state import Answer, PathState

# The relative moves by which the size of a measure's terms is measured. The first is long
# enough to feel curvature, which does not add to the objective's rounding error.
_PROBE, _GRAZE = float(np.finfo(FLOAT).eps) ** np.array([0.25, 0.5])
# A ray is followed to these multiples of the last move,
_RAY = np.array([64.0, 4096.0])
# once the objective has fallen by this multiple of its first size, and of 1.
_DEPTH = 1e9
# Entries of a ray, and rises of a limit along it, below this share count as 0.
_RAY_ERROR = 1e-7
# The points at which the exact measures are taken.
_MINIMISER, _PROBED, _GRAZED, _PLAIN, _POLISHED, _FAR = range(6)


class Examination(NamedTuple):
    answer: Answer
    minorant: Minorant
    heights: PerMeasure  # of the minorants, less all that is in doubt
    exact: PerMeasure  # at the minimiser
    sizes: PerMeasure  # of the terms
    responses: PerMeasure  # the part of those that holds no constant
    rounding: PerMeasure
    bound: Bound  # with the objective,
    bound_on_limits: Bound  # and without
    farkas: Scalar  # a bound on the weighted limits: if positive, they cannot all hold
    is_active: polish.Sides
    is_feasible: Flag
    is_deep: Flag  # whether the objective has fallen far enough for a ray to count
    has_ray: Flag
    is_lost_in_rounding: Flag


def examine(
    oracle: Oracle,
    options: Options,
    state: PathState,
    merit: Merit,
    at: Iterate,
    is_converged: Flag,
) -> Examination:
    """Only a step that `is_converged` supports an estimate."""
    dense, point, origin = merit.oracle, at.point, state.origin
    given, floors = dense.given, dense.floors(options.floor)
    is_active = polish.active_bounds(merit.barriers, state.is_active, state.iterate, at)
    candidates = jnp.stack([point, polish.on_bounds(dense, at, is_active)])
    points = [
        point[None] * (1 + noise(point.shape, point)[None] * np.c_[[0, _PROBE, _GRAZE]]),
        jax.vmap(lambda v: oracle.rounded(oracle.domain.restore(v)))(candidates),
        point[None] + _RAY[:, None] * _ray(dense, state, point)[None],
    ]
    points = jnp.concatenate(points)
    found = dense.values(points, floors)
    exact, values = found.measures[_MINIMISER], found.measures[:_FAR, :given]

    minorant = dense.minorant(point, at.widths, at.kink_duals if floors is None else None)
    slopes = jnp.sum(jnp.abs(minorant.jacobian * point[None]), axis=1)
    responses = jnp.maximum(found.responses[_PROBED] / _PROBE, slopes)
    sizes = found.levels[_MINIMISER] + responses
    terms = sizes + finite_or(jnp.abs(dense.limits), 0) + jnp.sum(jnp.abs(minorant.bias), 1)
    lift = jnp.zeros_like(exact) if floors is None else minorant.bias @ (floors / at.widths)
    # A minorant above its measure supports nothing, and may be as wrong again. That happens
    # while a band is wide, if smoothing bends what is built on the kink.
    heights, rounding = minorant.heights + lift, ROUNDING * terms
    weights = jnp.append(1, at.multipliers)
    grazed = jnp.maximum(found.responses[_GRAZED] / _GRAZE, slopes)
    doubt = rounding - ROUNDING * jnp.where(
        np.arange(exact.size) == 0, responses - grazed, 0
    )
    heights -= jnp.sign(weights) * (2 * jnp.maximum(heights - exact - rounding, 0) + doubt)

    reach = jnp.maximum(state.stage.reach, jnp.abs(point))
    parts = heights, minorant.jacobian, reach, found.levels[_MINIMISER], state.stage.target
    bounds = lower_bounds(oracle.domain, merit, at, *parts)
    allowed = tolerances(oracle, options.rtol, sizes[:given], origin.sizes)
    # Newton's matrix has curvature in proportion to τ, which a runaway point inflates.
    is_tight = state.stage.target <= jnp.fmax(allowed.objective(exact[0]), origin.sizes[0])
    counts = is_converged & (is_tight | np.array([False, True]))
    levels = jnp.stack([bounds.proven, jnp.where(counts, bounds.estimated, -jnp.inf)])
    unrounded = jnp.nanmax(levels[:, 0])
    if oracle.is_rounded:
        # The caller's numbers are rounded too, and that alone is no conflict.
        priced = jnp.abs(weights[1:]) @ terms[1:]
        levels -= oracle.rounding(jnp.where(np.c_[True, False], jnp.abs(levels), priced))
    (proven, _), (estimated, _) = levels = jnp.fmax(levels, -jnp.inf)

    bound = jnp.maximum(proven, estimated)
    least = jnp.append(sizes[0] + ROUNDING**0.5 * origin.sizes[0], sizes[1:])
    multipliers = polish.of_active_limits(dense, at.multipliers, exact, least)
    # Rounding a point can violate a limit with a large multiplier, and yet gain nothing.
    upper = upper_bound(exact, at.multipliers, dense.is_equality)
    errors = jax.vmap(
        lambda v, bound: error_of(
            oracle, allowed, v, (bound, upper), multipliers[: given - 1]
        )
    )(values, jnp.where(np.arange(_FAR) == _MINIMISER, unrounded, bound))
    is_polished = errors[_POLISHED] <= jnp.maximum(errors[_PLAIN], 1)
    chosen, values_there, error = (
        jnp.where(is_polished, each[_POLISHED], each[_PLAIN])
        for each in (points, found.measures, errors)
    )
    answer = Answer(
        point=chosen,
        values=values_there[:given],
        multipliers=multipliers,
        error=error,
        lower_bound=bound,
        proven=proven,
        upper_bound=upper,
        smoothing_bias=weights @ lift,
        # Where a function is infinite on a bound, there is nothing to polish.
        is_polished=is_polished | ~jnp.all(jnp.isfinite(values[_POLISHED])),
        tolerances=allowed,
        interior=point,
        widths=at.widths,
        is_felt=jnp.append(1, multipliers) @ minorant.bias != 0,
        linearised=(minorant.jacobian, values_there),
    )
    bottom = jnp.minimum(origin.objective, 0) - _DEPTH * jnp.maximum(origin.sizes[0], 1)
    is_deep = exact[0] < bottom
    with_objective, without = bounds.pair()
    return Examination(
        answer=answer,
        minorant=minorant,
        heights=heights,
        exact=exact,
        sizes=sizes,
        responses=responses,
        rounding=rounding,
        bound=with_objective,
        bound_on_limits=without,
        farkas=jnp.max(levels[:, 1]),
        is_active=is_active,
        is_feasible=jnp.all(
            oracle.limits.violations(values[_PLAIN, 1:]) <= allowed.constraints
        ),
        is_deep=is_deep,
        has_ray=is_deep & _is_ray(dense, exact, found.measures[_FAR:], responses),
        is_lost_in_rounding=(errors[_MINIMISER] <= 1) & (answer.error > 1),
    )


def _ray(dense: DenseOracle, state: PathState, point: Vector) -> Vector:
    """The last move, without the entries that a bound would stop or that hardly change."""
    form, move = dense.form, point - state.iterate.point
    relative = jnp.abs(move) / state.origin.lengths
    is_free = jnp.isinf(jnp.where(move > 0, form.upper, form.lower)) & jnp.isinf(
        form.extent
    )
    return jnp.where(is_free & (relative > _RAY_ERROR * jnp.max(relative)), move, 0)


def _is_ray(
    dense: DenseOracle, exact: PerMeasure, far: Array, responses: PerMeasure
) -> Flag:
    """Whether the objective keeps falling out to the `far` values, and no limit rises."""
    rises = far - exact[None]
    violations = jnp.where(dense.is_equality[None], jnp.abs(rises[:, 1:]), rises[:, 1:])
    holds = jnp.all(violations <= _RAY_ERROR * _RAY[:, None] * responses[None, 1:])
    return holds & (rises[1, 0] < rises[0, 0]) & (rises[0, 0] < 0)


def claim_of(
    oracle: Oracle,
    options: Options,
    state: PathState,
    merit: Merit,
    at: Iterate,
    seen: Examination,
    is_conflict: Flag,
) -> Claim:
    dense, answer, origin = merit.oracle, seen.answer, state.origin
    given, floors, limits = dense.given, dense.floors(options.floor), oracle.limits
    bound = select(is_conflict, seen.bound_on_limits, seen.bound)

    def values_at(points: Array, widths: Array | None) -> tuple[Array, Array]:
        return dense.values_at(points, floors if widths is None else widths)

    def tangent_at(widths: Array) -> tuple[PerMeasure, Array]:
        measures, jacobian = dense.tangent(at.point, widths)
        return measures[:given], jacobian[:given]

    strength = merit.penalty.strength[: given - 1]
    return Claim(
        oracle=oracle,
        values_at=values_at,
        tangent_at=tangent_at,
        rows=oracle.reader.source.tracked,
        point=at.point,
        exact=seen.exact[:given],
        heights=jnp.minimum(seen.heights, seen.exact)[:given],
        jacobian=seen.minorant.jacobian[:given],
        widths=at.widths,
        arguments=origin.arguments,
        penalty=Penalty(at.multipliers[: given - 1], strength, limits.is_equality),
        sizes=seen.sizes[:given],
        rounding=seen.rounding[:given] + absolute_tolerances(origin.sizes) / 10,
        reach=jnp.maximum(origin.lengths, jnp.abs(at.point)),
        is_conflict=is_conflict,
        is_smoothed=False,
        objective=answer.values[0],
        gap=answer.values[0] - answer.lower_bound,
        is_proven=answer.proven == answer.lower_bound,
        allowed=answer.tolerances.objective(answer.values[0]),
        height=bound.height,
        residual=bound.residual,
        further=further_moves(bound.direction, at.point - origin.iterate.point),
    )
