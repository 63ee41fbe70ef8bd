"""A set of the user's own, traced afresh for each solve as a function is."""

import jax.numpy as jnp
from jaxtyping import PyTree

from .._numbers import FLOAT, Scalar, cast_floats
from .._precision.scope import Caller
from .._problem.layout import Layout
from .._problem.projections import Vector
from .._problem.regions import Region
from .._problem.sets import AbstractSet, built_in_region
from .._smoothing.tracing import Traced, trace


class _UserRegion(Region):
    """Adapts a user's set, which knows only the Euclidean metric."""

    nearest: Traced
    largest: Traced
    layout: Layout

    @classmethod
    def of(cls, given: AbstractSet, x: PyTree, caller: Caller) -> "_UserRegion":
        def project(x: PyTree, given: AbstractSet) -> PyTree:
            return given.project(x)

        def support(direction: PyTree, given: AbstractSet) -> Scalar:
            return jnp.asarray(given.support(direction))

        given = cast_floats(given, FLOAT)
        nearest, largest = (
            trace(fn, x, given, caller=caller, is_exact=True).given(given)
            for fn in (project, support)
        )
        if Layout.of(nearest.result) != Layout.of(x):
            raise ValueError(
                f"{type(given).__name__}.project must return the structure and "
                "shapes that it is given."
            )
        return cls(nearest, largest, Layout.of(x))

    def project(self, v: Vector, metric: Vector) -> Vector:
        return self.layout.flatten(self.nearest(self.layout.unflatten(v))[0]).astype(FLOAT)

    def support(self, direction: Vector) -> Scalar:
        return self.largest(self.layout.unflatten(direction))[0].astype(FLOAT)

    def usable(self, metric: Vector) -> Vector:
        return jnp.full_like(metric, jnp.exp(jnp.mean(jnp.log(metric))))


def region_of(given: AbstractSet, x: PyTree, caller: Caller) -> Region:
    """The set with its numbers laid out for the flattened `x`."""
    return built_in_region(given, x) or _UserRegion.of(given, x, caller)
