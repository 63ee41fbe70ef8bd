"""64-bit arrays held in 32-bit words, which JAX does not narrow when x64 is off."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Shaped

from .._numbers import graft, is_floating, is_traced

# A float64 lies within 2²⁸ of its own steps from the nearest float32. That distance plus
# this offset has the bits of an ordinary float32, so `jax.grad` accepts it as a leaf.
_OFFSET = 2**29
_NARROW = {
    "float64": "float32",
    "complex128": "complex64",
    "int64": "int32",
    "uint64": "uint32",
}

Host = Shaped[np.ndarray, "..."]


class Split(eqx.Module):
    """A 64-bit array: `narrow` is JAX's 32-bit version, and carries the derivatives.

    `rest` restores what that has lost, and is 0 where it has lost nothing. It is

    - the upper word, for integers;
    - the distance from `narrow` in steps of float64, if it is a float32;
    - or else both words of the number itself, on a last axis.
    """

    narrow: Shaped[Array, "*shape"]
    rest: Shaped[Array, "*shape"] | Shaped[Array, "*shape 2"]


class Packed(Split):
    """One that is only in transit between two calls of `in_float64`."""


def is_split(node: Any) -> bool:
    return isinstance(node, Split)


def is_wide(leaf: Any) -> bool:
    return eqx.is_array(leaf) and leaf.dtype.name in _NARROW


def narrow_type(dtype: Any) -> Any:
    return np.dtype(_NARROW[dtype.name]) if dtype.name in _NARROW else dtype


def wide_type(dtype: Any) -> np.dtype:
    return np.dtype(f"{dtype.kind}{2 * dtype.itemsize}")


def fits_float32(array: Host) -> bool:
    """Whether no number overflows it, or is so small that XLA would take it for 0."""
    size, limits = np.abs(array), np.finfo(np.float32)
    is_outside = (size > limits.max) & (size < np.inf) | (size < limits.tiny) & (size > 0)
    return not is_outside.any()


def split(array: Any, is_compact: bool = False) -> tuple[Any, Any]:
    """The fields of a `Split`. `is_compact` needs a NumPy array that `fits_float32`."""
    with np.errstate(over="ignore"):
        narrow = array.astype(narrow_type(array.dtype))
    if array.dtype.kind in "iu":
        return narrow, ((array - narrow.astype(array.dtype)) >> 32).astype(narrow.dtype)
    if is_compact:
        steps = array.view(np.int64) - narrow.astype(np.float64).view(np.int64)
        return narrow, (steps.astype(np.int32) + _OFFSET).view(np.float32)
    return narrow, array[..., None].view(np.uint32)


def joined(parts: Split) -> Any:
    """The 64-bit array. Unless its parts are NumPy's, x64 must be on."""
    xp: Any = np if isinstance(parts.narrow, np.ndarray) and not is_traced(parts) else jnp
    dtype = wide_type(parts.narrow.dtype)
    near, rest = xp.asarray(parts.narrow).astype(dtype), xp.asarray(parts.rest)
    if dtype.kind in "iu":
        return near + (rest.astype(dtype) << 32)
    if is_floating(rest):
        steps = rest.view(np.int32)
        steps = xp.where(steps == 0, 0, steps - _OFFSET).astype(np.int64)
        exact = (near.view(np.int64) + steps).view(dtype)
    else:
        exact = xp.where(xp.any(rest != 0, -1), rest.view(dtype)[..., 0], near)
    return exact if xp is np else graft(exact, near)


def widened(rows: PyTree) -> PyTree:
    """With every `Split` joined, and all floating numbers in float64."""

    def widen(leaf: Any) -> Array:
        if is_split(leaf):
            return joined(leaf)
        return leaf.astype(np.float64) if is_floating(leaf) else leaf

    return jax.tree.map(widen, rows, is_leaf=is_split)


def packed(tree: PyTree, which: type = jax.Array) -> PyTree:
    """With its 64-bit arrays of the class `which` made `Packed`."""

    def pack(leaf: Any) -> Any:
        if not (isinstance(leaf, which) and is_wide(leaf)):
            return leaf
        return Packed(*(_split(leaf) if isinstance(leaf, jax.Array) else split(leaf)))

    return jax.tree.map(pack, tree)


def unpacked(tree: PyTree) -> PyTree:
    def is_packed(node: Any) -> bool:
        return isinstance(node, Packed)

    return jax.tree.map(
        lambda v: _joined(v) if is_packed(v) else v, tree, is_leaf=is_packed
    )


_split, _joined = jax.jit(split), jax.jit(joined)
