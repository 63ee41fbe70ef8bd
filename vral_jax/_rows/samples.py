"""Samples of a size chosen at run time, read in chunks of a fixed size."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._numbers import Scalar, cast_floats, ratio
from .._smoothing.tracing import Traced

Count = Int[Array, ""]
Positions = Int[Array, " chunk"]
Weights = Float[Array, " chunk"]

KEY_KIND = "threefry2x32"

# A chunk of this many numbers stays in a CPU's last cache between its two readings.
_CHUNK_NUMBERS = 2**20
# Below the first, dispatch dominates; above the second, nothing more is gained.
_CHUNK_ROWS = (64, 4096)
# Enough for fast matrix products, with little padding when few rows are curved.
_BLOCK_ROWS = 256
# A data set is split at least this finely, so that early steps can read a small part,
_MIN_CHUNKS = 16
# unless that makes chunks shorter than this.
_SHORT_CHUNK = 512
# Bytes of draws that are kept between passes, since drawing costs more than a pass.
_DRAW_MEMORY = 2**29
# The store is cleared in every outer step, so short rows do not get all that room.
_KEPT_DRAWS = 2**21
# Draws for which a score or a loss is stored. They stand for all the others.
_TRACKED_DRAWS = 2**20


class Sample(eqx.Module):
    """`count` rows of a source.

    Reverse mode needs loops of a fixed length, which `most`, a bound on `count`, gives.
    """

    count: Count
    detail: Any  # the source's own note of which rows
    most: int | None = eqx.field(static=True, default=None)
    chunks: PyTree = None  # the rows themselves, if they are laid out by chunk


class Rows(eqx.Module):
    """A data set. With `rows` of None it is the single sample of a problem without data."""

    rows: PyTree
    row_weights: Float[Array, " rows"] | None
    key: PRNGKeyArray | None
    dtype: Any = eqx.field(static=True)
    is_resampled: bool = eqx.field(static=True, default=False)

    @property
    def size(self) -> int:
        return next((len(leaf) for leaf in jax.tree.leaves(self.rows)), 1)

    @property
    def tracked(self) -> int:
        return self.size

    @property
    def mean_weight(self) -> Scalar:
        weights = 1 if self.row_weights is None else jnp.mean(self.row_weights)
        return jnp.asarray(weights, self.dtype)

    def example(self) -> PyTree:
        def one(leaf: Array) -> jax.ShapeDtypeStruct:
            floating = jnp.issubdtype(leaf.dtype, jnp.floating)
            return jax.ShapeDtypeStruct(
                leaf.shape[1:], self.dtype if floating else leaf.dtype
            )

        return jax.tree.map(one, self.rows)

    def chunk_size(self, rows: int) -> int:
        most = min(rows, max(self.size // _MIN_CHUNKS, _SHORT_CHUNK))
        return math.ceil(self.size / math.ceil(self.size / most))

    def choose(self, count: Count | int) -> Sample:
        """About `count` rows, one from each of that many runs of consecutive rows."""
        if self.is_resampled:
            return Sample(jnp.minimum(jnp.asarray(count, jnp.int32), self.size), None)
        stride = jnp.maximum(self.size // jnp.asarray(count, jnp.int32), 1)
        return Sample((self.size + stride - 1) // stride, stride)

    def keep(self, count: Count, chunk: int, most: int) -> Sample:
        return self.choose(count)

    def whole(self, count: Count, chunk: int, most: int) -> Sample:
        """All rows, for derivatives. Laid out by chunk, their cotangents take one pass."""

        def by_chunk(leaf: Array) -> Array:
            padding = [(0, -self.size % chunk)] + [(0, 0)] * (leaf.ndim - 1)
            return jnp.pad(leaf, padding, "edge").reshape(-1, chunk, *leaf.shape[1:])

        chunks = jax.tree.map(by_chunk, self.rows)
        return Sample(jnp.int32(self.size), jnp.int32(1), self.size, chunks)

    def on_stream(self, use: int, step: Count | int) -> "Rows":
        """These rows, of which any sample short of all is drawn with replacement."""
        key = jax.random.key(0, impl=KEY_KIND) if self.key is None else self.key
        return dataclasses.replace(self, key=_stream(key, use, step), is_resampled=True)

    def batch(self, index: Count, size: int) -> tuple[PyTree, Weights]:
        """A data set that is no larger than the batch is taken whole."""
        indices = jnp.arange(self.size)
        if size < self.size:
            indices = self._random(index, size)
        rows = cast_floats(jax.tree.map(lambda leaf: leaf[indices], self.rows), self.dtype)
        weights = jnp.ones(len(indices), self.dtype)
        if self.row_weights is not None:
            weights = ratio(self.row_weights[indices].astype(self.dtype), self.mean_weight)
        return rows, weights / len(indices)

    def _random(self, index: Count, size: int) -> Positions:
        assert self.key is not None
        key = jax.random.fold_in(self.key, index)
        return jax.random.randint(key, (size,), 0, self.size, jnp.int32)

    def effective_count(self, sample: Sample) -> Array:
        """Kish's count of equally weighted rows that would be as precise as all these."""
        weights = self.row_weights
        count = (
            sample.count if weights is None else jnp.sum(weights) ** 2 / (weights @ weights)
        )
        return count.astype(self.dtype)

    def _indices(self, sample: Sample, positions: Positions) -> Positions:
        if sample.detail is None:
            drawn = jax.vmap(lambda position: self._random(position, 1)[0])(positions)
            whole = jnp.minimum(positions, self.size - 1)
            return jnp.where(sample.count < self.size, drawn, whole)
        # Real rows come sorted or periodic, so the pick within each run is scrambled.
        stride = sample.detail
        start = jnp.minimum(positions, sample.count - 1) * stride
        run = jnp.minimum(stride, self.size - start).astype(jnp.uint32)
        return start + (_scramble(positions) % run).astype(start.dtype)

    def weights(self, sample: Sample, positions: Positions) -> Weights:
        present = (positions < sample.count).astype(self.dtype)
        if self.row_weights is None:
            return present
        return present * self.row_weights[self._indices(sample, positions)].astype(
            self.dtype
        )

    def take(self, sample: Sample, positions: Positions) -> PyTree:
        indices = self._indices(sample, positions)
        rows = jax.tree.map(lambda leaf: leaf.at[indices].get(mode="clip"), self.rows)
        return cast_floats(rows, self.dtype)

    def take_run(self, sample: Sample, positions: Positions) -> PyTree:
        return self.take(sample, positions)


class Draws(eqx.Module):
    """A distribution, in which each sample size has its own stream of draws.

    With a `size`, it is instead the data set of the first that many draws of one stream.
    """

    draw: Traced
    key: PRNGKeyArray
    args: PyTree
    dtype: Any = eqx.field(static=True)
    size: int | None = eqx.field(static=True, default=None)

    @property
    def tracked(self) -> int:
        return min(self.size or _TRACKED_DRAWS, _TRACKED_DRAWS)

    @property
    def mean_weight(self) -> Scalar:
        return jnp.ones((), self.dtype)

    def first(self, count: int) -> "Draws":
        return dataclasses.replace(self, size=count)

    def on_stream(self, use: int, step: Count | int) -> "Draws":
        return dataclasses.replace(self, key=_stream(self.key, use, step))

    def batch(self, index: Count, size: int) -> tuple[PyTree, Weights]:
        keys = jax.random.split(jax.random.fold_in(self.key, index), size)
        return jax.vmap(self._one)(keys), jnp.full(size, 1 / size, self.dtype)

    def effective_count(self, sample: Sample) -> Array:
        return sample.count.astype(self.dtype)

    def example(self) -> PyTree:
        return jax.eval_shape(self._one, self.key)

    def chunk_size(self, rows: int) -> int:
        return rows

    def choose(self, count: Count | int) -> Sample:
        return Sample(jnp.asarray(count, jnp.int32), None)

    def keep(self, count: Count, chunk: int, most: int) -> Sample:
        """`count` draws, at most `most`, of which those that fit in memory are kept."""
        sample, example = self.choose(count), self.example()
        row_bytes = sum(
            leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(example)
        )
        slots = chunk_count(
            min(_DRAW_MEMORY // max(row_bytes, 1) + 1, _KEPT_DRAWS, most), chunk
        )

        def fill(index: Count, kept: PyTree) -> PyTree:
            rows = self.take(sample, chunk_positions(index, chunk))
            return jax.tree.map(lambda store, new: store.at[index].set(new), kept, rows)

        empty = jax.tree.map(
            lambda e: jnp.zeros((slots, chunk, *e.shape), e.dtype), example
        )
        filled = jnp.minimum(chunk_count(sample.count, chunk), slots)
        return Sample(sample.count, (jax.lax.fori_loop(0, filled, fill, empty), filled))

    def whole(self, count: Count, chunk: int, most: int) -> Sample:
        """The draws of an answer, for derivatives."""
        return Sample(count, None, most)

    def weights(self, sample: Sample, positions: Positions) -> Weights:
        return (positions < sample.count).astype(self.dtype)

    def _one(self, key: PRNGKeyArray) -> PyTree:
        return cast_floats(self.draw(key, self.args)[0], self.dtype)

    def take(self, sample: Sample, positions: Positions) -> PyTree:
        stream = jax.random.fold_in(self.key, self.size or sample.count)
        return jax.vmap(lambda i: self._one(jax.random.fold_in(stream, i)))(positions)

    def take_run(self, sample: Sample, positions: Positions) -> PyTree:
        """`take` for the positions of one whole chunk."""
        if sample.detail is None:
            return self.take(sample, positions)
        kept, filled = sample.detail
        index = positions[0] // len(positions)
        return jax.lax.cond(
            index < filled,
            lambda: jax.tree.map(lambda store: store[index], kept),
            lambda: self.take(sample, positions),
        )


def _stream(key: PRNGKeyArray, use: int, step: Count | int) -> PRNGKeyArray:
    """Uses are numbered above any sample size, so that no two streams meet."""
    return jax.random.fold_in(jax.random.fold_in(key, 2**30 + use), step)


def chunk_count(count: Any, chunk: int) -> Any:
    return (count + chunk - 1) // chunk


def chunk_positions(index: Count, chunk: int) -> Positions:
    return jnp.asarray(index, jnp.int32) * chunk + jnp.arange(chunk, dtype=jnp.int32)


def run_lengths(footprint: int, shared: int) -> tuple[int, int]:
    """The rows that suit a chunk of a pass, and those that suit a block of a Hessian.

    Each row takes `footprint` numbers, and each chunk also reads `shared` ones, such as
    the matrix of a quadratic term. A chunk is long enough that those do not dominate.
    """
    least, most = _CHUNK_ROWS
    cached = min(max(_CHUNK_NUMBERS // footprint, least), most)
    worthwhile = min(shared // footprint, most)
    return max(cached, worthwhile), min(cached, _BLOCK_ROWS)


def _scramble(positions: Positions) -> Array:
    """A cheap integer hash: multiply by 2³²/φ and fold the high bits down, twice."""
    bits = positions.astype(jnp.uint32) + 1
    for _ in range(2):
        bits = bits * jnp.uint32(0x9E3779B9)
        bits = bits ^ (bits >> 15)
    return bits
