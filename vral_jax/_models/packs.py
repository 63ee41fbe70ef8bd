"""The rows of a SciPy sparse matrix in arrays of one shape, however uneven they are."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._rows.sample import chunk_count

# Rows are padded one by one while the longest is at most this many times the mean.
_EVEN = 2
# Widths are multiples of this, so that similar matrices share a compiled program.
_WIDTH_STEP = 8


class Packs(NamedTuple):
    """Each pack holds the entries of a few rows, long and short together, then zeros."""

    columns: Int[np.ndarray, "*packs width"]
    values: Float[np.ndarray, "*packs width"]
    slots: Int[np.ndarray, "*packs width"] | None  # which row, if a pack has several

    def products(
        self, coef: Float[Array, " columns"], slots: int
    ) -> Float[Array, " slots"]:
        """Of one pack's rows with `coef`."""
        if self.slots is None:
            return (coef[self.columns] @ self.values)[None]
        return jax.ops.segment_sum(self.values * coef[self.columns], self.slots, slots)


def pack(matrix: Any) -> tuple[Packs, Int[np.ndarray, "packs slots"]]:
    """The packs, and the row in each slot, or −1. Padding at most about doubles them."""
    matrix = matrix.tocsr()
    lengths = np.diff(matrix.indptr)
    unevenness = lengths.max() / max(lengths.mean(), 1)
    slots = 1 if unevenness <= _EVEN else int(np.ceil(unevenness))
    # Dealt out longest first, no pack gets more than its share and one longest row.
    order = np.argsort(-lengths, kind="stable") if slots > 1 else np.arange(len(lengths))
    members = np.pad(order, (0, -len(order) % slots), constant_values=-1)
    members = members.reshape(slots, -1).T

    sizes = np.where(members >= 0, lengths[members], 0)
    loads, ordered = sizes.sum(axis=1), matrix[members[members >= 0]]
    width = _WIDTH_STEP * chunk_count(max(loads.max(), 1), _WIDTH_STEP)
    is_filled = np.arange(width) < loads[:, None]

    def laid_out(entries: np.ndarray, dtype: type) -> np.ndarray:
        array = np.zeros(is_filled.shape, dtype)
        array[is_filled] = entries
        return array

    owners = None
    if slots > 1:
        owners = laid_out(np.repeat(np.arange(sizes.size) % slots, sizes.ravel()), np.int32)
    columns, values = laid_out(ordered.indices, np.int32), laid_out(ordered.data, float)
    return Packs(columns, values, owners), members
