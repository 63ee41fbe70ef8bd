"""A few rows that stand for many. One that is kept with chance p has its weight over p."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numbers import FLOAT, Scalar, ratio, rolled, sums
from .reader import Reader
from .sample import Chunk, Positions, Sample

PerRow = Float[Array, " rows"]

# The share of the picks that go by weight alone.
_EVEN_SHARE = 0.15
# The chances add up to at least this share of the room.
_FILLED = 0.95


class Picks(NamedTuple):
    places: Positions
    weights: PerRow  # which add up to those of all rows
    own: PerRow  # the part of each that is the row's own


def pick(weights: PerRow, scores: PerRow, prominence: PerRow | None, count: int) -> Picks:
    """Chances grow with the `scores`, and with the weights times any `prominence`."""
    even = weights if prominence is None else weights * prominence
    chances = _chances(scores, even, count)
    # Systematic sampling takes each row at most once, and one with p = 1 for certain.
    marks, running = np.arange(count) + 0.5, jnp.cumsum(chances)
    with rolled():
        places = jnp.minimum(jnp.searchsorted(running, marks), weights.size - 1)
    own = jnp.where(marks < running[-1], weights[places], 0)
    kept = ratio(own, chances[places])
    # The rows that stand for most others make up the total.
    spread = (kept - own) * ratio(kept, own)
    kept += spread * ratio(jnp.sum(weights) - jnp.sum(kept), jnp.sum(spread))
    return Picks(places.astype(jnp.int32), jnp.maximum(kept, own), own)


def pick_rows(
    reader: Reader,
    sample: Sample,
    scores: Float[Array, "*devices tracked"],
    prominence: Float[Array, "*devices tracked"] | None,
    count: int,
) -> tuple[Chunk, PerRow]:
    """Rows whose weights add up to 1, with the share of each that is the row's own.

    Each device picks as many of its own.
    """

    def of_part(part: Reader, sample: Sample, scores: Array, prominence: Array) -> tuple:
        weights = part.source.weights(sample, jnp.arange(scores.size, dtype=jnp.int32))
        places, *both = pick(weights, scores, prominence, -(-count // reader.devices))
        return None, (part.source.take(sample, places), *both)

    found = reader.on_devices(sample, of_part, scores, prominence)[1]
    rows, weights, own = reader.gathered(found)
    chunk = Chunk(rows, ratio(weights, jnp.sum(weights), 1 / weights.size))
    return chunk, ratio(own, weights)


def _chances(scores: PerRow, weights: PerRow, count: int) -> PerRow:
    """min(1, a·weight + c·score). Their sum is concave in c, so Newton's method from 0
    never takes it past `count`."""
    total, present = sums(weights, (weights > 0).astype(FLOAT))
    even = weights * ratio(_EVEN_SHARE * count, total)

    def rates() -> PerRow:
        # Where no row has a score, their weights fill the room.
        return jnp.where(weights > 0, scores.astype(FLOAT), 0) + 1e-30 * even

    def raised(state: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        chances = even + state[0] * rates()
        filled, slope = sums(jnp.minimum(chances, 1), jnp.where(chances < 1, rates(), 0))
        return state[0] + ratio(count - filled, slope), jnp.where(slope > 0, filled, count)

    start = jnp.zeros((), FLOAT), jnp.where(present > count, 0 * total, count)
    factor, _ = jax.lax.while_loop(lambda state: state[1] < _FILLED * count, raised, start)
    return jnp.where(present > count, jnp.minimum(even + factor * rates(), 1), weights > 0)
