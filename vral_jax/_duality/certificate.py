"""How far a point can be from optimal and feasible, and how far it may be."""

import equinox as eqx
import jax.numpy as jnp

from .._numbers import Scalar, epsilon
from .._oracle.evaluation import Evaluation
from .._oracle.oracle import Oracle, PerMeasure
from .._problem.projections import Vector
from .._smoothing.interpreter import PerSite
from .lagrangian import PerConstraint, with_objective

# An estimated gap looks for better points this many times further than the point's size.
HORIZON = 1e3
# A violation lowers the objective by multiplier × violation. The margin allows for
# multipliers that are still too small.
UNDERSHOOT_MARGIN = 3.0
# A limit of 0 is judged against this share of its constraint's own size.
_ZERO_LIMIT_SHARE = 1e-2
# With a sampler, values below this share of their own size count as 0.
_SAMPLED_ZERO = 1e-2
# With a sampler, solving the sample may use this share of the tolerance.
_IN_SAMPLE_SHARE = 0.1


class Tolerances(eqx.Module):
    """The errors that `solved` allows, in the user's units."""

    rtol: Scalar
    objective_floor: Scalar
    sizes: PerMeasure  # of the terms that make up each measure
    constraints: PerConstraint

    @classmethod
    def at(
        cls, oracle: Oracle, rtol: Scalar, size: PerMeasure, wide: PerMeasure
    ) -> "Tolerances":
        """`size` and `wide` are the measures' `own_sizes` at the point."""
        zero = epsilon(size) ** (1 / 3) if oracle.is_exact else _SAMPLED_ZERO
        share = _ZERO_LIMIT_SHARE if oracle.is_exact else 1.0
        tiny = jnp.finfo(size.dtype).tiny ** 0.75
        limit = jnp.abs(oracle.limits)
        scale = jnp.where(limit > zero * size, limit, share * size + zero * wide)
        return cls(rtol, rtol * zero * wide[0] + tiny, size, rtol * scale[1:] + tiny)

    def objective(self, value: Scalar) -> Scalar:
        """Relative to the optimum, unless the value cannot be told from 0."""
        relative = self.rtol / (1 + self.rtol) * jnp.abs(value)
        return jnp.where(
            jnp.abs(value) > self.objective_floor, relative, self.objective_floor
        )

    def in_sample(self, oracle: Oracle) -> "Tolerances":
        """The part that is left for the error on the sample itself."""
        share = 1.0 if oracle.is_exact else _IN_SAMPLE_SHARE
        scaled = (share * self.rtol, self.objective_floor, self.sizes)
        return Tolerances(*scaled, share * self.constraints)


class Bound(eqx.Module):
    """The minimum over the domain of a plane that supports a weighted sum of measures."""

    height: Scalar  # of the plane at the point, less an allowance for rounding
    drop: Scalar  # how far the plane falls over the domain; infinite if without end
    near_drop: Scalar  # the same within reach of the point
    free_slope: Vector  # the part of its slope that the domain does not block

    @classmethod
    def of(
        cls, oracle: Oracle, at: Evaluation, weights: PerMeasure, reach: Vector
    ) -> "Bound":
        height = weights @ at.lower - jnp.abs(weights) @ (at.rounding + at.doubt)
        return cls(
            height, *oracle.domain.descent(at.point, weights @ at.lower_jacobian, reach)
        )


class Certificate(eqx.Module):
    """Weak duality at one point: no feasible point is below the Lagrangian's `bound`."""

    objective: Scalar
    violation: PerConstraint
    multipliers: PerConstraint
    bound: Bound
    fixed_gap: Scalar  # the part of the gap that would be left at the exact minimiser
    smoothing_error: PerSite  # what each kink's band adds to the gap

    @classmethod
    def of(
        cls, oracle: Oracle, at: Evaluation, multipliers: PerConstraint, reach: Vector
    ) -> "Certificate":
        weights, g = with_objective(multipliers), at.exact[1:]
        tangent = at.value - jnp.sum(at.width_slope, axis=1)
        margin = at.rounding + at.doubt
        return cls(
            objective=at.exact[0],
            violation=oracle.violations(g),
            multipliers=multipliers,
            bound=Bound.of(oracle, at, weights, reach),
            fixed_gap=at.exact[0] - weights @ tangent + jnp.abs(weights) @ margin,
            smoothing_error=jnp.abs(weights @ at.width_slope) + jnp.abs(weights) @ at.doubt,
        )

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
        """The worst error as a multiple of its tolerance, so at most 1 when solved."""
        objective = jnp.maximum(gap, UNDERSHOOT_MARGIN * self.undershoot)
        worst = jnp.max(self.violation / tolerances.constraints, initial=0)
        return jnp.maximum(objective / tolerances.objective(self.objective), worst)
