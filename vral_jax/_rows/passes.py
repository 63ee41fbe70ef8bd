"""The loop over a sample's chunks."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from .._numbers import anywhere, rolled, zeros_from
from .._precision.words import widened
from .dataset import Rows
from .sample import Chunk, Count, Sample, chunk_count, chunk_positions
from .spread import Part

Summarise = Callable[[Chunk], tuple[PyTree, PyTree]]
_Visit = Callable[[Count, PyTree], tuple[PyTree, PyTree]]


def totals(
    source: Part, sample: Sample, chunk: int, summarise: Summarise
) -> tuple[PyTree, PyTree]:
    """The chunks' sums with their total weight, and the values of the tracked rows."""

    @jax.jit
    def visit(index: Count, rows: PyTree) -> tuple[PyTree, PyTree]:
        positions = chunk_positions(index, chunk)
        weights = source.weights(sample, positions)
        rows = source.take(sample, positions) if rows is None else rows
        sums, each = summarise(Chunk(widened(rows), weights))
        return (sums, jnp.sum(weights)), each

    if source.size == chunk and isinstance(source, Rows):
        return visit(jnp.int32(0), jax.tree.map(lambda leaf: leaf[0], sample.chunks))
    chunks = chunk_count(sample.count, chunk)
    with rolled():
        if sample.most is None:
            return _loop(visit, chunks, chunk_count(source.tracked, chunk))
        return _scan(visit, sample.chunks, chunks, chunk_count(sample.most, chunk)), None


def _loop(visit: _Visit, chunks: Count, slots: int) -> tuple[PyTree, PyTree]:
    zero, each = zeros_from(lambda: visit(jnp.int32(0), None))
    zero, unravel = ravel_pytree(zero)

    def add(index: Count, state: tuple) -> tuple:
        total, stores = state
        sums, each = visit(index, None)
        stores = jax.tree.map(lambda s, e: s.at[index].set(e, mode="drop"), stores, each)
        return total + ravel_pytree(sums)[0], stores

    # Not `lax.empty`, whose result any `vmap` batches, and the whole solve with it.
    stores = jax.tree.map(lambda e: jnp.zeros((slots, *e.shape), e.dtype), each)
    total, stores = jax.lax.fori_loop(jnp.int32(0), chunks, add, (zero, stores))
    return unravel(total), jax.tree.map(lambda s: jax.lax.collapse(s, 0, 2), stores)


def _scan(visit: _Visit, rows: PyTree, chunks: Count, most: int) -> PyTree:
    """Reverse mode reads each chunk again, and so stores nothing for each row."""
    zero = zeros_from(lambda: visit(jnp.int32(0), None)[0])

    def sums(index: Count, rows: PyTree) -> PyTree:
        if rows is not None:
            return visit(index, rows)[0]
        is_needed = anywhere(index < chunks)
        return jax.lax.cond(is_needed, lambda: visit(index, None)[0], lambda: zero)

    def add(total: PyTree, chunk: tuple) -> tuple[PyTree, None]:
        more = jax.checkpoint(sums, prevent_cse=False)(*chunk)
        return jax.tree.map(jnp.add, total, more), None

    return jax.lax.scan(add, zero, (jnp.arange(most, dtype=jnp.int32), rows))[0]
