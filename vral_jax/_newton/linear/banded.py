"""Symmetric matrices that lie within a `Band`: found by a few products, and factored."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from ..._numbers import FLOAT, rolled
from ..._oracle.band import Band
from ..._oracle.jacobians import Linear
from ..._problem.projections import Vector
from ..._rows.sample import chunk_count

# In smaller blocks, starting a kernel outweighs its work.
_LEAST_BLOCK = 32
# The share of the diagonal that is added, so that rounding leaves the matrix definite.
_JITTER = 1e-14

Diagonals = Float[Array, "diagonals n"]  # of each row, in the band's order


def combs(band: Band) -> Float[Array, "diagonals n"]:
    """Directions whose teeth are so far apart that no row of the matrix meets two."""
    count = 2 * band.width + 1
    return jax.nn.one_hot(band.places % count, count, dtype=FLOAT, axis=0)


def diagonals(band: Band, images: Float[Array, "diagonals n"]) -> Diagonals:
    """From the matrix's products with the `combs`."""
    offsets, places = np.indices(images.shape, np.int32, sparse=True)
    teeth = (jnp.add(offsets, places) - band.width) % len(images)
    return jnp.take_along_axis(_permuted(images, band.order), teeth, axis=0)


def main_diagonal(band: Band, diagonals: Diagonals) -> Vector:
    return _permuted(diagonals[band.width], band.places)


def inverse(band: Band | None, diagonals: Diagonals, diagonal: Vector) -> Linear:
    """Of the matrix with `diagonal` added."""
    if band is None:
        return lambda v: v / diagonal
    own = (1 + _JITTER) * diagonals[band.width] + _permuted(diagonal, band.order)
    divide = _inverse(diagonals.at[band.width].set(own))
    return lambda v: _permuted(divide(_permuted(v, band.order)), band.places)


def _permuted(values: Array, order: np.ndarray) -> Array:
    return values if np.all(np.diff(order) > 0) else values[..., order]


def _inverse(diagonals: Float[Array, "diagonals n"]) -> Linear:
    if len(diagonals) == 1:
        return lambda v: v / diagonals[0]
    if len(diagonals) == 3:
        below, on, above = diagonals
        solve = jax.lax.linalg.tridiagonal_solve
        return lambda v: solve(below, on, above, v[:, None])[:, 0]

    # Cholesky's factor, block by block.
    def factor(earlier: Array, blocks: tuple) -> tuple[Array, tuple]:
        link = solve_triangular(earlier, blocks[0].T, lower=True).T
        lower = jnp.linalg.cholesky(blocks[1] - link @ link.T, symmetrize_input=False)
        return lower, (link, lower)

    def forward(earlier: Vector, blocks: tuple) -> tuple[Vector, Vector]:
        link, lower, v = blocks
        found = solve_triangular(lower, v - link @ earlier, lower=True)
        return found, found

    def backward(pull: Vector, blocks: tuple) -> tuple[Vector, Vector]:
        link, lower, v = blocks
        found = solve_triangular(lower, v - pull, 1, lower=True)
        return found @ link, found

    def divide(v: Vector) -> Vector:
        parts = jnp.pad(v, (0, -v.size % len(first))).reshape(-1, len(first))
        for sweep in (forward, backward):
            start, is_back = jnp.zeros_like(parts[0]), sweep is backward
            with rolled():
                parts = jax.lax.scan(sweep, start, (*factors, parts), reverse=is_back)[1]
        return parts.ravel()[: v.size]

    beside, on = _blocks(diagonals)
    first = jnp.eye(on.shape[1], dtype=on.dtype)
    with rolled():
        factors = jax.lax.scan(factor, first, (beside, on))[1]
    return divide


def _blocks(diagonals: Float[Array, "diagonals n"]) -> list[Float[Array, "blocks k k"]]:
    """Those to the left of the diagonal, and those on it, which the identity pads."""
    width, size = len(diagonals) // 2, diagonals.shape[1]
    block = max(width, _LEAST_BLOCK)
    spare = chunk_count(size, block) * block - size
    filling = np.zeros((len(diagonals), spare), diagonals.dtype)
    filling[width] = 1
    rows = jnp.hstack([diagonals, filling]).T.reshape(-1, block, len(diagonals))
    row, column = np.indices((block, 2 * block))
    offset = column - block - row
    entries = rows[:, row, np.clip(offset, -width, width) + width]
    return jnp.split(jnp.where((abs(offset) <= width)[None], entries, 0), 2, axis=2)
