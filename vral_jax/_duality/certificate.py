"""How far a point can be from optimal and feasible."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._numbers import FLOAT, Scalar
from .._oracle.evaluation import Evaluation
from .._oracle.limits import PerConstraint
from .._oracle.oracle import Oracle
from .._problem.projections import Vector
from .._smoothing.interpreter import PerSite
from .lagrangian import with_objective
from .tolerances import Tolerances

# An estimated gap looks for better points this many times further than the point's size.
HORIZON = 1e3
# A violation lowers the objective by multiplier × violation. The margin allows for
# multipliers that are still too small.
UNDERSHOOT_MARGIN = 3.0


class Bound(NamedTuple):
    """The minimum over the domain of a plane that supports a weighted sum of measures."""

    height: Scalar  # of the plane at the point, less an allowance for rounding
    drop: Scalar  # how far the plane falls over the domain; infinite if without end
    near_drop: Scalar  # the same within reach of the point
    free_slope: Vector  # the part of its slope that the domain does not block


class Certificate(eqx.Module):
    """Weak duality at one point: no feasible point is below the Lagrangian's `bound`."""

    objective: Scalar
    violation: PerConstraint
    multipliers: PerConstraint
    bounds: Bound  # stacked: that of the Lagrangian, then that of the constraints alone
    fixed_gap: Scalar  # the part of the gap that would be left at the exact minimiser
    smoothing_error: PerSite  # what each kink's band adds to the gap

    @classmethod
    def of(
        cls, oracle: Oracle, at: Evaluation, multipliers: PerConstraint, reach: Vector
    ) -> "Certificate":
        margin = at.rounding + at.doubt

        def bound(objective_weight: Scalar) -> Bound:
            weights = with_objective(multipliers, objective_weight)
            descent = oracle.domain.descent(at.point, weights @ at.lower_jacobian, reach)
            return Bound(weights @ at.lower - jnp.abs(weights) @ margin, *descent)

        weights = with_objective(multipliers)
        tangent = at.value - jnp.sum(at.width_slope, axis=1)
        return cls(
            objective=at.exact[0],
            violation=oracle.limits.violations(at.exact[1:]),
            multipliers=multipliers,
            bounds=jax.vmap(bound)(jnp.array([1, 0], FLOAT)),
            fixed_gap=at.exact[0] - weights @ tangent + jnp.abs(weights) @ margin,
            smoothing_error=jnp.abs(weights @ at.width_slope) + jnp.abs(weights) @ at.doubt,
        )

    @classmethod
    def blank(cls, at: Evaluation) -> "Certificate":
        zero, none = jnp.zeros((), at.point.dtype), jnp.zeros_like(at.exact[1:])
        pair = jnp.zeros(2, zero.dtype)
        bounds = Bound(pair, pair, pair, jnp.zeros((2, at.point.size), zero.dtype))
        return cls(zero, none, none, bounds, zero, jnp.zeros_like(at.widths))

    @property
    def bound(self) -> Bound:
        return Bound(*(part[0] for part in self.bounds))

    @property
    def conflict(self) -> Bound:
        return Bound(*(part[1] for part in self.bounds))

    @property
    def slack(self) -> Scalar:
        """The part of the gap that is due to smoothing and to complementarity."""
        return self.objective - self.bound.height

    @property
    def proven_gap(self) -> Scalar:
        return self.slack + self.bound.drop

    def estimated_gap(self, remaining: Scalar | float = jnp.inf) -> Scalar:
        """`remaining` is an inner solver's own estimate of the decrease that is left."""
        return jnp.minimum(
            jnp.maximum(self.slack, 0) + HORIZON * self.bound.near_drop,
            jnp.maximum(self.fixed_gap, 0) + remaining,
        )

    @property
    def undershoot(self) -> Scalar:
        """How far the violations may have taken the objective below the optimum."""
        return jnp.abs(self.multipliers) @ self.violation

    def error(self, gap: Scalar, tolerances: Tolerances) -> Scalar:
        """`Tolerances.error`, for an objective that may be off on either side."""
        gap = jnp.maximum(gap, UNDERSHOOT_MARGIN * self.undershoot)
        return tolerances.error(self.objective, gap, self.violation)
