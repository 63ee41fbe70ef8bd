"""The convex sets in which a variable may lie."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._numbers import (
    Flag,
    Scalar,
    as_number,
    broadcast_setting,
    epsilon,
    is_number_list,
    is_traced,
    ratio,
    require,
)
from . import projections
from .projections import Vector

Slopes = Float[Array, "rows n"]

# A start moves off a bound by this share of its own size.
_INWARD_SHARE = 0.01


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


class BuiltInSet(AbstractSet):
    """A set that works on a flat vector, and projects in any diagonal metric."""

    def project(self, x: PyTree) -> PyTree:
        flat, unravel = ravel_pytree(jax.tree.map(lambda leaf: 1.0 * leaf, x))
        return unravel(self._fit(x, flat.dtype)._project(flat, jnp.ones_like(flat)))

    def support(self, direction: PyTree) -> Scalar:
        flat, _ = ravel_pytree(jax.tree.map(lambda leaf: 1.0 * leaf, direction))
        return self._fit(direction, flat.dtype)._support(flat)

    def _fit(self, x: PyTree, dtype: Any) -> Any:
        """This set with its numbers laid out for the flattened `x`."""
        return self

    def _is_empty(self) -> Flag:
        """For traced numbers. Known ones have been checked already."""
        return jnp.array(False)

    def _restore(self, v: Vector) -> Vector:
        """Put back a point that rounding may have moved out of the set."""
        return self._project(v, jnp.ones_like(v))

    def _inward(self, v: Vector) -> Vector:
        """A point near `v` that is off the set's bounds, where those are known."""
        return v

    def _along(self, slopes: Slopes, v: Vector) -> Slopes:
        """`slopes`, less a part that no move within the set can feel."""
        return slopes

    @abc.abstractmethod
    def _project(self, v: Vector, metric: Vector) -> Vector: ...

    @abc.abstractmethod
    def _support(self, direction: Vector) -> Scalar: ...


class Reals(BuiltInSet):
    """The whole space."""

    def _project(self, v: Vector, metric: Vector) -> Vector:
        return v

    def _support(self, direction: Vector) -> Scalar:
        return jnp.where(jnp.any(direction != 0), jnp.inf, 0).astype(direction.dtype)


class _Bounded(BuiltInSet):
    lower: PyTree
    upper: PyTree

    def _fit(self, x: PyTree, dtype: Any) -> Any:
        name = type(self).__name__
        lower = _flat_bound(self.lower, x, dtype, f"{name}'s lower bound")
        upper = _flat_bound(self.upper, x, dtype, f"{name}'s upper bound")
        if not is_traced((lower, upper)) and np.any(crossed := _crossed(lower, upper)):
            entry = int(np.argmax(crossed))
            raise ValueError(
                f"The {name} is empty: entry {entry} has lower bound {lower[entry]:g} "
                f"and upper bound {upper[entry]:g}."
            )
        return eqx.tree_at(lambda s: (s.lower, s.upper), self, (lower, upper))

    def _is_empty(self) -> Flag:
        return jnp.any(_crossed(self.lower, self.upper))

    def _inward(self, v: Vector) -> Vector:
        room = (self.upper - self.lower) / 2
        size = jnp.max(jnp.abs(v))
        move = _INWARD_SHARE * jnp.minimum(room, jnp.where(size > 0, size, 1))
        return v + jnp.where(v <= self.lower, move, jnp.where(v >= self.upper, -move, 0))


def _crossed(lower: Any, upper: Any) -> Any:
    return (lower > upper) | (lower == np.inf) | (upper == -np.inf)


def _as_bound(bound: PyTree, name: str) -> PyTree:
    def convert(leaf: Any) -> ArrayLike:
        leaf = as_number(leaf, name)
        require(leaf, lambda v: ~np.isnan(v), name, "a number or ±inf")
        return leaf

    return jax.tree.map(convert, bound, is_leaf=lambda b: b is None or is_number_list(b))


def _flat_bound(bound: PyTree, x: PyTree, dtype: Any, name: str) -> Any:
    xp = jnp if is_traced(bound) else np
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


class Box(_Bounded):
    """lower ≤ x ≤ upper. Bounds broadcast, may be infinite, and may be pytrees."""

    def __init__(self, lower: PyTree, upper: PyTree):
        self.lower = _as_bound(lower, "lower")
        self.upper = _as_bound(upper, "upper")

    def _project(self, v: Vector, metric: Vector) -> Vector:
        return projections.onto_box(v, self.lower, self.upper)

    def _support(self, direction: Vector) -> Scalar:
        return projections.box_support(direction, self.lower, self.upper)


class Simplex(_Bounded):
    """Σx = total and lower ≤ x ≤ upper, the sum running over every entry."""

    total: Any

    def __init__(self, total: Any = 1.0, lower: PyTree = 0.0, upper: PyTree = np.inf):
        self.total = _as_scalar(total, "total")
        self.lower = _as_bound(lower, "lower")
        self.upper = _as_bound(upper, "upper")
        require(self.total, np.isfinite, "total", "finite")

    def _fit(self, x: PyTree, dtype: Any) -> Any:
        total = broadcast_setting(self.total, (), dtype, "total")[0]
        fitted = eqx.tree_at(lambda s: s.total, super()._fit(x, dtype), total)
        for side, bound, sign in (
            ("lower", fitted.lower, 1),
            ("upper", fitted.upper, -1),
        ):
            if not is_traced((bound, total)) and _exceeds(sign * bound, sign * total):
                raise ValueError(
                    f"The Simplex is empty: its {side} bounds total {bound.sum():g}, "
                    f"but the entries must sum to {total:g}."
                )
        return fitted

    def _is_empty(self) -> Flag:
        too_high = _exceeds(self.lower, self.total)
        return super()._is_empty() | too_high | _exceeds(-self.upper, -self.total)

    def _restore(self, v: Vector) -> Vector:
        # A projection would spread the sum's rounding error over entries that are 0.
        boxed = projections.onto_box(v, self.lower, self.upper)
        off = _exceeds(boxed, self.total) | _exceeds(-boxed, -self.total)
        return jnp.where(off, super()._restore(v), boxed)

    def _inward(self, v: Vector) -> Vector:
        moved = super()._inward(v)
        surplus = jnp.sum(moved - v)
        # Each entry gives up the same share of its distance from the bound that it nears.
        room = jnp.where(surplus > 0, moved - self.lower, self.upper - moved)
        room = jnp.where(jnp.any(jnp.isinf(room)), jnp.isinf(room).astype(v.dtype), room)
        return moved - surplus * ratio(room, jnp.sum(room))

    def _along(self, slopes: Slopes, v: Vector) -> Slopes:
        free = ((v > self.lower) & (v < self.upper)).astype(v.dtype)
        return slopes - ratio(slopes @ free, jnp.sum(free))[:, None]

    def _project(self, v: Vector, metric: Vector) -> Vector:
        return projections.onto_simplex(v, metric, self.total, self.lower, self.upper)

    def _support(self, direction: Vector) -> Scalar:
        return projections.simplex_support(direction, self.total, self.lower, self.upper)


def _exceeds(bounds: Any, total: Any) -> Any:
    """Whether the bounds sum to more than `total`, beyond rounding."""
    return bounds.sum() - 4 * epsilon(bounds) * abs(bounds).sum() > total


class _Ball(BuiltInSet):
    radius: Any

    def __init__(self, radius: Any):
        self.radius = _as_scalar(radius, "radius")
        require(self.radius, lambda r: r >= 0, "radius", "at least 0, or the ball is empty")

    def _fit(self, x: PyTree, dtype: Any) -> Any:
        radius = broadcast_setting(self.radius, (), dtype, "radius")[0]
        return eqx.tree_at(lambda s: s.radius, self, radius)

    def _is_empty(self) -> Flag:
        return jnp.asarray(self.radius < 0)

    def _scaled(self, dual_norm: Scalar) -> Scalar:
        return jnp.where(dual_norm == 0, 0, self.radius * dual_norm)


class L1Ball(_Ball):
    """‖x‖₁ ≤ radius."""

    def _project(self, v: Vector, metric: Vector) -> Vector:
        return projections.onto_l1_ball(v, metric, self.radius)

    def _support(self, direction: Vector) -> Scalar:
        return self._scaled(jnp.max(jnp.abs(direction)))


class L2Ball(_Ball):
    """‖x‖₂ ≤ radius."""

    def _project(self, v: Vector, metric: Vector) -> Vector:
        return projections.onto_l2_ball(v, metric, self.radius)

    def _support(self, direction: Vector) -> Scalar:
        return self._scaled(jnp.linalg.norm(direction))
