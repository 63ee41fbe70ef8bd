"""The draws of a sampler."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._numbers import FLOAT, Scalar
from .._precision.words import widened
from .._smoothing.tracing import Traced
from .sample import Chunk, Count, Positions, Sample, Weights, stream_key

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
        return Chunk.evenly(jax.vmap(self._one)(keys), size)

    def effective_count(self, sample: Sample) -> Array:
        return sample.count.astype(FLOAT)

    def example(self) -> PyTree:
        return jax.eval_shape(lambda key: self._one(key), self.key)

    def choose(self, count: Count | int) -> Sample:
        return Sample(jnp.asarray(count, jnp.int32), None)

    def whole(self, count: Count, chunk: int, most: int) -> Sample:
        """The draws of an answer, for derivatives."""
        return Sample(count, None, most)

    def weights(self, sample: Sample, positions: Positions) -> Weights:
        return (positions < sample.count).astype(FLOAT)

    def _one(self, key: PRNGKeyArray) -> PyTree:
        return widened(self.draw(key, self.args)[0])

    def take(self, sample: Sample, positions: Positions) -> PyTree:
        stream = jax.random.fold_in(self.key, self.size or sample.count)
        return jax.vmap(lambda i: self._one(jax.random.fold_in(stream, i)))(positions)
