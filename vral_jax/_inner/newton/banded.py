"""Symmetric matrices that lie within a `Band`: found by a few products, and factored."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, DTypeLike, Float

from ..._numbers import epsilon, short_sum
from ..._oracle.band import Band
from ..._problem.projections import Vector
from ..._rows.sample import chunk_count
from .model import JITTER, Operator

# In smaller blocks, starting a kernel outweighs its work.
_LEAST_BLOCK = 32


def combs(band: Band, dtype: DTypeLike) -> Float[Array, "diagonals n"]:
    """Directions whose teeth are so far apart that no row of the matrix meets two."""
    count = 2 * band.width + 1
    return jax.nn.one_hot(band.places % count, count, dtype=dtype, axis=0)


class Banded(NamedTuple):
    band: Band
    diagonals: Float[Array, "diagonals n"]  # of each row, in the band's order

    @classmethod
    def of(cls, band: Band, images: Float[Array, "diagonals n"]) -> "Banded":
        """From its products with the `combs`."""
        teeth = (_windows(images.shape) - band.width) % len(images)
        return cls(band, jnp.take_along_axis(images[:, band.order], teeth, axis=0))

    @property
    def diagonal(self) -> Vector:
        return self.diagonals[self.band.width, self.band.places]

    def times(self, v: Vector) -> Vector:
        padded = jnp.pad(v[self.band.order], self.band.width)
        products = self.diagonals * padded[_windows(self.diagonals.shape)]
        return short_sum(products)[self.band.places]

    def inverse(self, diagonal: Vector) -> Operator:
        """Of the matrix with `diagonal` added."""
        order, width, places = self.band.order, self.band.width, self.band.places
        own = (1 + JITTER * epsilon(diagonal)) * self.diagonals[width] + diagonal[order]
        divide = _inverse(self.diagonals.at[width].set(own))
        return lambda v: divide(v[order])[places]


def _inverse(diagonals: Float[Array, "diagonals n"]) -> Operator:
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
            parts = jax.lax.scan(sweep, start, (*factors, parts), reverse=is_back)[1]
        return parts.ravel()[: v.size]

    beside, on = _blocks(diagonals)
    first = jnp.eye(on.shape[1], dtype=on.dtype)
    factors = jax.lax.scan(factor, first, (beside, on))[1]
    return divide


def _windows(shape: tuple[int, ...]) -> Array:
    offsets, places = (jnp.arange(count, dtype=jnp.int32) for count in shape)
    return offsets[:, None] + places[None]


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
