"""A sample, whose size is chosen at run time, and the fixed chunks it is read in."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._numbers import FLOAT

Count = Int[Array, ""]
Positions = Int[Array, " chunk"]
Weights = Float[Array, " chunk"]
Integer = TypeVar("Integer", int, Array)

KEY_KIND = "threefry2x32"


class Sample(eqx.Module):
    """`count` rows of a source.

    Reverse mode needs loops of a fixed length, which `most`, a bound on `count`, gives.
    """

    count: Count
    detail: PyTree  # the source's own note of which rows
    most: int | None = eqx.field(static=True, default=None)
    chunks: PyTree = None  # the rows themselves, if they are laid out by chunk
    shares: PyTree = None  # the mean of each measure's `given` over them, once known


class Chunk(NamedTuple):
    """Rows that are held together, stacked on axis 0."""

    rows: PyTree
    weights: Weights

    @classmethod
    def evenly(cls, rows: PyTree, count: int) -> "Chunk":
        return cls(rows, jnp.full(count, 1 / count, FLOAT))

    def map(self, fn: Callable[..., PyTree], *per_row: Array) -> PyTree:
        return jax.vmap(fn, axis_size=self.weights.size)(self.rows, *per_row)


def stream_key(key: PRNGKeyArray, use: int, step: Count | int) -> PRNGKeyArray:
    """Uses are numbered above any sample size, so that no two streams meet."""
    return jax.random.fold_in(jax.random.fold_in(key, 2**30 + use), step)


def chunk_count(count: Integer, chunk: int) -> Integer:
    return (count + chunk - 1) // chunk


def chunk_positions(index: Count, chunk: int) -> Positions:
    return jnp.asarray(index, jnp.int32) * chunk + jnp.arange(chunk, dtype=jnp.int32)
