"""A SciPy sparse matrix, centred without filling it in, for NumPy and for JAX."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

PerRow = Float[np.ndarray, " rows"]
PerColumn = Float[np.ndarray, " columns"]
Dense = Float[np.ndarray, "rows *columns"]

# Where the variance is below this share of the mean square, subtracting the mean from a
# product would cancel digits. Such a column is nearly full, so it is centred in place.
_CANCELS = 0.01
# Rows in a product that is dense.
_BLOCK = 4096


def centred(table: Dense, shares: PerRow) -> Dense:
    """`table` less its weighted mean."""
    # Measured from one row, a constant column centres to exactly 0.
    offsets = table - table[shares.argmax()]
    return offsets - shares @ offsets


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
        means = entries.T @ shares * is_centred
        is_far = means**2 > (1 - _CANCELS) * (entries.power(2).T @ shares)
        if is_far.any():
            far, order = entries[:, is_far].toarray(), np.argsort(is_far, kind="stable")
            parts = [entries[:, ~is_far], scipy.sparse.csc_array(centred(far, shares))]
            joined: Any = scipy.sparse.hstack(parts, "csc")
            entries = joined[:, np.argsort(order)]
        entries.data *= roots[entries.indices]
        entries.eliminate_zeros()
        return cls(entries, roots, means * ~is_far)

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

    def gram_along(
        self, directions: Float[np.ndarray, "columns few"]
    ) -> tuple[Float[np.ndarray, "columns few"], Float[np.ndarray, "few few"]]:
        """AᵀB and BᵀB for B = A @ `directions`, which keep their digits if B is small."""
        rows, count = self.entries.tocsr(), directions.shape[1]
        cross, square = np.zeros_like(directions), np.zeros((count, count))
        for start in range(0, len(self.roots), _BLOCK):
            block, roots = rows[start : start + _BLOCK], self.roots[start : start + _BLOCK]
            images = block @ directions - np.outer(roots, self.means @ directions)
            cross += block.T @ images - np.outer(self.means, roots @ images)
            square += images.T @ images
        return cross, square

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
