"""Data sets of a few fixed lengths, so that similar ones share a compiled program."""

import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._problem.data import Dataset
from .._rows.sample import chunk_count

# Up to this length a pass costs little more than its dispatch.
_SHORTEST = 256
# Lengths in each doubling. With four, padding adds at most a quarter to a pass.
_LENGTHS_PER_DOUBLING = 4


def padded_length(count: int) -> int:
    step = max(_SHORTEST, 2 ** (count.bit_length() - 1) // _LENGTHS_PER_DOUBLING)
    return chunk_count(count, step) * step


def padded(rows: PyTree, weights: Float[np.ndarray, " rows"] | None = None) -> Dataset:
    """The same expectation, with some rows repeated at a weight of 0."""
    count = len(jax.tree.leaves(rows)[0])
    # Zeros could lie where a function is undefined, which real rows do not.
    order = np.arange(padded_length(count)) % count
    shares = np.zeros(len(order))
    shares[:count] = 1 if weights is None else weights
    return Dataset(jax.tree.map(lambda column: column[order], rows), shares)
