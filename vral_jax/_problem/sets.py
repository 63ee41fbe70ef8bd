"""The convex sets in which a variable may lie."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import ArrayLike, PyTree

from .._numbers import (
    Scalar,
    as_number,
    broadcast_setting,
    cast_floats,
    is_number_list,
    is_traced,
    require,
)
from .layout import Layout
from .projections import Vector
from .regions import (
    BoxRegion,
    L1Region,
    L2Region,
    Region,
    SimplexRegion,
    Space,
    crossed,
    exceeds,
)


class AbstractSet(eqx.Module):
    """A closed convex set. Subclass it, with arrays as fields, to add your own.

    Both methods take the part of `x` that the set covers, in its own structure.
    """

    @abc.abstractmethod
    def project(self, x: PyTree) -> PyTree:
        """The nearest point of the set. It must be differentiable in forward mode."""

    def support(self, direction: PyTree) -> Scalar:
        """The largest inner product of `direction` with a point of the set.

        The default, infinity, is always safe: gaps are then estimated, not proven.
        """
        return jnp.asarray(jnp.inf)


class _UserRegion(Region):
    """Adapts a user's set, which knows only the Euclidean metric."""

    given: AbstractSet
    layout: Layout

    def project(self, v: Vector, metric: Vector) -> Vector:
        nearest = self.given.project(self.layout.unflatten(v))
        if Layout.of(nearest) != self.layout:
            raise ValueError(
                f"{type(self.given).__name__}.project must return the structure and "
                "shapes that it is given."
            )
        return self.layout.flatten(nearest).astype(v.dtype)

    def support(self, direction: Vector) -> Scalar:
        value = self.given.support(self.layout.unflatten(direction))
        return jnp.asarray(value, direction.dtype)

    def usable(self, metric: Vector) -> Vector:
        return jnp.full_like(metric, jnp.exp(jnp.mean(jnp.log(metric))))


class BuiltInSet(AbstractSet):
    def project(self, x: PyTree) -> PyTree:
        flat, unravel = ravel_pytree(jax.tree.map(lambda leaf: 1.0 * leaf, x))
        return unravel(self._region(x, flat.dtype).project(flat, jnp.ones_like(flat)))

    def support(self, direction: PyTree) -> Scalar:
        flat, _ = ravel_pytree(jax.tree.map(lambda leaf: 1.0 * leaf, direction))
        return self._region(direction, flat.dtype).support(flat)

    @abc.abstractmethod
    def _region(self, x: PyTree, dtype: jnp.dtype) -> Region: ...


def region_of(given: AbstractSet, x: PyTree, dtype: jnp.dtype) -> Region:
    """The set with its numbers laid out for the flattened `x`."""
    if isinstance(given, BuiltInSet):
        return given._region(x, dtype)
    return _UserRegion(cast_floats(given, dtype), Layout.of(x))


class Reals(BuiltInSet):
    """The whole space."""

    def _region(self, x: PyTree, dtype: jnp.dtype) -> Region:
        return Space()


class _Bounded(BuiltInSet):
    lower: PyTree
    upper: PyTree

    def _box(self, x: PyTree, dtype: jnp.dtype) -> BoxRegion:
        name = type(self).__name__
        lower = _flat_bound(self.lower, x, dtype, f"{name}'s lower bound")
        upper = _flat_bound(self.upper, x, dtype, f"{name}'s upper bound")
        if not is_traced((lower, upper)) and np.any(wrong := crossed(lower, upper)):
            entry = int(np.argmax(wrong))
            raise ValueError(
                f"The {name} is empty: entry {entry} has lower bound {lower[entry]:g} "
                f"and upper bound {upper[entry]:g}."
            )
        return BoxRegion(lower, upper)


def _as_bound(bound: PyTree, name: str) -> PyTree:
    def convert(leaf: Any) -> ArrayLike:
        leaf = as_number(leaf, name)
        require(leaf, lambda v: ~np.isnan(v), name, "a number or ±inf")
        return leaf

    return jax.tree.map(convert, bound, is_leaf=lambda b: b is None or is_number_list(b))


def _flat_bound(bound: PyTree, x: PyTree, dtype: jnp.dtype, name: str) -> Vector:
    xp: Any = jnp if is_traced(bound) else np
    if eqx.is_array_like(x) and isinstance(bound, tuple | list):
        bound = xp.asarray(bound)
    try:
        per_leaf = jax.tree.leaves(jax.tree.broadcast(bound, x))
    except ValueError as error:
        raise ValueError(f"{name} does not match the structure of x: {error}") from None
    pairs = zip(per_leaf, jax.tree.leaves(x), strict=True)
    return xp.concatenate(
        [broadcast_setting(b, np.shape(v), dtype, name) for b, v in pairs]
    )


def _as_scalar(value: Any, name: str) -> ArrayLike:
    value = as_number(value, name)
    if np.ndim(value) != 0:
        raise ValueError(f"{name} must be a scalar, got shape {np.shape(value)}.")
    return value


def _fitted(value: ArrayLike, dtype: jnp.dtype) -> Scalar:
    return broadcast_setting(value, (), dtype, "A set's size")[0]


class Box(_Bounded):
    """lower ≤ x ≤ upper. Bounds broadcast, may be infinite, and may be pytrees."""

    def __init__(self, lower: PyTree, upper: PyTree):
        self.lower = _as_bound(lower, "lower")
        self.upper = _as_bound(upper, "upper")

    def _region(self, x: PyTree, dtype: jnp.dtype) -> Region:
        return self._box(x, dtype)


class Simplex(_Bounded):
    """Σx = total and lower ≤ x ≤ upper, the sum running over every entry."""

    total: ArrayLike

    def __init__(self, total: Any = 1.0, lower: PyTree = 0.0, upper: PyTree = np.inf):
        self.total = _as_scalar(total, "total")
        self.lower = _as_bound(lower, "lower")
        self.upper = _as_bound(upper, "upper")
        require(self.total, np.isfinite, "total", "finite")

    def _region(self, x: PyTree, dtype: jnp.dtype) -> Region:
        box, total = self._box(x, dtype), _fitted(self.total, dtype)
        for side, bound, sign in (("lower", box.lower, 1), ("upper", box.upper, -1)):
            if not is_traced((bound, total)) and exceeds(sign * bound, sign * total):
                raise ValueError(
                    f"The Simplex is empty: its {side} bounds total {bound.sum():g}, "
                    f"but the entries must sum to {total:g}."
                )
        return SimplexRegion(box, total)


class _Ball(BuiltInSet):
    radius: ArrayLike

    def __init__(self, radius: Any):
        self.radius = _as_scalar(radius, "radius")
        require(self.radius, lambda r: r >= 0, "radius", "at least 0, or the ball is empty")


class L1Ball(_Ball):
    """‖x‖₁ ≤ radius."""

    def _region(self, x: PyTree, dtype: jnp.dtype) -> Region:
        return L1Region(_fitted(self.radius, dtype))


class L2Ball(_Ball):
    """‖x‖₂ ≤ radius."""

    def _region(self, x: PyTree, dtype: jnp.dtype) -> Region:
        return L2Region(_fitted(self.radius, dtype))
