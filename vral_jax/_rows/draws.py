"""The draws of a sampler."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._numbers import FLOAT, Scalar, anywhere
from .._precision.words import widened
from .._smoothing.tracing import Traced
from .sample import (
    Chunk,
    Count,
    Positions,
    Sample,
    Weights,
    chunk_count,
    chunk_positions,
    stream_key,
)

# Bytes of draws that are kept between passes, since drawing costs more than a pass.
_DRAW_MEMORY = 2**29
# The store is cleared in every outer step, so short rows do not get all that room.
_KEPT_DRAWS = 2**21
# Draws for which a score or a loss is stored. They stand for all the others.
_TRACKED_DRAWS = 2**20


class Draws(eqx.Module):
    """A distribution, in which each sample size has its own stream of draws.

    With a `size`, it is instead the data set of the first that many draws of one stream.
    """

    draw: Traced
    key: PRNGKeyArray
    args: PyTree
    size: int | None = eqx.field(static=True, default=None)

    @property
    def tracked(self) -> int:
        return min(self.size or _TRACKED_DRAWS, _TRACKED_DRAWS)

    @property
    def mean_weight(self) -> Scalar:
        return jnp.ones((), FLOAT)

    def first(self, count: int) -> "Draws":
        return dataclasses.replace(self, size=count)

    def on_stream(self, use: int, step: Count | int) -> "Draws":
        return dataclasses.replace(self, key=stream_key(self.key, use, step))

    def batch(self, index: Count, size: int) -> Chunk:
        keys = jax.random.split(jax.random.fold_in(self.key, index), size)
        return Chunk.evenly(widened(jax.vmap(self._one)(keys)), size, FLOAT)

    def effective_count(self, sample: Sample) -> Array:
        return sample.count.astype(FLOAT)

    def example(self) -> PyTree:
        return jax.eval_shape(lambda key: widened(self._one(key)), self.key)

    def chunk_size(self, rows: int) -> int:
        return rows

    def choose(self, count: Count | int) -> Sample:
        return Sample(jnp.asarray(count, jnp.int32), None)

    def keep(self, count: Count, chunk: int, most: int) -> Sample:
        """`count` draws, at most `most`, of which those that fit in memory are kept."""
        sample, example = self.choose(count), self.draw.result
        row_bytes = sum(
            leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(example)
        )
        slots = chunk_count(
            min(_DRAW_MEMORY // max(row_bytes, 1) + 1, _KEPT_DRAWS, most), chunk
        )

        def fill(index: Count, kept: PyTree) -> PyTree:
            rows = self._drawn(sample, chunk_positions(index, chunk))
            return jax.tree.map(lambda store, new: store.at[index].set(new), kept, rows)

        empty = jax.tree.map(
            lambda e: jnp.zeros((slots, chunk, *e.shape), e.dtype), example
        )
        filled = jnp.minimum(chunk_count(sample.count, chunk), slots)
        kept = jax.lax.fori_loop(0, filled, fill, empty)
        return Sample(sample.count, (kept, filled * chunk))

    def whole(self, count: Count, chunk: int, most: int) -> Sample:
        """The draws of an answer, for derivatives."""
        return Sample(count, None, most)

    def weights(self, sample: Sample, positions: Positions) -> Weights:
        return (positions < sample.count).astype(FLOAT)

    def _one(self, key: PRNGKeyArray) -> PyTree:
        return self.draw(key, self.args)[0]

    def _drawn(self, sample: Sample, positions: Positions) -> PyTree:
        stream = jax.random.fold_in(self.key, self.size or sample.count)
        return jax.vmap(lambda i: self._one(jax.random.fold_in(stream, i)))(positions)

    def take(self, sample: Sample, positions: Positions) -> PyTree:
        drawn = functools.partial(self._drawn, sample, positions)
        if sample.detail is None:
            return widened(drawn())
        kept, count = sample.detail

        def stored(store: Array) -> Array:
            return jax.lax.collapse(store, 0, 2).at[positions].get(mode="clip")

        is_drawn = anywhere(jnp.max(positions) >= count)
        return widened(jax.lax.cond(is_drawn, drawn, lambda: jax.tree.map(stored, kept)))
