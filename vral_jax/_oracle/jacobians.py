"""The Jacobian of the measures, whose rows are dense or each hold a few entries."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._numbers import FLOAT, in_batches, short_sum, times
from .._problem.layout import spans
from .._problem.projections import Vector
from .band import Band, Columns

PerRow = Float[Array, " rows"]
Linear = Callable[[Vector], Array]
# How many rows each part has, and what they read if they are sparse.
Structure = list[tuple[int, Columns | None]]

# A product with a matrix of up to this many entries is fused with its neighbours.
_FUSED = 2**12


class Sparse(NamedTuple):
    values: Float[Array, "length rows"]
    columns: Int[Array, "length rows"]


Block = Float[Array, "rows n"] | Sparse


class Jacobian(eqx.Module):
    """Blocks of consecutive rows. The first is dense."""

    blocks: list[Block]

    @property
    def objective(self) -> Vector:
        return self.blocks[0][0]

    def _placed(self) -> Iterator[tuple[Block, slice]]:
        counts = (
            block.values.shape[1] if isinstance(block, Sparse) else len(block)
            for block in self.blocks
        )
        return zip(self.blocks, spans(counts), strict=True)

    def __matmul__(self, v: Vector) -> PerRow:
        return jnp.concatenate(
            [
                short_sum(b.values * v[b.columns])
                if isinstance(b, Sparse)
                else _times(b, v)
                for b in self.blocks
            ]
        )

    def pull(self, weights: PerRow) -> Vector:
        """Jᵀ weights."""
        total = None
        for block, span in self._placed():
            if isinstance(block, Sparse):
                assert total is not None
                total = total.at[block.columns].add(weights[None, span] * block.values)
            else:
                part = (
                    jnp.sum(weights[span, None] * block, axis=0)
                    if block.size <= _FUSED
                    else weights[span] @ block
                )
                total = part if total is None else total + part
        assert total is not None
        return total

    def __abs__(self) -> "Jacobian":
        return self.map(jnp.abs)

    def map(self, fn: Callable[..., Array], *by_column: Array) -> "Jacobian":
        """Of each entry, with its column's entries of some vectors."""
        return Jacobian(
            [
                Sparse(fn(b.values, *(v[b.columns] for v in by_column)), b.columns)
                if isinstance(b, Sparse)
                else fn(b, *(v[None] for v in by_column))
                for b in self.blocks
            ]
        )

    def map_dense(self, fn: Callable[[Array, slice], Array]) -> "Jacobian":
        return Jacobian(
            [b if isinstance(b, Sparse) else fn(b, span) for b, span in self._placed()]
        )

    def by_row(self, reduce: Callable[..., Array]) -> PerRow:
        return jnp.concatenate(
            [
                reduce(b.values, axis=0) if isinstance(b, Sparse) else reduce(b, axis=1)
                for b in self.blocks
            ]
        )

    def least_ratios(self, numerators: PerRow) -> Vector:
        """The least in each column of a row's numerator over its entry."""
        least = np.inf
        for block, span in self._placed():
            if isinstance(block, Sparse):
                ratios = numerators[None, span] / block.values
                least = jnp.asarray(least).at[block.columns].min(ratios)
            else:
                least = jnp.minimum(least, jnp.min(numerators[span, None] / block, axis=0))
        return jnp.asarray(least)

    def head(self, count: int) -> "Jacobian":
        """Its first rows, which end with a sparse block or within a dense one."""
        return Jacobian(
            [
                block if isinstance(block, Sparse) else block[: count - span.start]
                for block, span in self._placed()
                if span.start < count
            ]
        )

    def apart(self, per_row: PerRow) -> tuple[Array, PerRow, PerRow]:
        """The dense rows and their numbers, and the numbers with 0 in those places."""
        dense = [(b, span) for b, span in self._placed() if not isinstance(b, Sparse)]
        is_dense = np.isin(np.arange(per_row.size), np.r_[*(span for _, span in dense)])
        return (
            jnp.concatenate([block for block, _ in dense]),
            jnp.concatenate([per_row[span] for _, span in dense]),
            jnp.where(is_dense, 0, per_row),
        )

    @property
    def entries(self) -> list[Array]:
        return [b.values if isinstance(b, Sparse) else b for b in self.blocks]

    def with_entries(self, entries: list[Array]) -> "Jacobian":
        pairs = zip(self.blocks, entries, strict=True)
        return Jacobian(
            [Sparse(v, b.columns) if isinstance(b, Sparse) else v for b, v in pairs]
        )


def _times(matrix: Array, v: Vector) -> Array:
    return times(matrix, v) if matrix.size <= _FUSED else matrix @ v


class Bias(NamedTuple):
    """A matrix with a row for each measure and a column for each kink, by its products."""

    times: Linear
    pull: Linear

    @classmethod
    def of(cls, matrix: Float[Array, "measures kinks"]) -> "Bias":
        return cls(lambda v: times(matrix, v), lambda weights: times(matrix.T, weights))


class Differentiator(NamedTuple):
    """Finds Jacobians in as few derivatives as their structure allows."""

    band: Band | None
    numbers: int  # that one derivative works on
    is_forward: bool  # whether reverse mode is ruled out, or the dearer

    def __call__(self, linear: Linear, size: int, structure: Structure) -> Jacobian:
        """That of a `linear` function of this many variables."""
        counts = [count for count, _ in structure]
        rows = np.flatnonzero(np.repeat([own is None for _, own in structure], counts))
        if self.is_forward or rows.size > size:
            own = rows if rows.size < sum(counts) else slice(None)
            dense = self._of_units(lambda v: linear(v)[own], np.arange(size), size).T
        else:
            pull = jax.linear_transpose(linear, jax.ShapeDtypeStruct((size,), FLOAT))
            dense = self._of_units(lambda w: pull(w)[0], rows, sum(counts))
        if rows.size == sum(counts):
            return Jacobian([dense])

        # No sparse row reads two variables of one colour.
        assert self.band is not None
        colours = self.band.places % (self.band.width + 1)
        combs = jax.nn.one_hot(colours, self.band.width + 1, dtype=FLOAT, axis=0)
        images, blocks, used = in_batches(linear, combs, self.numbers), [], 0
        for (count, own), span in zip(structure, spans(counts), strict=True):
            if own is None:
                blocks.append(dense[used : (used := used + count)])
            else:
                found = jnp.take_along_axis(images[:, span], colours[own.variables.T], 0)
                values = jnp.where(own.is_read.T, found, 0)
                blocks.append(Sparse(values, jnp.asarray(own.variables.T)))
        return Jacobian(blocks)

    def _of_units(self, linear: Linear, places: np.ndarray, size: int) -> Array:
        def image(place: Array) -> Array:
            return linear((jnp.arange(size) == place).astype(FLOAT))

        return in_batches(image, jnp.asarray(places), self.numbers)
