"""Where samples come from: a fixed set of rows, or a function that draws them."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from .._numbers import is_number_list, is_traced, require, unmasked
from .mesh import as_mesh, mesh_of, share_fault, spread_rows
from .tables import as_numbers
from .transfer import has_nan, to_device

# Rows are counted in 32 bits, with room for a sample to grow.
_MOST_ROWS = 2**30


def as_pytree_function(fn: Any, form: str) -> Callable:
    """Wrap a plain function so that it can cross `jit`; callable pytrees already can."""
    if not callable(fn):
        raise ValueError(f"Expected a function {form}, got {type(fn).__name__}.")
    if jax.tree_util.all_leaves([fn]):
        return jax.tree_util.Partial(fn)
    return unmasked(fn, type(fn).__name__)


class Dataset(eqx.Module):
    """Rows whose (weighted) mean is the expectation.

    Args:
        rows: an array, or a pytree of arrays, with samples on axis 0. A data frame
            counts as one array.
        weights: one non-negative number per row. They need not sum to 1.
        mesh: devices over which to divide the rows. If it spans several processes, each
            gives only its own rows. Arrays that are already sharded bring their mesh.
    """

    rows: PyTree
    weights: Float[Array, " rows"] | None
    mesh: Mesh | None = eqx.field(static=True)
    _count: int = eqx.field(static=True)  # of rows, without a mesh's padding

    def __init__(self, rows: PyTree, weights: Any = None, *, mesh: Mesh | None = None):
        self.mesh = as_mesh(mesh) or mesh_of(rows)
        try:
            rows, weights, count = _checked(rows, weights, self.mesh is None)
        except Exception as error:
            if self.mesh is not None:
                share_fault(error, (rows, weights), self.mesh)
            raise
        if self.mesh is None:
            self.rows, self.weights = rows, weights
        else:
            self.rows, self.weights, count = spread_rows(rows, weights, count, self.mesh)
        if count > _MOST_ROWS:
            raise ValueError(f"A Dataset holds at most 2**30 rows, got {count:,}.")
        self._count = count


def _checked(rows: PyTree, weights: Any, moves: bool) -> tuple[PyTree, Any, int]:
    """The rows and weights as arrays, on the device if it `moves` them, and their count."""
    rows, weights = unmasked(rows, "rows"), unmasked(weights, "weights")
    as_column = functools.partial(_as_column, moves=moves)
    rows = jax.tree.map_with_path(as_column, rows, is_leaf=is_number_list)
    lengths = {
        f"rows{jax.tree_util.keystr(path)}": len(leaf)
        for path, leaf in jax.tree.leaves_with_path(rows)
    }
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The data's arrays differ in their number of rows: {lengths}.")
    count = next(iter(lengths.values()), 0)
    if count == 0:
        raise ValueError("The data set is empty: it has no rows.")
    weights = None if weights is None else _as_weights(weights, count)
    if moves and isinstance(weights, np.ndarray):
        weights = to_device(weights)[0]
    return rows, weights, count


def row_count(data: Dataset) -> int:
    """In all the processes, and without a mesh's padding."""
    return data._count


def _as_column(path: Any, leaf: Any, moves: bool) -> Array:
    name = f"rows{jax.tree_util.keystr(path)}"
    if not isinstance(leaf, jax.Array):
        if hasattr(leaf, "tocsr"):
            raise ValueError(
                f"{name} is a sparse matrix. Give each row's column numbers and values "
                "as two arrays instead, padded with zeros to one length."
            )
        leaf = as_numbers(leaf, name)
        try:
            leaf = np.asarray(leaf)
        except ValueError as error:
            raise ValueError(f"{name} is ragged: its rows differ in shape.") from error
        if leaf.dtype.kind in "OSUMmc":
            raise ValueError(f"{name} must hold real numbers, but has dtype {leaf.dtype}.")
    if leaf.ndim == 0:
        raise ValueError(
            f"{name} is a scalar, but samples must lie along axis 0. "
            "Pass values that all samples share in `args`."
        )
    if moves and isinstance(leaf, np.ndarray):
        column, is_holed = to_device(leaf)
    else:
        column, is_holed = leaf, _is_readable(leaf) and has_nan(leaf)
    if is_holed:
        index = np.argwhere(np.isnan(np.asarray(leaf)))[0].tolist()
        raise ValueError(
            f"The data holds NaN, first at {name}{index}. Drop or fill those rows."
        )
    return column


def _is_readable(leaf: Any) -> bool:
    """Whether its values are known, and in one place."""
    if not isinstance(leaf, jax.Array):
        return not is_traced(leaf)
    return not is_traced(leaf) and len(leaf.sharding.device_set) == 1


def _as_weights(weights: Any, count: int) -> Any:
    is_known = _is_readable(weights)
    weights = np.asarray(weights, float) if is_known else jnp.asarray(weights)
    if weights.shape != (count,):
        raise ValueError(f"weights must have shape ({count},), got {weights.shape}.")
    if is_known:
        rule = "finite, non-negative and not all zero"
        require(
            weights, lambda w: np.isfinite(w) & (w >= 0) & np.any(w > 0), "weights", rule
        )
    return weights


class Sampler(eqx.Module):
    """A distribution, given by `draw(key, args)`, which returns one sample.

    With a `mesh`, each of its devices makes and keeps a share of the draws.
    """

    draw: Callable
    mesh: Mesh | None = eqx.field(static=True)

    def __init__(self, draw: Callable, *, mesh: Mesh | None = None):
        self.draw = as_pytree_function(draw, "draw(key, args)")
        self.mesh = as_mesh(mesh)
