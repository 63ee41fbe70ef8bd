"""A SciPy sparse matrix, centred without filling it in, for NumPy and for JAX."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Float, Int

PerRow = Float[np.ndarray, " rows"]
PerColumn = Float[np.ndarray, " columns"]

# A variance below this share of the mean square is the rounding of a constant column.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Centred:
    """The matrix `entries` − outer(`roots`, `means`)."""

    entries: Any  # in compressed columns
    roots: PerRow
    means: PerColumn

    @classmethod
    def of(cls, matrix: Any, shares: PerRow, is_centred: bool = True) -> Self:
        """√shares × (`matrix` − its weighted mean), with constant columns exactly 0."""
        entries, roots = matrix.tocsc(copy=True), np.sqrt(shares)
        entries.sum_duplicates()
        entries.data *= roots[entries.indices]
        means = entries.T @ roots * is_centred
        squares = entries.power(2).T @ np.ones_like(roots)
        varies = squares - means**2 > _ROUNDING * squares
        entries.data *= np.repeat(varies, np.diff(entries.indptr))
        entries.eliminate_zeros()
        return cls(entries, roots, means * varies)

    def __matmul__(self, coef: PerColumn) -> PerRow:
        return self.entries @ coef - self.roots * (self.means @ coef)

    def pull_back(self, values: PerRow) -> PerColumn:
        """The product with the transpose."""
        return self.entries.T @ values - self.means * (self.roots @ values)

    def norms(self) -> PerColumn:
        squares = self.entries.power(2).T @ np.ones_like(self.roots)
        return np.sqrt(np.maximum(squares - self.means**2, 0))

    def gram(self) -> Float[np.ndarray, "columns columns"]:
        return (self.entries.T @ self.entries).toarray() - np.outer(self.means, self.means)

    def take(self, columns: Int[np.ndarray, " chosen"]) -> Self:
        return type(self)(self.entries[:, columns], self.roots, self.means[columns])

    def traceable(self) -> Callable[[Float[Array, " columns"]], Float[Array, " rows"]]:
        """The product in JAX. It costs as the entries do, however uneven the rows are."""
        entries, roots, means = self.entries.tocsr().tocoo(), self.roots, self.means
        # With few lengths, similar choices of columns share a compiled program.
        step = 2 ** max(entries.nnz.bit_length() - 2, 0)
        spare = (0, step - entries.nnz % step)
        rows = np.pad(entries.row, spare, constant_values=len(roots) - 1)
        columns, values = np.pad(entries.col, spare), np.pad(entries.data, spare)

        def product(coef: Float[Array, " columns"]) -> Float[Array, " rows"]:
            terms = values * coef[columns]
            sums = jax.ops.segment_sum(terms, rows, len(roots), indices_are_sorted=True)
            return sums - roots * (means @ coef)

        return product
