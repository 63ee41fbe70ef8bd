"""The product of a problem's sets, acting on one flat vector."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._numbers import Flag, Scalar, cast_floats
from .projections import Vector
from .sets import AbstractSet, BuiltInSet, Reals, Slopes


class Descent(NamedTuple):
    drop: Scalar  # over the domain; infinite if without end
    near_drop: Scalar  # within reach of the point
    free_slope: Vector  # the part of the slope that the domain does not block


class Layout(eqx.Module):
    """The structure of a pytree of arrays, to and from a flat vector."""

    tree: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, x: PyTree) -> "Layout":
        leaves, tree = jax.tree.flatten(x)
        return cls(tree, tuple(jnp.shape(leaf) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def flatten(self, x: PyTree) -> Vector:
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(x)])

    def unflatten(self, flat: Vector) -> PyTree:
        """Rebuild the pytree from the leading entries of `flat`."""
        parts = spans(map(math.prod, self.shapes))
        leaves = [flat[p].reshape(s) for p, s in zip(parts, self.shapes, strict=True)]
        return jax.tree.unflatten(self.tree, leaves)


def spans(sizes: Any) -> Iterator[slice]:
    """Consecutive slices of the given sizes."""
    start = 0
    for size in sizes:
        yield slice(start, start + size)
        start += size


class _UserSet(BuiltInSet):
    """Adapts a user's set, which knows only the Euclidean metric."""

    given: AbstractSet
    layout: Layout

    def _project(self, v: Vector, metric: Vector) -> Vector:
        nearest = self.given.project(self.layout.unflatten(v))
        if Layout.of(nearest) != self.layout:
            raise ValueError(
                f"{type(self.given).__name__}.project must return the structure and "
                "shapes that it is given."
            )
        return self.layout.flatten(nearest).astype(v.dtype)

    def _support(self, direction: Vector) -> Scalar:
        value = self.given.support(self.layout.unflatten(direction))
        return jnp.asarray(value, direction.dtype)


class Domain(eqx.Module):
    """The sets, each over its own span of the flat vector."""

    sets: list[BuiltInSet]
    sizes: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, domain: PyTree, x: PyTree, dtype: Any, free: int) -> "Domain":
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
        sets, sizes = [], []
        for entry, part in zip(given, parts, strict=True):
            layout = Layout.of(part)
            if layout.size == 0:
                continue
            if isinstance(entry, BuiltInSet):
                sets.append(entry._fit(part, dtype))
            else:
                sets.append(_UserSet(cast_floats(entry, dtype), layout))
            sizes.append(layout.size)
        if free:
            sets, sizes = [*sets, Reals()], [*sizes, free]
        return cls(sets, tuple(sizes))

    def _parts(self) -> Iterator[tuple[BuiltInSet, slice]]:
        return zip(self.sets, spans(self.sizes), strict=True)

    def is_empty(self) -> Flag:
        return jnp.any(jnp.stack([part._is_empty() for part in self.sets]))

    def usable(self, metric: Vector) -> Vector:
        """The nearest metric in which every set can project."""

        def levelled(values: Vector) -> Vector:
            return jnp.full_like(values, jnp.exp(jnp.mean(jnp.log(values))))

        return jnp.concatenate(
            [
                levelled(metric[span]) if isinstance(part, _UserSet) else metric[span]
                for part, span in self._parts()
            ]
        )

    def project(self, v: Vector, metric: Vector | None = None) -> Vector:
        """The nearest point, in a metric that has been through `usable`."""
        metric = jnp.ones_like(v) if metric is None else metric
        return jnp.concatenate([s._project(v[p], metric[p]) for s, p in self._parts()])

    def restore(self, v: Vector) -> Vector:
        return jnp.concatenate([s._restore(v[p]) for s, p in self._parts()])

    def inward(self, v: Vector) -> Vector:
        return jnp.concatenate([s._inward(v[p]) for s, p in self._parts()])

    def along(self, slopes: Slopes, x: Vector) -> Slopes:
        """`slopes` without their part across a simplex, which would swamp the rest."""
        return jnp.concatenate([s._along(slopes[:, p], x[p]) for s, p in self._parts()], 1)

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
        whole = [slope[p] @ x[p] + s._support(-slope[p]) for s, p in self._parts()]
        whole = jnp.maximum(jnp.stack(whole), 0)
        near = jnp.stack([jnp.abs(jnp.sum(near[p])) for _, p in self._parts()])
        return Descent(jnp.sum(whole), jnp.sum(jnp.minimum(whole, near)), slope + normal)
