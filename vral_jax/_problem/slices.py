"""One set for each slice of an array, such as a simplex for each of its rows."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numbers import Flag, Scalar
from .layout import spans
from .projections import Vector
from .regions import Region

_Flat = TypeVar("_Flat", Array, np.ndarray)


class Slicing(NamedTuple):
    """An array's shape, and the axes, counted from 0, that lie within each slice."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def outer_shape(self) -> tuple[int, ...]:
        """That of an array with one entry for each slice."""
        return tuple(self.shape[axis] for axis in self._order[: -len(self.axes)])

    @property
    def _order(self) -> list[int]:
        others = [axis for axis in range(len(self.shape)) if axis not in self.axes]
        return [*others, *self.axes]

    def split(self, flat: _Flat) -> _Flat:
        """A row for each slice."""
        moved = flat.reshape(self.shape).transpose(self._order)
        return moved.reshape(math.prod(self.outer_shape), -1)

    def join(self, slices: Float[Array, "slices entries"]) -> Vector:
        moved = slices.reshape([self.shape[axis] for axis in self._order])
        return moved.transpose(np.argsort(self._order).tolist()).ravel()


class Slices(Region):
    """Consecutive arrays, each with a region whose numbers are stacked by slice."""

    stacks: list[Region]
    slicings: tuple[Slicing, ...] = eqx.field(static=True)

    def _each(self, fn: Callable[..., Array], *vectors: Vector) -> list[Array]:
        """`fn(region, *vectors)` on every slice of each array."""
        places = spans(slicing.size for slicing in self.slicings)
        return [
            jax.vmap(fn, axis_size=math.prod(slicing.outer_shape))(
                jax.tree.map(jnp.asarray, stack),
                *(slicing.split(v[place]) for v in vectors),
            )
            for stack, slicing, place in zip(
                self.stacks, self.slicings, places, strict=True
            )
        ]

    def _joined(self, fn: Callable[..., Vector], *vectors: Vector) -> Vector:
        parts = map(Slicing.join, self.slicings, self._each(fn, *vectors))
        return jnp.concatenate(list(parts))

    def project(self, v: Vector, metric: Vector) -> Vector:
        return self._joined(lambda region, *own: region.project(*own), v, metric)

    def support(self, direction: Vector) -> Scalar:
        parts = self._each(lambda region, own: region.support(own), direction)
        return jnp.sum(jnp.concatenate(parts))

    def is_empty(self) -> Flag:
        return jnp.any(jnp.concatenate(self._each(lambda region: region.is_empty())))

    def usable(self, metric: Vector) -> Vector:
        return self._joined(lambda region, own: region.usable(own), metric)

    def restore(self, v: Vector) -> Vector:
        return self._joined(lambda region, own: region.restore(own), v)

    def inward(self, v: Vector) -> Vector:
        return self._joined(lambda region, own: region.inward(own), v)
