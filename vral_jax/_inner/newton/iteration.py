"""Damped Newton steps on the smoothed augmented Lagrangian."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._duality.certificate import Certificate
from ..._duality.lagrangian import with_objective
from ..._numbers import Flag, Scalar, check_count, epsilon
from ..._oracle.curvature import Products, hessian_at
from ..._oracle.evaluation import Evaluation
from ..._oracle.oracle import PerMeasure
from ..._oracle.shared import HeldKinks
from ..._problem.projections import Vector
from ..._smoothing.interpreter import PerSite
from ..subproblem import InnerResult, Subproblem
from .kinks import KinkModel
from .line_search import NEARLY_ALL, line_search
from .model import JITTER, Hessian, ModelStep, minimise_model

# The trust radius, in units of each variable's reach: its first value, its growth after
# a full step, its largest cut after a short one, and its ceiling.
_FIRST_RADIUS = 3.0
_RADIUS_GROWTH = 4.0
_RADIUS_CUT = 0.25
_MAX_RADIUS = 1e6
# A sample that cannot give the answer may be unbounded, and deserves only a few steps.
_PARTIAL_RADIUS = 4.0
_PARTIAL_ITERATIONS = 10
# Iterations without progress after which rounding, or an unseen kink, is to blame.
_PATIENCE = 4
# The Hessian weighs a constraint by at least this share of its multiplier, so that a
# step which leaves the limit slack does not make the next one blind to it.
_LEAST_WEIGHT = 0.5
# When rounding stops the solve, the model's decrease is trusted to within this factor.
_MODEL_MARGIN = 10.0
# The share of the decrease hidden by damping that is taken to be real.
_UNSEEN_SHARE = 0.1


class _State(NamedTuple):
    at: Evaluation
    first: PerMeasure
    model: ModelStep
    radius: Scalar
    least_value: Scalar
    least_residual: Scalar
    remaining: Scalar
    idle: Int[Array, ""]  # iterations in a row without progress
    iterations: Int[Array, ""]
    rows_read: Scalar
    forced: Flag  # take the next step without a search
    converged: Flag
    done: Flag


class AbstractNewton(eqx.Module):
    """The iteration that the dense and the matrix-free solver share."""

    max_iterations: int = eqx.field(static=True, default=60)

    def __check_init__(self) -> None:
        check_count(self.max_iterations, "max_iterations")

    @abc.abstractmethod
    def _hessian(
        self, products: Products, reach: Vector, width_change: PerSite
    ) -> tuple[Hessian, Vector]:
        """The Hessian, and the gradient's change when the widths move by `width_change`."""

    def _divide(
        self, products: Products, kinks: HeldKinks, widths: PerSite, radius: Scalar
    ) -> tuple[Products, HeldKinks]:
        """The model's quadratic part, and the shared kinks that it keeps whole."""
        return products, kinks

    def _minimise(self, subproblem: Subproblem) -> InnerResult:
        multipliers, at = subproblem.penalty.multipliers, subproblem.start
        start = at.point
        zero, count = jnp.zeros((), start.dtype), jnp.int32(0)
        state = _State(
            at=at,
            first=at.exact,
            model=ModelStep(jnp.zeros_like(start), zero, zero, multipliers, count),
            radius=zero + _FIRST_RADIUS,
            least_residual=zero + jnp.inf,
            least_value=zero + jnp.inf,
            remaining=zero,
            idle=count,
            iterations=count,
            rows_read=zero,
            forced=jnp.array(True),
            converged=jnp.array(False),
            done=~subproblem.is_wanted,
        )
        state = jax.lax.while_loop(
            lambda s: ~s.done,
            lambda s: self._plan(subproblem, _move(subproblem, s)),
            state,
        )
        stuck = state.idle >= _PATIENCE
        return InnerResult(
            first=state.first,
            last=state.at,
            multipliers=state.model.multipliers,
            remaining=jnp.where(stuck, state.remaining, jnp.inf),
            converged=state.converged | stuck,
            iterations=state.iterations,
            rows_read=state.rows_read,
        )

    def _plan(self, subproblem: Subproblem, state: _State) -> _State:
        """Minimise the model at the current point, and decide whether to stop.

        Just after the widths shrink, the point was evaluated at the old ones, where the
        rows that matter are still inside their bands. The model then follows the path
        of minimisers to the new widths.
        """
        oracle, at, penalty = subproblem.oracle, state.at, subproblem.penalty
        reach = subproblem.reach(at.point)
        width_change = subproblem.widths - at.widths
        on_target = jnp.all(width_change == 0)

        # The model's multipliers are steadier than the penalty's slope, which is ρ times
        # the last step's error.
        estimate = state.model.multipliers
        least = jnp.where(
            penalty.is_equality, -jnp.inf, _LEAST_WEIGHT * penalty.multipliers
        )
        weights = with_objective(jnp.maximum(estimate, least))
        products, curved, held = hessian_at(
            oracle, subproblem.sample, at, weights, holds_kinks=True
        )
        assert held is not None
        products, held = self._divide(products, held, at.widths, state.radius)
        kinks = KinkModel.of(held, at.widths, subproblem.widths)
        hessian, drift = self._hessian(products, reach, width_change)
        slopes = oracle.domain.along(at.jacobian, at.point)
        gradient, jacobian = slopes[0] + drift, slopes[1:]
        constraints = at.value[1:] + at.width_slope[1:] @ (width_change / at.widths)
        slope = gradient + penalty.slope(constraints) @ jacobian
        slope += held.pull_back(kinks.force(0))
        residual = oracle.domain.descent(at.point, slope, reach).near_drop

        # Damping in proportion to the residual lets a step with no curvature go about
        # one radius, and fades as the solve converges.
        size = jnp.abs(slope) @ reach + jnp.finfo(slope.dtype).tiny ** 0.25
        least = epsilon(slope) * size
        damping = jnp.maximum(residual, least) / (state.radius * reach**2)
        model = minimise_model(
            oracle.domain,
            penalty,
            at.point,
            gradient,
            constraints,
            jacobian,
            hessian,
            kinks,
            damping,
            estimate,
            # A softer metric would project points so distant that they have no digits left.
            least_metric=epsilon(slope) ** 0.25
            * jnp.max(jnp.abs(slope) * reach)
            / reach**2,
        )
        # Beside a stiff penalty, what guards against rounding damps the step as well.
        stiff = jnp.abs(hessian.diagonal) + penalty.curvature(constraints) @ jacobian**2
        damping += JITTER * epsilon(slope) * stiff
        unseen = jnp.minimum((damping * reach) @ jnp.abs(model.step), residual)
        unseen = jnp.where(
            jnp.any(model.step != 0) | (model.decrease > 0), unseen, residual
        )

        certificate = Certificate.of(oracle, at, model.multipliers, reach)
        converged = on_target & subproblem.is_minimised(
            at, certificate, model.decrease + _UNSEEN_SHARE * unseen
        )
        idle = jnp.where(residual < state.least_residual / 2, 0, state.idle)
        remaining = _MODEL_MARGIN * model.decrease + unseen
        limit = jnp.where(subproblem.is_final, self.max_iterations, _PARTIAL_ITERATIONS)
        gives_up = (
            (idle >= _PATIENCE) | (state.iterations >= limit) | subproblem.has_run_away(at)
        )
        return state._replace(
            model=model,
            least_residual=jnp.where(
                on_target & (idle == 0),
                jnp.minimum(residual, state.least_residual),
                state.least_residual,
            ),
            remaining=jnp.where(
                idle > 1, jnp.maximum(remaining, state.remaining), remaining
            ),
            idle=idle,
            rows_read=state.rows_read + curved.astype(slope.dtype) * self._readings(model),
            converged=converged,
            done=converged
            | (gives_up & on_target)
            | ~at.is_finite
            | (state.iterations > limit + 2),
        )

    @abc.abstractmethod
    def _readings(self, model: ModelStep) -> Scalar | float:
        """How many times one iteration reads the curved rows."""


def _move(subproblem: Subproblem, state: _State) -> _State:
    """Search along the model's step, and adapt the trust radius to the outcome."""
    at, model = state.at, state.model
    is_first = state.iterations == 0
    widths = jnp.where(is_first, at.widths, subproblem.widths)
    # On a bound, a comparison can pick a branch whose slope is not the function's.
    share = NEARLY_ALL if subproblem.oracle.has_unknown else 1
    step = jnp.where(state.forced, 0, share * model.step)

    def try_length(length: Scalar) -> tuple[Scalar, Scalar, Evaluation]:
        new = subproblem.evaluate(at.point + length * step, widths, model.multipliers)
        value, slope = subproblem.value(new), subproblem.gradient(new) @ step
        return jnp.where(new.is_finite, value, jnp.inf), slope, new

    value, noise = subproblem.value(at), subproblem.rounding(at)
    # A smoothing that lies below its kink rises as it narrows, whatever the step.
    rise = with_objective(model.multipliers) @ at.width_slope @ (widths / at.widths - 1)
    value += jnp.maximum(2 * rise, 0)
    skipped = is_first & subproblem.knows_start
    search = line_search(
        try_length,
        value,
        share * model.slope,
        at,
        noise,
        forced=state.forced,
        skipped=skipped,
    )
    new = search.result

    size = jnp.sum(jnp.abs(step) / subproblem.reach(at.point))
    shorter = jnp.clip(search.length * size, _RADIUS_CUT * state.radius, state.radius)
    ceiling = jnp.where(subproblem.is_final, _MAX_RADIUS, _PARTIAL_RADIUS)
    shorter = jnp.where(jnp.isinf(model.decrease), _RADIUS_CUT * state.radius, shorter)
    radius = jnp.where(
        (search.length == 1) & jnp.isfinite(model.decrease),
        jnp.minimum(_RADIUS_GROWTH * state.radius, ceiling),
        shorter,
    )
    progressed = state.forced | (subproblem.value(new) < state.least_value - noise)
    count = subproblem.sample.count.astype(value.dtype)
    return state._replace(
        at=new,
        least_value=jnp.where(
            jnp.any(new.widths != subproblem.widths),
            jnp.inf,
            jnp.minimum(state.least_value, subproblem.value(new)),
        ),
        first=jnp.where(is_first, new.exact, state.first),
        radius=jnp.where(state.forced, state.radius, radius).astype(value.dtype),
        idle=jnp.where(progressed, 0, state.idle + 1),
        iterations=state.iterations + 1,
        rows_read=state.rows_read + search.trials.astype(value.dtype) * count,
        # If the step to new widths failed, evaluate the same point at them instead.
        forced=jnp.any(new.widths != widths),
    )
