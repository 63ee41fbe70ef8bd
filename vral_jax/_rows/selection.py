"""The few rows that have curvature, and weights with which they stand for all."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._numbers import FLOAT, Scalar, ratio, reduce_together, select
from .passes import locate
from .reader import Reader
from .sample import Count, Integer, Picks, Sample, chunk_count, chunk_positions
from .spread import Spread

# Rows for each variable, with which a sampled Hessian gives fast linear convergence.
_ROWS_PER_VARIABLE = 10
_LEAST_ROWS = 1024
# A matrix product does about this many times more arithmetic a second than a pass, so
# that many rows in n of the sample cost no more than a pass does.
_PRODUCT_ADVANTAGE = 8
# Between the answers of two samples, about √(rows × variables) rows cross a kink. A working
# set has this many times more, and the second share of them are far from any kink.
_CROSSINGS, _FAR_SHARE = 5.0, 0.125
# The shares of the top score above which rows might all be kept.
_CUTS = 8.0 ** -np.arange(8)
# Its multiples spread evenly over the unit interval.
_GOLDEN = (5**0.5 - 1) / 2

# A curved row is sure to be picked, or is drawn. The flat ones have the least score.
_SURE, _DRAWN, _FLAT = range(3)


class Totals(NamedTuple):
    kept: Count
    left_out: Scalar  # rows that have curvature
    weight: Scalar

    @property
    def error(self) -> Scalar:
        """The relative standard error of a mean over the kept rows."""
        kept = self.kept.astype(self.weight.dtype)
        return jnp.sqrt(ratio(self.left_out, (self.left_out + kept) * kept))


def select_rows(
    reader: Reader,
    sample: Sample,
    scores: Float[Array, " tracked"],
    variables: int,
    turn: Count | int = 0,
) -> tuple[Totals, Picks]:
    """For a Hessian: the rows whose curvature is above the least, or a sample of them.

    A regulariser gives all rows the same curvature, so one row stands for all those
    that have the least. Each `turn` has another sample, so that Newton's steps do not
    repeat one error.
    """
    source = reader.source
    if source.tracked <= reader.block:
        positions = jnp.arange(source.tracked, dtype=jnp.int32)
        weights = source.weights(sample, positions)
        totals = Totals(sample.count, jnp.zeros((), FLOAT), jnp.sum(weights))
        return totals, Picks(positions, weights, sample.count)

    def wanted(rows: Integer) -> Integer:
        least = max(_ROWS_PER_VARIABLE * variables, _LEAST_ROWS)
        affordable = rows // max(variables // _PRODUCT_ADVANTAGE, 4)
        if isinstance(affordable, int):
            return max(least, affordable)
        return jnp.maximum(least, affordable)

    most = min(wanted(source.tracked), source.tracked)
    capacity = chunk_count(most + 2, reader.block) * reader.block
    # Of working rows, a greater share is taken, so that the Hessian holds their bands.
    count = wanted(
        jnp.minimum(jnp.minimum(sample.count, 2 * sample.length), source.tracked)
    )
    return _select(reader, sample, scores, count, capacity, turn, None)


def working_count(reader: Reader, variables: int, rows: Integer) -> Integer:
    """The size of a working set of these `rows`. Less than a chunk would cost as much."""
    if isinstance(rows, int):
        return max(reader.chunk, math.ceil(_CROSSINGS * math.sqrt(variables * rows)))
    count = _CROSSINGS * jnp.sqrt(variables * rows.astype(FLOAT))
    return jnp.maximum(reader.chunk, count.astype(rows.dtype))


def working_picks(
    reader: Reader, sample: Sample, scores: Float[Array, " tracked"], variables: int
) -> tuple[None, Picks]:
    """Rows that are near a kink by their scores, and an even sample of the others."""
    count = working_count(reader, variables, jnp.minimum(sample.count, scores.size)) - 2
    capacity = working_count(reader, variables, scores.size)
    return None, _select(reader, sample, scores, count, capacity, 0, _FAR_SHARE)[1]


def _select(
    reader: Reader,
    sample: Sample,
    scores: Float[Array, " tracked"],
    count: Count,
    capacity: int,
    turn: Count | int,
    flat_share: float | None,
) -> tuple[Totals, Picks]:
    """At most `count` picks, of which the `flat_share` go to rows of the least score."""
    source, chunk = reader.source, reader.chunk
    assert not isinstance(source, Spread)
    tracked = jnp.minimum(sample.length, source.tracked)
    chunks = chunk_count(tracked, chunk)
    scores = scores.reshape(-1, chunk)
    zero = jnp.zeros((), FLOAT)

    def read(index: Count) -> tuple[Array, Array, Array]:
        return *locate(source, sample, chunk_positions(index, chunk)), scores[index]

    def find_ends(index: Count, state: tuple) -> tuple:
        positions, weights, score = read(index)
        top = jnp.maximum(state[2], jnp.max(weights * score))
        score = jnp.where(weights > 0, score, jnp.inf)
        best = jnp.argmin(score)
        lower = score[best] < state[0]
        return *select(lower, (score[best], positions[best]), state[:2]), top

    least, plain_row, top = jax.lax.fori_loop(
        0, chunks, find_ends, (zero + jnp.inf, jnp.int32(0), zero)
    )
    cuts = top * _CUTS.astype(zero.dtype)

    def tally(index: Count, totals: Array) -> Array:
        _, weights, score = read(index)
        curved = ((weights > 0) & (score > least)).astype(zero.dtype)
        excess = jnp.where(curved > 0, weights * (score - least), 0)
        parts = curved, excess, weights * curved, weights
        parts += tuple(jnp.minimum(excess, top * float(cut)) for cut in _CUTS)
        return totals + jnp.stack(reduce_together(0, *((jax.lax.add, 0, p) for p in parts)))

    totals = jax.lax.fori_loop(0, chunks, tally, jnp.zeros(4 + cuts.size, zero.dtype))
    (curved_count, excess, curved_weight, weight), capped = totals[:4], totals[4:]
    wanted = (1 - (flat_share or 0)) * count.astype(zero.dtype)
    # For a Hessian, half of the picks are even, because a probe can miss a row's curvature.
    by_score = 0.5 if flat_share is None else 1
    spare = count.astype(zero.dtype) - wanted
    # A row can be picked only once, so what the top rows cannot use goes to the next.
    excess = jnp.min(jnp.where(capped < cuts * wanted * by_score, capped, excess))

    def pick(index: Count, state: tuple) -> tuple:
        reached, kept = state
        positions, weights, score = read(index)
        share = ratio(by_score * weights * (score - least), excess)
        share += ratio(1 - by_score, curved_count)
        chance = jnp.where(curved_count <= wanted, 1, jnp.minimum(wanted * share, 1))
        chance = jnp.where((weights > 0) & (score > least), chance, 0)
        if flat_share is not None:
            even = jnp.minimum(ratio(spare * weights, weight - curved_weight), 1)
            chance = jnp.where(score > least, chance, even)
        # Systematic sampling: a row is picked where the running total passes an integer.
        running = reached + jnp.cumsum(chance)
        before = jnp.concatenate([reached[None], running[:-1]])
        slot = jnp.floor(running).astype(jnp.int32)
        slot = jnp.where(
            (jnp.floor(running) > jnp.floor(before)) & (chance > 0), slot, capacity
        )
        group = jnp.where(score > least, jnp.where(chance < 1, _DRAWN, _SURE), _FLAT)
        rows = positions, ratio(weights, chance), group.astype(jnp.int8)
        kept = jax.tree.map(lambda a, b: a.at[slot].set(b, mode="drop"), kept, rows)
        return running[-1], kept

    offset = (0.5 + _GOLDEN * jnp.asarray(turn, zero.dtype)) % 1
    none = tuple(jnp.full(capacity, v) for v in (plain_row, zero, jnp.int8(_FLAT)))
    reached, (positions, weights, groups) = jax.lax.fori_loop(
        0, chunks, pick, (offset, none)
    )
    weights = _adding_up(weights, groups, curved_weight, weight)
    count = jnp.clip(reached.astype(jnp.int32) + 1, 1, capacity)
    left_out = jnp.maximum(curved_count - count.astype(zero.dtype), 0)
    return Totals(count, left_out, weight), Picks(positions, weights, count)


def _adding_up(
    weights: Float[Array, " picks"],
    groups: Int[Array, " picks"],
    curved: Scalar,
    total: Scalar,
) -> Float[Array, " picks"]:
    """Scale the picks that stand for others. The first slot holds a spare flat row."""
    sure, drawn, flat = (jnp.where(groups == g, weights, 0) for g in (_SURE, _DRAWN, _FLAT))
    sums = reduce_together(0, *((jax.lax.add, 0, part) for part in (sure, drawn, flat)))
    flat = jnp.where(sums[2] > 0, flat / sums[2], jnp.zeros_like(flat).at[0].set(1))
    rest = jnp.where(sums[1] > 0, jnp.maximum(curved - sums[0], 0), 0)
    return (
        sure + drawn * ratio(rest, sums[1]) + flat * jnp.maximum(total - sums[0] - rest, 0)
    )
