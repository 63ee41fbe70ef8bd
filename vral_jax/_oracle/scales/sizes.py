"""The scales of a problem, which grow with a point that outgrows them."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._numbers import Scalar
from ..._problem.projections import Vector
from ..._smoothing.interpreter import PerKink, PerSite
from ..limits import PerMeasure

# Scales are revised once the point is this many times larger than they are.
OUTGROWN = 10.0


class Scales(eqx.Module):
    """Moving a variable by its scale changes some measure by about its own size."""

    variable: Vector
    measure: PerMeasure  # the change when all the variables move
    kink: PerSite  # the mean size of a site's arguments,
    profile: PerKink  # and the size of each as a multiple of that
    grown: Scalar  # the factor on all these since they were measured

    def growth(self, point: Vector) -> Scalar:
        """How far `point` has outgrown the scales, as it does after a tiny start."""
        return jnp.maximum(jnp.max(jnp.abs(point) / self.variable) / OUTGROWN, 1)

    def reach(self, point: Vector) -> Vector:
        """How far each variable may plausibly move from `point`."""
        return self.variable * self.growth(point) + jnp.abs(point)

    def grown_to(self, point: Vector) -> "Scales":
        return self._times(self.growth(point))

    def as_measured(self) -> "Scales":
        return self._times(1 / self.grown)

    def _times(self, growth: Scalar) -> "Scales":
        grown = jax.tree.map(lambda size: growth * size, self)
        return dataclasses.replace(grown, profile=self.profile)
