"""The Hessian as a matrix, from as few products as its structure allows."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numbers import noise
from ..._oracle.curvature.hessian import Curvature, Products
from ..._oracle.curvature.kept import KeptBlock, block_with_kept
from ..._oracle.curvature.outer_products import bends_one_way
from ..._oracle.evaluation import Evaluation
from ..._oracle.oracle import Oracle
from ..._problem.projections import Vector
from ..._rows.sample import Count, chunk_count
from ..._smoothing.interpreter import PerSite

# Columns are formed for this many times the variables in use, since others may join them.
_SPARE = 1.25
# Outer products give the whole matrix for about the cost of two blocks of columns, if it
# has at most this many.
_WHOLE_BLOCKS = 8


def is_one_block(oracle: Oracle) -> bool:
    """With no bound to spare any column, outer products win at any size on dense rows."""
    is_small = oracle.size <= _WHOLE_BLOCKS * oracle.reader.columns
    needs_all = oracle.domain.is_whole_space and oracle.size <= 2 * oracle.reader.row_size
    return bends_one_way(oracle) and (is_small or needs_all)


def hessian_matrix(
    oracle: Oracle,
    curvature: Curvature,
    at: Evaluation,
    reach: Vector,
    width_change: PerSite,
    pressure: Callable[[], Vector] | None = None,
    kept: KeptBlock | None = None,
) -> tuple[Float[Array, "n n"], Vector, KeptBlock | None]:
    """The matrix, the gradient's change along `width_change`, and what to keep."""
    if not is_one_block(oracle):
        return *by_columns(oracle, curvature.products, reach, width_change, pressure), None
    parts = curvature.parts
    (matrix, drift), kept = block_with_kept(
        oracle, parts, at, reach, width_change, slice(None), kept
    )
    changes = jnp.pad(width_change[None], ((reach.size, 0), (0, 0)))
    shared = parts.shared(jnp.eye(reach.size + 1, reach.size, dtype=reach.dtype), changes)
    return matrix + shared[:-1], drift + shared[-1], kept


def by_columns(
    oracle: Oracle,
    products: Products,
    reach: Vector,
    width_change: PerSite,
    pressure: Callable[[], Vector] | None,
) -> tuple[Float[Array, "n n"], Vector]:
    """The same for any function, from products.

    No two thresholds meet in a term, so one product gives all their curvatures. Given the
    `pressure` of the bounds, variables that they hold firmly get only a diagonal entry.
    """
    size, free = oracle.layout.size, reach.size - oracle.layout.size
    thresholds = jnp.pad(jnp.ones((min(free, 1), free), reach.dtype), ((0, 0), (size, 0)))

    def along(directions: Array) -> tuple[Array, Array, Vector]:
        every = jnp.vstack([directions, thresholds, jnp.zeros_like(reach)])
        images = products(every, jnp.pad(width_change[None], ((len(every) - 1, 0), (0, 0))))
        return images[: len(directions)], images[-2, size:], images[-1]

    def joined(columns: Float[Array, "x n"], own: Array) -> Array:
        return jnp.vstack([columns, jnp.hstack([columns[:, size:].T, jnp.diag(own)])])

    blocks = chunk_count(size, oracle.reader.columns)
    if pressure is None or blocks <= 2:
        columns, own, drift = along(jnp.eye(size, reach.size, dtype=reach.dtype))
        return joined(columns, own), drift

    width, pressures = chunk_count(size, blocks), pressure()[:size]
    order = jnp.pad(jnp.argsort(pressures), (0, -size % width), mode="edge")
    order = order.reshape(-1, width)
    in_use = jnp.sum(pressures == 0).astype(reach.dtype)
    count = jnp.clip(jnp.ceil(_SPARE * in_use / width), 1, len(order)).astype(jnp.int32)
    probes = jnp.sign(noise((len(order), reach.size), reach)) * reach[None]

    def fill(index: Count, state: tuple) -> tuple:
        columns, is_known, squares, *_ = state
        chosen = order[index]
        units = jax.nn.one_hot(chosen, reach.size, dtype=reach.dtype)
        images, *rest = along(jnp.vstack([units, probes[index]]))
        columns, is_known = (
            columns.at[chosen].set(images[:-1]),
            is_known.at[chosen].set(True),
        )
        return columns, is_known, squares + images[-1] ** 2, *rest

    zero, is_threshold = jnp.zeros_like(reach), jnp.arange(reach.size) >= size
    start = jnp.outer(zero[:size], zero), is_threshold, zero, zero[size:], zero
    columns, is_known, squares, own, drift = jax.lax.fori_loop(0, count, fill, start)
    # The norm of its whole row keeps such a variable from straying on its own.
    norms = jnp.sqrt(squares / count.astype(reach.dtype) + reach[:size] ** 2 @ columns**2)
    matrix = jnp.where(is_known[None] & is_known[:, None], joined(columns, own), 0)
    return matrix + jnp.diag(jnp.where(is_known, 0, norms / reach)), drift
