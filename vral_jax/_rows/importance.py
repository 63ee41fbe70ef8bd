"""A few rows that stand for many. One that is kept with chance p has its weight over p."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numbers import FLOAT, Scalar, ratio, rolled, sums
from .reader import Reader
from .sample import Chunk, Positions, Sample, chunk_count

PerRow = Float[Array, " rows"]

# The share of the picks that go by weight alone.
_EVEN_SHARE = 0.15
# The chances add up to at least this share of the room.
_FILLED = 0.95
# Running sums are kept for blocks of this many rows.
_BLOCK = 8
# Float32 holds this factor on the scores.
_MOST_FACTOR = 1e36


class Picks(NamedTuple):
    places: Positions
    weights: PerRow  # which add up to those of all rows
    own: PerRow  # the part of each that is the row's own


def pick(weights: PerRow, scores: PerRow, prominence: PerRow | None, count: int) -> Picks:
    """Chances grow with the `scores`, and with the weights times any `prominence`."""
    even = weights * ratio(1, jnp.sum(weights)) * (1 if prominence is None else prominence)
    # Both are as long as the data.
    scores, even = (_in_blocks(each.astype(jnp.float32)) for each in (scores, even))
    chances, at = _chances(scores, even, count), partial(jnp.take, axis=0, mode="clip")
    # Systematic sampling takes each row at most once, and one with p = 1 for certain.
    marks = jnp.arange(count, dtype=FLOAT) + 0.5
    ends = jnp.cumsum(jnp.sum(chances(scores, even), axis=1).astype(FLOAT))
    with rolled():
        blocks = jnp.minimum(jnp.searchsorted(ends, marks), ends.size - 1)
    near = chances(at(scores, blocks), at(even, blocks)).astype(FLOAT)
    after = near @ np.tri(_BLOCK, k=-1)  # the chances of the later rows in the block
    within = jnp.sum(
        after[:, :-1] > (at(ends, blocks) - marks)[:, None], axis=1, dtype=blocks.dtype
    )
    places = jnp.minimum(_BLOCK * blocks + within, weights.size - 1)
    own = jnp.where(marks < ends[-1], at(weights, places), 0)
    kept = ratio(own, jnp.take_along_axis(near, within[:, None], 1)[:, 0])
    # The rows that stand for most others make up the total.
    spread = (kept - own) * ratio(kept, own)
    kept += spread * ratio(jnp.sum(weights) - jnp.sum(kept), jnp.sum(spread))
    return Picks(places.astype(jnp.int32), jnp.maximum(kept, own), own)


def best_picks(
    reader: Reader,
    sample: Sample,
    scores: Float[Array, "*devices tracked"],
    prominence: Float[Array, "*devices tracked"] | None,
    count: int,
) -> Picks:
    """Each device picks as many of its own rows."""

    def of_part(part: Reader, sample: Sample, scores: Array, prominence: Array) -> tuple:
        weights = part.source.weights(sample, jnp.arange(scores.size, dtype=jnp.int32))
        return None, pick(weights, scores, prominence, chunk_count(count, reader.devices))

    return reader.on_devices(sample, of_part, scores, prominence)[1]


def even_picks(reader: Reader, count: int) -> Picks:
    """From `reader.choose(count)`, which may be longer or shorter."""
    each = chunk_count(count, reader.devices)

    def of_part(part: Reader, sample: Sample) -> tuple[None, Picks]:
        places = (
            jnp.arange(each, dtype=jnp.int64)
            * jnp.maximum(sample.count.astype(jnp.int64), each)
            // each
        )
        weights = part.source.weights(sample, places := places.astype(jnp.int32))
        return None, Picks(places, weights, weights)

    return reader.on_devices(reader.choose(count), of_part)[1]


def picked(reader: Reader, sample: Sample, picks: Picks) -> tuple[Chunk, PerRow]:
    """Their weights add up to 1. With them comes the share of each that is its own."""

    def of_part(part: Reader, sample: Sample, picks: Picks) -> tuple:
        return None, (part.source.take(sample, picks.places), picks.weights, picks.own)

    rows, weights, own = reader.joined(reader.on_devices(sample, of_part, picks)[1])
    chunk = Chunk(rows, ratio(weights, jnp.sum(weights), 1 / weights.size))
    return chunk, ratio(own, weights)


def _in_blocks(values: PerRow) -> Float[Array, "blocks block"]:
    return jnp.pad(values, (0, -values.size % _BLOCK)).reshape(-1, _BLOCK)


def _chances(scores: Array, weights: Array, count: int) -> Callable[[Array, Array], Array]:
    """min(1, a·weight + c·score). Their sum is concave in c, so Newton's method from 0
    never takes it past `count`."""
    total, present = sums(*(v.astype(FLOAT).ravel() for v in (weights, weights > 0)))
    base = ratio(_EVEN_SHARE * count, total)

    def uncapped(factor: Scalar, scores: Array, weights: Array) -> tuple[Array, Array]:
        """With their slopes in c. Where no row has a score, weights fill the room."""
        rates = jnp.where(weights > 0, scores, 0) + 1e-20 * weights
        return base.astype(rates.dtype) * weights + factor.astype(
            rates.dtype
        ) * rates, rates

    def raised(state: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        chances, rates = uncapped(state[0], scores.ravel(), weights.ravel())
        filled, slope = sums(
            jnp.minimum(chances, 1).astype(FLOAT),
            jnp.where(chances < 1, rates, 0).astype(FLOAT),
        )
        factor = jnp.minimum(state[0] + ratio(count - filled, slope), _MOST_FACTOR)
        return factor, jnp.where((slope > 0) & (factor < _MOST_FACTOR), filled, count)

    start = jnp.zeros((), FLOAT), jnp.where(present > count, 0 * total, count)
    factor, _ = jax.lax.while_loop(lambda state: state[1] < _FILLED * count, raised, start)

    def chances(scores: Array, weights: Array) -> Array:
        capped = jnp.minimum(uncapped(factor, scores, weights)[0], 1)
        return jnp.where(present > count, capped, jnp.sign(weights))

    return chances
