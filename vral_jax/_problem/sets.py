"""The convex sets in which a variable may lie."""

import abc
import dataclasses
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PyTree

from .._numbers import (
    FLOAT,
    Scalar,
    Setting,
    as_number,
    as_scalar,
    broadcast_setting,
    is_number_list,
    is_traced,
    require,
)
from .domain import Domain, Slicing
from .layout import Layout, spans
from .projections import Vector
from .regions import (
    AbstractSet,
    BallRegion,
    BoxRegion,
    Region,
    SimplexRegion,
    Space,
    crossed,
    exceeds,
)
from .semidefinite import PSDRegion


class BuiltInSet(AbstractSet):
    def project(self, x: PyTree) -> PyTree:
        flat, unravel = ravel_pytree(jax.tree.map(lambda leaf: 1.0 * leaf, x))
        return unravel(self._region(x, flat.dtype).project(flat, jnp.ones_like(flat)))

    def support(self, direction: PyTree) -> Scalar:
        flat, _ = ravel_pytree(jax.tree.map(lambda leaf: 1.0 * leaf, direction))
        return self._region(direction, flat.dtype).support(flat)

    @abc.abstractmethod
    def _region(self, x: PyTree, dtype: jnp.dtype) -> Region: ...


def built_in_region(given: AbstractSet, x: PyTree) -> Region | None:
    """None if the projection is the user's own."""
    is_built_in = (
        isinstance(given, BuiltInSet) and type(given).project is BuiltInSet.project
    )
    return given._region(x, FLOAT) if is_built_in else None  # pyright: ignore


class Reals(BuiltInSet):
    """The whole space."""

    def _region(self, x: PyTree, dtype: jnp.dtype) -> Region:
        return Space()


class _Bounded(BuiltInSet):
    lower: PyTree
    upper: PyTree

    def __init__(self, lower: PyTree, upper: PyTree):
        self.lower = _as_bound(lower, "lower")
        self.upper = _as_bound(upper, "upper")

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
    if jax.tree_util.all_leaves([x]) and isinstance(bound, tuple | list):
        bound = xp.asarray(bound)
    try:
        per_leaf = jax.tree.leaves(jax.tree.broadcast(bound, x))
    except ValueError as error:
        raise ValueError(f"{name} does not match the structure of x: {error}") from None
    pairs = zip(per_leaf, jax.tree.leaves(x), strict=True)
    return xp.concatenate(
        [broadcast_setting(b, np.shape(v), dtype, name) for b, v in pairs]
    )


class Box(_Bounded):
    """lower ≤ x ≤ upper. Bounds broadcast, may be infinite, and may be pytrees."""

    def _region(self, x: PyTree, dtype: jnp.dtype) -> Region:
        return self._box(x, dtype)


class Simplex(_Bounded):
    """Σx = total and lower ≤ x ≤ upper, the sum running over every entry or along `axis`.

    Args:
        total: with an `axis` it may be an array, which broadcasts against `x.sum(axis)`.
        lower, upper: they broadcast against `x`, may be infinite, and may be pytrees.
        axis: an integer or a tuple of them, as for `jnp.sum`. With `axis=1` each row of a
            matrix is a simplex. It applies to each array of a pytree.

    >>> Simplex([1, 3], axis=1).project(jnp.ones((2, 2))).tolist()
    [[0.5, 0.5], [1.5, 1.5]]
    """

    total: ArrayLike
    axis: tuple[int, ...] | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        total: Setting = 1.0,
        lower: PyTree = 0.0,
        upper: PyTree = np.inf,
        *,
        axis: int | tuple[int, ...] | None = None,
    ):
        self.axis = None if axis is None else _as_axes(axis)
        self.total = (as_scalar if axis is None else as_number)(total, "total")
        super().__init__(lower, upper)
        require(self.total, np.isfinite, "total", "finite")

    def _region(self, x: PyTree, dtype: jnp.dtype) -> Region:
        box, layout = self._box(x, dtype), Layout.of(x)
        slicings = (Slicing.whole(layout.size),)
        if self.axis is not None:
            slicings = tuple(_along(shape, self.axis) for shape in layout.shapes)
        places = spans(math.prod(slicing.shape) for slicing in slicings)
        regions = [
            _simplex(
                slicing.split(box.lower[span]),
                slicing.split(box.upper[span]),
                _per_slice(self.total, slicing, dtype, "The Simplex's total"),
            )
            for slicing, span in zip(slicings, places, strict=True)
        ]
        return Domain(regions, slicings)


def _simplex(lower: Array, upper: Array, total: Array) -> Region:
    """One for each entry of `total`."""
    for side, bound, sign in (("lower", lower, 1), ("upper", upper, -1)):
        if is_traced((bound, total)):
            continue
        for index in np.argwhere(exceeds(sign * bound, sign * total)).tolist():
            raise ValueError(
                f"The Simplex is empty{f' at slice {index}' if index else ''}: its {side} "
                f"bounds total {bound[*index].sum():g}, "
                f"but the entries must sum to {total[*index]:g}."
            )
    return SimplexRegion(lower, upper, total)


def _as_axes(axis: int | tuple[int, ...]) -> tuple[int, ...]:
    axes = tuple(axis) if isinstance(axis, tuple | list) else (axis,)
    if not axes or any(
        isinstance(each, bool) or not isinstance(each, int | np.integer) for each in axes
    ):
        raise ValueError(f"axis must be an integer, a tuple of them or None, got {axis!r}.")
    return tuple(map(int, axes))


def _along(shape: tuple[int, ...], axes: tuple[int, ...]) -> Slicing:
    for axis in axes:
        if not -len(shape) <= axis < len(shape):
            raise ValueError(f"The Simplex has axis {axis}, but x has shape {shape}.")
    own = tuple(sorted({axis % len(shape) for axis in axes}))
    if len(own) < len(axes):
        raise ValueError(f"The Simplex's axes {axes} repeat, for x of shape {shape}.")
    if 0 in shape:
        raise ValueError(f"A Simplex with an axis needs entries, but x has shape {shape}.")
    return Slicing(shape, own)


def _per_slice(value: ArrayLike, slicing: Slicing, dtype: jnp.dtype, name: str) -> Array:
    """`value` may also keep the slices' own axes, at length 1, as `keepdims` does."""
    shape, xp = np.shape(value), jnp if is_traced(value) else np
    if len(shape) == len(slicing.shape) and all(shape[a] == 1 for a in slicing.axes):
        value = xp.squeeze(value, slicing.axes)
    outer = slicing.outer_shape
    return broadcast_setting(value, outer, dtype, name).reshape(outer)


class PSD(BuiltInSet):
    """Symmetric positive semidefinite matrices, on the last two axes of each array.

    Args:
        trace: if given, the trace of each matrix. It broadcasts against any leading axes.
            The set is then bounded, so gaps can be proven.

    >>> PSD(trace=1).project(jnp.diag(jnp.array([2.0, -1.0]))).round(3).tolist()
    [[1.0, 0.0], [0.0, 0.0]]
    """

    trace: ArrayLike | None

    def __init__(self, trace: Setting | None = None):
        self.trace = None if trace is None else as_number(trace, "trace")
        if self.trace is not None:
            rule = "finite and at least 0, or the set is empty"
            require(self.trace, lambda t: (t >= 0) & (t < np.inf), "trace", rule)

    def _region(self, x: PyTree, dtype: jnp.dtype) -> Region:
        slicings = tuple(map(_matrices, Layout.of(x).shapes))
        traces = [
            None if self.trace is None else _per_slice(self.trace, s, dtype, "PSD's trace")
            for s in slicings
        ]
        return Domain(list(map(PSDRegion, traces)), slicings)


def layout_in(domain: PyTree, x: PyTree) -> Layout:
    """That of `x`, with a note of the arrays that a matching `domain` keeps symmetric."""
    is_psd = jax.tree.map(
        lambda given: isinstance(given, PSD),
        domain,
        is_leaf=lambda s: isinstance(s, AbstractSet),
    )
    flags = jax.tree.leaves(jax.tree.broadcast(is_psd, x))
    symmetric = tuple(index for index, flag in enumerate(flags) if flag)
    return dataclasses.replace(Layout.of(x), symmetric=symmetric)


def _matrices(shape: tuple[int, ...]) -> Slicing:
    if len(shape) < 2 or shape[-1] != shape[-2] or 0 in shape:
        raise ValueError(
            f"PSD needs a square matrix, or a stack of them, but x has shape {shape}."
        )
    return Slicing(shape, (len(shape) - 2, len(shape) - 1))


class _Ball(BuiltInSet):
    radius: ArrayLike
    _order: ClassVar[int]

    def __init__(self, radius: Setting):
        self.radius = as_scalar(radius, "radius")
        require(self.radius, lambda r: r >= 0, "radius", "at least 0, or the ball is empty")

    def _region(self, x: PyTree, dtype: jnp.dtype) -> Region:
        radius = broadcast_setting(self.radius, (), dtype, "radius").reshape(())
        return BallRegion(radius, self._order)


class L1Ball(_Ball):
    """‖x‖₁ ≤ radius."""

    _order = 1


class L2Ball(_Ball):
    """‖x‖₂ ≤ radius."""

    _order = 2
