"""Newton's iteration: move along a step, plan the next, and decide whether to stop."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._duality.certificate import Certificate
from ..._duality.lagrangian import with_objective
from ..._numbers import Flag, Scalar, epsilon, select
from ..._oracle.curvature.kept import KeptBlock
from ..._oracle.evaluation import Evaluation
from ..._oracle.limits import PerMeasure
from ..._rows.sample import Count
from ..subproblem import InnerResult, Subproblem
from .line_search import NEARLY_ALL, line_search
from .model import ModelStep
from .plan import Plan, nothing_kept, plan_step
from .solvers import AbstractNewton

# The trust radius, in units of each variable's reach: its first value, its growth after
# a full step, its largest cut after a short one, and its ceiling.
_FIRST_RADIUS = 3.0
_RADIUS_GROWTH = 4.0
_RADIUS_CUT = 0.25
_MAX_RADIUS = 1e6
# A sample that cannot give the answer may be unbounded, so its steps stay short.
_PARTIAL_RADIUS = 4.0
# Iterations without progress after which rounding, or an unseen kink, is to blame.
_PATIENCE = 4
# Iterations in one outer step after which products give way to a matrix.
_SLOW = 15
# The most iterations on working rows before all the rows are read again.
_ROUND = 10
# When rounding stops the solve, the model's decrease is trusted to within this factor.
_MODEL_MARGIN = 10.0
# The share of the decrease hidden by damping that is taken to be real.
_UNSEEN_SHARE = 0.1


class _State(NamedTuple):
    at: Evaluation
    first: PerMeasure
    model: ModelStep
    certificate: Certificate
    radius: Scalar
    least_value: Scalar
    least_residual: Scalar
    remaining: Scalar
    idle: Int[Array, ""]  # iterations in a row without progress
    iterations: Int[Array, ""]
    rows_read: Scalar
    converged: Flag
    is_crowded: Flag
    done: Flag
    tries_products: Flag | None
    kept: KeptBlock | None
    is_whole: Flag | bool = True  # whether the next move reads all rows


def minimise(
    subproblem: Subproblem, solver: AbstractNewton, most_iterations: Count | int
) -> InnerResult:
    """The first iteration does not move: it evaluates the start, unless that is known."""
    multipliers, at = subproblem.penalty.multipliers, subproblem.start
    zero, count = jnp.zeros((), at.point.dtype), jnp.int32(0)

    def iterate(state: _State) -> _State:
        state = _move(subproblem, state)
        plan = plan_step(
            subproblem,
            state.at,
            state.model,
            state.radius,
            solver,
            state.tries_products,
            state.iterations,
            state.kept,
        )
        return _decide(subproblem, state, plan, most_iterations)

    state = _State(
        at=at,
        first=at.exact,
        model=ModelStep(jnp.zeros_like(at.point), zero, zero, multipliers, count),
        certificate=Certificate.blank(at),
        radius=jnp.where(subproblem.is_leap, _MAX_RADIUS, zero + _FIRST_RADIUS),
        least_value=zero + jnp.inf,
        least_residual=zero + jnp.inf,
        remaining=zero,
        idle=count,
        iterations=count,
        rows_read=zero,
        converged=jnp.array(False),
        is_crowded=jnp.array(False),
        done=~subproblem.is_wanted,
        tries_products=subproblem.tries_products,
        kept=nothing_kept(subproblem, solver),
    )
    if at.rows is None:
        state = jax.lax.while_loop(lambda state: ~state.done, iterate, state)
    else:
        state = _in_rounds(subproblem, iterate, state)
    stuck = state.idle >= _PATIENCE
    return InnerResult(
        first=state.first,
        last=state.at,
        certificate=state.certificate,
        remaining=jnp.where(stuck, state.remaining, jnp.inf),
        converged=state.converged | stuck,
        iterations=state.iterations,
        rows_read=state.rows_read,
        is_crowded=state.is_crowded,
        tries_products=state.tries_products,
    )


def _in_rounds(
    subproblem: Subproblem, iterate: Callable[[_State], _State], state: _State
) -> _State:
    """Iterate on the working rows, and take the way made as one step on all the rows.

    That step is searched like any other, so a misleading working set costs only passes.
    """

    def advance(states: tuple[_State, _State]) -> tuple[_State, _State]:
        old, anchor = states
        new = iterate(old)
        assert new.at.rows is not None
        step = new.at.point - anchor.at.point
        fall = subproblem.value(new.at) - subproblem.value(anchor.at)
        slope = jnp.minimum(subproblem.gradient(anchor.at) @ step, jnp.minimum(fall, 0))
        back = anchor._replace(
            model=new.model._replace(step=step, slope=slope),
            iterations=new.iterations,
            rows_read=new.rows_read,
            tries_products=new.tries_products,
            is_whole=jnp.array(True),
        )
        is_trusted = (new.at.rows.picks.length > 0) & (new.radius >= old.radius)
        new = new._replace(is_whole=old.is_whole & ~(is_trusted & (new.idle == 0)))
        is_over = new.done | (new.iterations >= anchor.iterations + _ROUND)
        # The next sample's first pass will check the answer to a partial one.
        is_over &= ~(new.converged & subproblem.is_partial)
        return select(~old.is_whole & is_over, back, new), select(old.is_whole, new, anchor)

    state = state._replace(is_whole=jnp.array(True))
    return jax.lax.while_loop(lambda states: ~states[0].done, advance, (state, state))[0]


def _move(subproblem: Subproblem, state: _State) -> _State:
    """Search along the model's step, and adapt the trust radius to the outcome."""
    at, model, is_first = state.at, state.model, state.iterations == 0
    widths = jnp.where(is_first, at.widths, subproblem.widths)
    traits = subproblem.oracle.functions.traits
    # On a bound, a comparison can pick a branch whose slope is not the function's.
    share = NEARLY_ALL if traits.has_unknown else 1
    step = share * model.step

    def try_length(length: Scalar) -> tuple[Scalar, Scalar, Evaluation]:
        point = jnp.where(length > 0, at.point + length * step, at.point)
        new = subproblem.evaluate(point, widths, model.multipliers, at.rows, state.is_whole)
        value, slope = subproblem.value(new), subproblem.gradient(new) @ step
        is_inside = new.is_finite
        if traits.has_edge:
            # Rounding leaves a singular matrix a finite logarithm, but not a mild slope.
            is_inside &= (length < 1) | (slope * epsilon(slope) ** 0.25 <= -model.slope)
        return jnp.where(is_inside, value, jnp.inf), slope, new

    value, noise = subproblem.value(at), subproblem.rounding(at)
    # A smoothing that lies below its kink rises as it narrows, whatever the step.
    rise = with_objective(model.multipliers) @ at.width_slope @ (widths / at.widths - 1)
    length, new, trials = line_search(
        try_length,
        value + jnp.maximum(2 * rise, 0),
        share * model.slope,
        at,
        noise,
        forced=is_first,
        skipped=is_first & subproblem.knows_start,
    )
    value = subproblem.value(new)
    progressed = is_first | (value < state.least_value - noise)
    is_comparable = jnp.all(new.widths == subproblem.widths)
    count = jnp.where(state.is_whole, subproblem.sample.count, 0)
    count = (count + (0 if new.rows is None else new.rows.picks.length)).astype(value.dtype)
    return state._replace(
        at=new,
        first=jnp.where(is_first, new.exact, state.first),
        radius=jnp.where(is_first, state.radius, _next_radius(subproblem, state, length)),
        least_value=jnp.where(
            is_comparable, jnp.minimum(state.least_value, value), jnp.inf
        ),
        idle=jnp.where(progressed, 0, state.idle + 1),
        iterations=state.iterations + 1,
        rows_read=state.rows_read + trials.astype(value.dtype) * count,
    )


def _next_radius(subproblem: Subproblem, state: _State, length: Scalar) -> Scalar:
    model, radius = state.model, state.radius
    size = jnp.sum(jnp.abs(model.step) / subproblem.reach(state.at.point))
    ceiling = jnp.where(
        subproblem.is_final | subproblem.is_leap, _MAX_RADIUS, _PARTIAL_RADIUS
    )
    longer = jnp.minimum(_RADIUS_GROWTH * radius, ceiling)
    shorter = jnp.clip(length * size, _RADIUS_CUT * radius, radius)
    following = jnp.where(length >= NEARLY_ALL, longer, shorter)
    return jnp.where(jnp.isfinite(model.decrease), following, _RADIUS_CUT * radius)


def _decide(
    subproblem: Subproblem, state: _State, plan: Plan, limit: Count | int
) -> _State:
    at, model = state.at, plan.model
    certificate = Certificate.of(
        subproblem.oracle, at, model.multipliers, subproblem.reach(at.point)
    )
    on_target = jnp.all(at.widths == subproblem.widths)
    decrease = model.decrease + _UNSEEN_SHARE * plan.unseen
    is_first = state.iterations == 1
    converged = on_target & subproblem.is_minimised(at, certificate, decrease, is_first)
    idle = jnp.where(plan.residual < state.least_residual / 2, 0, state.idle)
    least_residual = jnp.minimum(plan.residual, state.least_residual)
    remaining = _MODEL_MARGIN * model.decrease + plan.unseen
    is_crowded = subproblem.has_head_start & ~plan.is_sparse
    gives_up = (
        (idle >= _PATIENCE) | (state.iterations >= limit) | subproblem.has_run_away(at)
    )
    if (tries := state.tries_products) is not None:
        tries &= ~plan.is_dear & (idle < _PATIENCE // 2) & (state.iterations < _SLOW)
    return state._replace(
        tries_products=tries,
        kept=plan.kept,
        model=model,
        certificate=certificate,
        least_residual=jnp.where(
            on_target & (idle == 0), least_residual, state.least_residual
        ),
        remaining=jnp.where(idle > 1, jnp.maximum(remaining, state.remaining), remaining),
        idle=idle,
        rows_read=state.rows_read + plan.rows_read,
        converged=converged,
        is_crowded=is_crowded,
        done=converged | (gives_up & on_target) | is_crowded | ~at.is_finite,
    )
