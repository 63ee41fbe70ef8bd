"""The few rows that have curvature, and weights with which they stand for all."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._numbers import Scalar, ratio, reduce_together, select
from .reader import Reader
from .sample import Count, Integer, Sample, chunk_count, chunk_positions

# Rows for each variable, with which a sampled Hessian gives fast linear convergence.
_ROWS_PER_VARIABLE = 10
_LEAST_ROWS = 1024
# A matrix product does about this many times more arithmetic a second than a pass, so
# that many rows in n of the sample cost no more than a pass does.
_PRODUCT_ADVANTAGE = 8
# The shares of the top score above which rows might all be kept.
_CUTS = 8.0 ** -np.arange(8)
# Its multiples spread evenly over the unit interval.
_GOLDEN = (5**0.5 - 1) / 2


class CurvedRows(eqx.Module):
    """Positions in a sample, and weights with which they stand for all of it."""

    positions: Int[Array, " capacity"]
    weights: Float[Array, " capacity"]
    count: Count


class Totals(NamedTuple):
    kept: Count
    left_out: Scalar  # rows that have curvature
    weight: Scalar

    @property
    def error(self) -> Scalar:
        """The relative standard error of a mean over the kept rows."""
        kept = self.kept.astype(self.weight.dtype)
        return jnp.sqrt(ratio(self.left_out, (self.left_out + kept) * kept))


def _wanted(variables: int, rows: Integer) -> Integer:
    least = max(_ROWS_PER_VARIABLE * variables, _LEAST_ROWS)
    affordable = rows // max(variables // _PRODUCT_ADVANTAGE, 4)
    if isinstance(affordable, int):
        return max(least, affordable)
    return jnp.maximum(least, affordable)


def select_rows(
    reader: Reader,
    sample: Sample,
    scores: Float[Array, " tracked"],
    variables: int,
    turn: Count | int = 0,
) -> tuple[Totals, CurvedRows]:
    """Keep the rows whose curvature is above the least, or an importance sample of them.

    A regulariser gives all rows the same curvature, so one row stands for all those
    that have the least. Each `turn` has another sample, so that Newton's steps do not
    repeat one error.
    """
    source, chunk = reader.source, reader.chunk
    if source.tracked <= reader.block:
        positions = jnp.arange(source.tracked, dtype=jnp.int32)
        weights = source.weights(sample, positions)
        totals = Totals(sample.count, jnp.zeros((), source.dtype), jnp.sum(weights))
        return totals, CurvedRows(positions, weights, sample.count)

    tracked = jnp.minimum(sample.count, source.tracked)
    chunks = chunk_count(tracked, chunk)
    scores = scores.reshape(-1, chunk)
    zero = jnp.zeros((), source.dtype)

    def read(index: Count) -> tuple[Array, Array, Array]:
        positions = chunk_positions(index, chunk)
        return positions, source.weights(sample, positions), scores[index]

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
    wanted = jnp.asarray(_wanted(variables, tracked), zero.dtype)
    # A row can be picked only once, so what the top rows cannot use goes to the next.
    excess = jnp.min(jnp.where(capped < cuts * wanted / 2, capped, excess))
    capacity = (
        chunk_count(
            min(_wanted(variables, source.tracked), source.tracked) + 2, reader.block
        )
        * reader.block
    )

    def pick(index: Count, state: tuple) -> tuple:
        reached, kept, kept_weights = state
        positions, weights, score = read(index)
        # Half of the picks are uniform, because one probe can miss a row's curvature.
        share = ratio(weights * (score - least), excess) + ratio(1, curved_count)
        chance = jnp.where(curved_count <= wanted, 1, jnp.minimum(wanted * share / 2, 1))
        chance = jnp.where((weights > 0) & (score > least), chance, 0)
        # Systematic sampling: a row is picked where the running total passes an integer.
        running = reached + jnp.cumsum(chance)
        before = jnp.concatenate([reached[None], running[:-1]])
        slot = jnp.floor(running).astype(jnp.int32)
        slot = jnp.where(
            (jnp.floor(running) > jnp.floor(before)) & (chance > 0), slot, capacity
        )
        return (
            running[-1],
            kept.at[slot].set(positions, mode="drop"),
            kept_weights.at[slot].set(ratio(weights, chance), mode="drop"),
        )

    offset = (0.5 + _GOLDEN * jnp.asarray(turn, zero.dtype)) % 1
    start = (offset, jnp.full(capacity, plain_row), jnp.zeros(capacity, zero.dtype))
    reached, positions, weights = jax.lax.fori_loop(0, chunks, pick, start)
    weights = ratio(weights * curved_weight, jnp.sum(weights))
    weights = weights.at[0].set(weight - curved_weight)
    count = jnp.clip(reached.astype(jnp.int32) + 1, 1, capacity)
    left_out = jnp.maximum(curved_count - count.astype(zero.dtype), 0)
    return Totals(count, left_out, weight), CurvedRows(positions, weights, count)
