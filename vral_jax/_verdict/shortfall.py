"""What keeps a step from being the last, and whether that is still shrinking."""

from typing import NamedTuple

import jax.numpy as jnp

from .._duality.certificate import UNDERSHOOT_MARGIN
from .._duality.lagrangian import with_objective
from .._numbers import Flag, Scalar, ratio
from .._oracle.limits import PerConstraint, PerMeasure
from .._smoothing.interpreter import PerSite
from .evidence import ROUNDING_FLOOR, Evidence, Streak
from .infeasibility import Conflict

# Outer steps without progress after which the solve has stalled. A step after which
# the schedule has nothing left to tighten counts several times.
_PATIENCE = 24
_SETTLED_WEIGHT = 4
# Errors that keep less than this share from one step to the next are falling.
_FALLING = 2 / 3


class Shortfall(NamedTuple):
    """Errors as multiples of their tolerance."""

    smoothing: PerSite
    constraints: PerConstraint
    multipliers: Scalar  # what the residuals cost the objective, if bands may wait for it

    @property
    def total(self) -> Scalar:
        return jnp.sum(self.smoothing) + jnp.max(self.constraints, initial=0)


class Patience(NamedTuple):
    idle: Streak
    error_to_beat: Scalar
    shortfall: Scalar  # the last step's
    allowed: PerMeasure  # the least tolerances so far

    @classmethod
    def full(cls, like: PerMeasure) -> "Patience":
        infinity = jnp.full((), jnp.inf, like.dtype)
        return cls(jnp.int32(0), infinity, infinity, jnp.full_like(like, jnp.inf))

    @property
    def is_spent(self) -> Flag:
        return self.idle >= _PATIENCE

    @property
    def is_tried(self) -> Flag:
        return self.idle >= _PATIENCE // 2

    def after(self, evidence: Evidence, error: Scalar, shortfall: Shortfall) -> "Patience":
        is_enough = evidence.sampling.is_enough
        advancing = ~is_enough | evidence.is_early | (error < self.error_to_beat)
        advancing |= evidence.subproblem.has_run_away(evidence.at)
        # On the way to a point where all terms are 0, tolerances fall as fast as errors.
        allowed = jnp.append(evidence.allowed, evidence.tolerances.constraints)
        advancing |= jnp.any(allowed < _FALLING * self.allowed)
        # The gap may show no progress until the last step, while its parts fall steadily.
        is_falling = shortfall.total < _FALLING * self.shortfall
        is_stuck = (shortfall.total <= 1) | ~evidence.result.converged
        idle = self.idle + jnp.where(is_stuck, _SETTLED_WEIGHT, jnp.where(is_falling, 0, 1))
        return Patience(
            jnp.where(advancing, 0, idle).astype(self.idle.dtype),
            jnp.where(advancing & is_enough, error / 2, self.error_to_beat),
            shortfall.total,
            jnp.where(advancing, jnp.minimum(allowed, self.allowed), self.allowed),
        )


def measure_shortfall(evidence: Evidence, conflict: Conflict) -> Shortfall:
    at, subproblem = evidence.at, evidence.subproblem
    # Smoothing can make a feasible problem infeasible, which no penalty would mend.
    residual = subproblem.penalty.residual(at.value[1:])
    bias = jnp.where(residual > 0, jnp.sum(jnp.abs(at.width_slope[1:]), axis=1), 0)
    residual = jnp.maximum(jnp.abs(residual) - bias - at.rounding[1:], 0)
    prices = evidence.certificate.multipliers, subproblem.penalty.multipliers
    errors, cost = _cost(evidence, residual, jnp.maximum(*map(jnp.abs, prices)))
    if subproblem.floor is not None:
        return Shortfall(
            subproblem.too_wide.astype(cost.dtype), errors, jnp.zeros_like(at.exact[0])
        )
    waiting = jnp.where(conflict.steady > 0, 0, jnp.sum(cost))
    return Shortfall(_smoothing_error(evidence, conflict), errors, waiting)


def _cost(
    evidence: Evidence, excess: PerConstraint, prices: PerConstraint
) -> tuple[PerConstraint, PerConstraint]:
    """The error that an `excess` makes, and the part of that which is the objective's."""
    cost = prices * excess / evidence.allowed
    own = excess / evidence.tolerances.constraints
    return jnp.maximum(own, UNDERSHOOT_MARGIN * cost), cost


def _smoothing_error(evidence: Evidence, conflict: Conflict) -> PerSite:
    at, certificate = evidence.at, evidence.certificate
    rounding = with_objective(jnp.abs(certificate.multipliers)) @ at.rounding
    allowed = jnp.maximum(evidence.allowed, conflict.allowance)
    allowed = jnp.maximum(allowed, ROUNDING_FLOOR * rounding)
    # A band is also too wide if it alone can explain a violation.
    bias = jnp.abs(at.width_slope[1:])
    violation = jnp.maximum(certificate.violation - at.rounding[1:], 0)
    explained = jnp.where(violation <= jnp.sum(bias, axis=1), violation, 0)
    error = _cost(evidence, explained, jnp.abs(certificate.multipliers))[0]
    blame = ratio(error, jnp.sum(bias, axis=1))
    blame = jnp.max(blame[:, None] * bias, axis=0, initial=0)
    return jnp.maximum(certificate.smoothing_error / allowed, blame)
