"""A few rows that stand for a sample, picked with chances of the caller's choosing."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numbers import Scalar, ratio
from .reader import Reader
from .sample import Chunk, Positions, Sample


def pick_rows(
    reader: Reader, sample: Sample, scores: Float[Array, "*devices tracked"], count: int
) -> Chunk:
    """Chances go by a row's weight times its positive score, which the result undoes.

    Each device picks `count` rows of its own, and a second round picks among those.
    """

    def of_part(part: Reader, sample: Sample, scores: Array) -> tuple[None, tuple]:
        weights = part.source.weights(sample, jnp.arange(scores.size, dtype=jnp.int32))
        places, total = _stratified(weights * scores, count)
        return None, (places, scores[places], jnp.full(count, total))

    found = reader.on_devices(sample, of_part, scores)[1]
    places, scores, totals = (part.ravel() for part in found)
    chosen, _ = _stratified(totals, count)
    positions = places[chosen] * (places.size // count) + chosen // count
    weights = ratio(1, scores[chosen])
    return Chunk(reader.take(sample, positions).rows, ratio(weights, jnp.sum(weights)))


def _stratified(masses: Float[Array, " rows"], count: int) -> tuple[Positions, Scalar]:
    """One pick from each of `count` equal parts of the total mass, and that total."""
    # Real rows can be periodic, so the picks are not evenly spaced.
    marks = (np.arange(count) + np.random.default_rng(0).uniform(0.01, 0.99, count)) / count
    running = jnp.cumsum(masses)
    found = jnp.searchsorted(running, running[-1] * jnp.asarray(marks, masses.dtype))
    return jnp.minimum(found, masses.size - 1).astype(jnp.int32), running[-1]
