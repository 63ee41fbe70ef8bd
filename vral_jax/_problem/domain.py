"""The product of a problem's sets, acting on one flat vector."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._numbers import Flag, Scalar
from .layout import Layout, spans
from .projections import Vector
from .regions import BoxRegion, Region, Slopes, Space
from .sets import AbstractSet


class Descent(NamedTuple):
    drop: Scalar  # over the domain; infinite if without end
    near_drop: Scalar  # within reach of the point
    free_slope: Vector  # the part of the slope that the domain does not block


class Domain(eqx.Module):
    """The sets, each over its own span of the flat vector."""

    regions: list[Region]
    sizes: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        domain: PyTree,
        x: PyTree,
        region_of: Callable[[AbstractSet, PyTree], Region],
        free: int,
    ) -> "Domain":
        """Fit `domain` to `x`, followed by `free` unconstrained entries."""
        given, tree = jax.tree.flatten(
            domain, is_leaf=lambda node: node is None or isinstance(node, AbstractSet)
        )
        for entry in given:
            if not isinstance(entry, AbstractSet):
                raise ValueError(
                    "domain must be a set such as Box(0, 1), or a pytree of sets; "
                    f"found {entry!r}."
                )
        try:
            parts = tree.flatten_up_to(x)
        except ValueError as error:
            raise ValueError(f"domain does not match the structure of x: {error}") from None
        sizes = [Layout.of(part).size for part in parts]
        fitted = [
            (region_of(entry, part), size)
            for entry, part, size in zip(given, parts, sizes, strict=True)
            if size
        ]
        regions, sizes = zip(*fitted, *([(Space(), free)] if free else []), strict=True)
        return cls(list(regions), sizes)

    def _parts(self) -> Iterator[tuple[Region, slice]]:
        return zip(self.regions, spans(self.sizes), strict=True)

    def _joined(self, fn: Callable[[Region, slice], Array]) -> Array:
        return jnp.concatenate([fn(*part) for part in self._parts()], axis=-1)

    @property
    def rounds(self) -> Bool[np.ndarray, " n"]:
        """The entries that a projection rounds. One onto a box is exact."""
        is_box = [isinstance(region, BoxRegion | Space) for region in self.regions]
        return ~np.repeat(is_box, self.sizes)

    @property
    def is_whole_space(self) -> bool:
        return all(isinstance(region, Space) for region in self.regions)

    def is_empty(self) -> Flag:
        return jnp.any(jnp.stack([region.is_empty() for region in self.regions]))

    def usable(self, metric: Vector) -> Vector:
        return self._joined(lambda region, span: region.usable(metric[span]))

    def project(self, v: Vector, metric: Vector | None = None) -> Vector:
        """The nearest point, in a metric that has been through `usable`."""
        weights = jnp.ones_like(v) if metric is None else metric
        return self._joined(lambda region, span: region.project(v[span], weights[span]))

    def project_again(self, v: Vector, metric: Vector, nearest: Vector) -> Vector:
        return self._joined(
            lambda region, span: region.project_again(v[span], metric[span], nearest[span])
        )

    def restore(self, v: Vector) -> Vector:
        return self._joined(lambda region, span: region.restore(v[span]))

    def inward(self, v: Vector) -> Vector:
        return self._joined(lambda region, span: region.inward(v[span]))

    def along(self, slopes: Slopes, x: Vector) -> Slopes:
        """`slopes` without their part across a simplex, which would swamp the rest."""
        return self._joined(lambda region, span: region.along(slopes[:, span], x[span]))

    def support(self, direction: Vector) -> Scalar:
        return sum(region.support(direction[span]) for region, span in self._parts())  # pyright: ignore

    def descent(self, x: Vector, slope: Vector, reach: Vector) -> Descent:
        """Bounds on how far a linear function can fall from `x` within the domain.

        The first holds over the whole domain, and may be infinite. The second holds
        within `reach` of `x`: it splits the slope into a normal of the domain, along
        which little is to be gained, and a rest, which counts over the whole reach.
        """
        tiny = jnp.finfo(x.dtype).tiny ** 0.5
        metric = self.usable(jnp.maximum(jnp.abs(slope) @ reach, tiny) / reach**2)
        target = x - slope / metric
        nearest = self.project(target, metric)
        normal = metric * (target - nearest)
        near = jnp.abs(slope + normal) * reach + normal * (nearest - x)
        whole = [slope[p] @ x[p] + s.support(-slope[p]) for s, p in self._parts()]
        whole = jnp.maximum(jnp.stack(whole), 0)
        near = jnp.stack([jnp.abs(jnp.sum(near[p])) for _, p in self._parts()])
        return Descent(jnp.sum(whole), jnp.sum(jnp.minimum(whole, near)), slope + normal)


class Inset(Domain):
    """A domain that is drawn towards a point inside it by a `share` of the way."""

    centre: Vector
    share: Scalar

    def project(self, v: Vector, metric: Vector | None = None) -> Vector:
        outward = (v - self.share * self.centre) / (1 - self.share)
        nearest = super().project(outward, metric)
        return nearest + self.share * (self.centre - nearest)
