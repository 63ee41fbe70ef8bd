"""The product of a problem's sets, acting on one flat vector."""

from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._numbers import Flag, Scalar
from .layout import Layout, spans
from .projections import Vector
from .regions import Region, Space
from .sets import AbstractSet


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

    def support(self, direction: Vector) -> Scalar:
        return sum(region.support(direction[span]) for region, span in self._parts())  # pyright: ignore
