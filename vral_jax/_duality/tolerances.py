"""How far a point may be from optimal and feasible."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp

from .._numbers import Number, Scalar, epsilon, is_rounding
from .._oracle.evaluation import Evaluation
from .._oracle.limits import PerConstraint, PerMeasure
from .._oracle.oracle import Oracle
from .._oracle.pilot import own_sizes
from .._oracle.scales.sizes import Scales
from .._problem.projections import Vector

# A limit of 0 is judged against this share of its constraint's own size.
_ZERO_LIMIT_SHARE = 1e-2
# With a sampler, values below this share of their own size count as 0.
_SAMPLED_ZERO = 1e-2
# With a sampler, solving the sample may use this share of the tolerance.
_IN_SAMPLE_SHARE = 0.1
# A size above 1 is at most this many times the magnitude at the point itself.
_MOST_SIZE = 100.0
# An objective within this many of its own rounding errors cannot be told from 0.
_BLURRED = 4
# A measure has faded away below this share of its scale, and of 1 in the user's units.
_FADED = 1e-12


class Tolerances(eqx.Module):
    """The errors that `solved` allows, in the user's units."""

    rtol: Scalar
    objective_floor: Scalar
    sizes: PerMeasure  # of the terms that make up each measure
    constraints: PerConstraint

    @classmethod
    def at(
        cls,
        oracle: Oracle,
        rtol: Scalar,
        size: PerMeasure,
        wide: PerMeasure,
        rounding: Number = 0.0,
    ) -> "Tolerances":
        """`size` and `wide` are the measures' `own_sizes` at the point, and `rounding` is
        the objective's."""
        zero = epsilon(size) ** (1 / 3) if oracle.reader.is_exact else _SAMPLED_ZERO
        share = _ZERO_LIMIT_SHARE if oracle.reader.is_exact else 1.0
        tiny = jnp.finfo(size.dtype).tiny ** 0.75
        # `wide` dates from the start, where a steep term may have dwarfed the optimum. So
        # it lets no value count as 0 that is above `rtol` in the user's own units.
        naught = jnp.minimum(zero * wide, jnp.maximum(zero * size, 1))
        limit = jnp.abs(oracle.limits.value)
        scale = jnp.where(limit > zero * size, limit, share * size + naught)
        floor = jnp.maximum(rtol * naught[0] + tiny, _BLURRED * rounding)
        return cls(rtol, floor, size, rtol * scale[1:] + tiny)

    def objective(self, value: Scalar) -> Scalar:
        """Relative to the optimum, unless the value cannot be told from 0."""
        relative = self.rtol / (1 + self.rtol) * jnp.abs(value)
        return jnp.where(
            jnp.abs(value) > self.objective_floor, relative, self.objective_floor
        )

    def error(self, objective: Scalar, gap: Scalar, violations: PerConstraint) -> Scalar:
        """The worst error as a multiple of its tolerance, so at most 1 when solved."""
        worst = jnp.max(jnp.maximum(violations, 0) / self.constraints, initial=0)
        return jnp.maximum(gap / self.objective(objective), worst)

    def with_floor_below(self, most: Scalar) -> "Tolerances":
        return dataclasses.replace(
            self, objective_floor=jnp.minimum(self.objective_floor, most)
        )

    def times(self, factor: Scalar) -> "Tolerances":
        rtol, floor = factor * self.rtol, factor * self.objective_floor
        return Tolerances(rtol, floor, self.sizes, factor * self.constraints)

    def in_sample(self, oracle: Oracle) -> "Tolerances":
        """The part that is left for the error on the sample itself."""
        share = 1.0 if oracle.reader.is_exact else _IN_SAMPLE_SHARE
        scaled = (share * self.rtol, self.objective_floor, self.sizes)
        return Tolerances(*scaled, share * self.constraints)


def sizes_at(
    oracle: Oracle, at: Evaluation, scales: Scales, start: Vector
) -> tuple[PerMeasure, PerMeasure]:
    """`own_sizes`, mended by what a whole pass and the scales show."""
    # One variable's growth is no reason to judge the others more loosely.
    scales = scales.as_measured()
    size, wide = own_sizes(oracle, at.point, scales.variable, start)
    # Sizes come from secants, which an exponential nearby can inflate without limit.
    size = jnp.minimum(size, jnp.maximum(_MOST_SIZE * at.magnitude, 1))
    # A function that is 0 all around the point, and on every row, has no size there.
    is_void = (wide == size) & is_rounding(size, scales.measure)
    is_void &= at.deviation <= jnp.abs(at.exact) / 100
    # Nor has one that only tends to 0, as the logistic loss does on separable rows.
    least = _FADED * jnp.minimum(scales.measure, 1)
    is_void |= jnp.maximum(wide, at.magnitude) <= least
    return size, jnp.where(is_void, scales.measure, wide)
