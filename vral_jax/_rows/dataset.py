"""The rows of a data set, and samples of them."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._numbers import FLOAT, Scalar, is_floating, safe_ratio
from .._precision.words import Split, is_split, wide_type, widened
from .sample import KEY_KIND, Chunk, Count, Positions, Sample, Weights, stream_key


class Rows(eqx.Module):
    """A data set. With `rows` of None it is the single sample of a problem without data."""

    rows: PyTree  # in their own dtypes, and widened as they are read
    row_weights: Float[Array, " rows"] | None
    key: PRNGKeyArray | None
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
        return jnp.asarray(weights, FLOAT)

    def example(self) -> PyTree:
        def one(leaf: Array | Split) -> jax.ShapeDtypeStruct:
            if isinstance(leaf, Split):
                return jax.ShapeDtypeStruct(
                    leaf.narrow.shape[1:], wide_type(leaf.narrow.dtype)
                )
            return jax.ShapeDtypeStruct(
                leaf.shape[1:], FLOAT if is_floating(leaf) else leaf.dtype
            )

        return jax.tree.map(one, self.rows, is_leaf=is_split)

    def choose(self, count: Count | int) -> Sample:
        """About `count` rows, one from each of that many runs of consecutive rows."""
        if self.is_resampled:
            return Sample(jnp.minimum(jnp.asarray(count, jnp.int32), self.size), None)
        stride = jnp.maximum(self.size // jnp.asarray(count, jnp.int32), 1)
        return Sample((self.size + stride - 1) // stride, stride)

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
        return dataclasses.replace(self, key=stream_key(key, use, step), is_resampled=True)

    def batch(self, index: Count, size: int) -> Chunk:
        """A data set that is no larger than the batch is taken whole."""
        indices = jnp.arange(self.size)
        if size < self.size:
            indices = self._random(index, size)
        rows = widened(jax.tree.map(lambda leaf: leaf[indices], self.rows))
        weights = jnp.ones(len(indices), FLOAT)
        if self.row_weights is not None:
            weights = safe_ratio(self.row_weights[indices].astype(FLOAT), self.mean_weight)
        return Chunk(rows, weights / len(indices))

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
        return count.astype(FLOAT)

    def _indices(self, sample: Sample, positions: Positions) -> Positions:
        if sample.detail is None:
            drawn = jax.vmap(lambda position: self._random(position, 1)[0])(positions)
            whole = jnp.minimum(positions, self.size - 1)
            return jnp.where(sample.count < self.size, drawn, whole)
        # Real rows come sorted or periodic, so the pick within each run is scrambled.
        stride = sample.detail
        start = jnp.minimum(positions, sample.count - 1) * stride
        run = jnp.minimum(stride, self.size - start)
        pick = _scramble(positions) * run.astype(jnp.float32)
        return start + jnp.minimum(pick.astype(start.dtype), run - 1)

    def weights(self, sample: Sample, positions: Positions) -> Weights:
        present = (positions < sample.count).astype(FLOAT)
        if self.row_weights is None:
            return present
        return present * self.row_weights[self._indices(sample, positions)].astype(FLOAT)

    def take(self, sample: Sample, positions: Positions) -> PyTree:
        indices = self._indices(sample, positions)
        rows = jax.tree.map(lambda leaf: leaf.at[indices].get(mode="clip"), self.rows)
        return widened(rows)


def _scramble(positions: Positions) -> Array:
    """A cheap hash onto [0, 1): multiply by 2³²/φ and fold the high bits down, twice."""
    bits = positions.astype(jnp.uint32) + 1
    for _ in range(2):
        bits = bits * jnp.uint32(0x9E3779B9)
        bits = bits ^ (bits >> 15)
    return (bits >> 8).astype(jnp.int32).astype(jnp.float32) * 2.0**-24
