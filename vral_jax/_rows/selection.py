"""The few rows that have curvature, and weights with which they stand for all."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._numbers import Scalar, ratio
from .reader import Reader
from .sample import Count, Integer, Sample, chunk_count, chunk_positions

# Rows for each variable, with which a sampled Hessian gives fast linear convergence.
_ROWS_PER_VARIABLE = 10
_LEAST_ROWS = 1024
# A matrix product does about this many times more arithmetic a second than a pass, so
# that many rows in n of the sample cost no more than a pass does.
_PRODUCT_ADVANTAGE = 8


class CurvedRows(eqx.Module):
    """Positions in a sample, and weights with which they stand for all of it."""

    positions: Int[Array, " capacity"]
    weights: Float[Array, " capacity"]
    count: Count


def _wanted(variables: int, rows: Integer) -> Integer:
    least = max(_ROWS_PER_VARIABLE * variables, _LEAST_ROWS)
    affordable = rows // max(variables // _PRODUCT_ADVANTAGE, 4)
    if isinstance(affordable, int):
        return max(least, affordable)
    return jnp.maximum(least, affordable)


def select_rows(
    reader: Reader, sample: Sample, scores: Float[Array, " tracked"], variables: int
) -> tuple[tuple[Count, Scalar], CurvedRows]:
    """Keep the rows whose curvature is above the least, or an importance sample of them.

    A regulariser gives all rows the same curvature, so one row stands for all those
    that have the least. The first result is the rows' count and their total weight.
    """
    source, chunk = reader.source, reader.chunk
    if source.tracked <= reader.block:
        positions = jnp.arange(source.tracked, dtype=jnp.int32)
        weights = source.weights(sample, positions)
        return (sample.count, jnp.sum(weights)), CurvedRows(
            positions, weights, sample.count
        )

    tracked = jnp.minimum(sample.count, source.tracked)
    chunks = chunk_count(tracked, chunk)
    scores = scores.reshape(-1, chunk)
    zero = jnp.zeros((), source.dtype)

    def read(index: Count) -> tuple[Array, Array, Array]:
        positions = chunk_positions(index, chunk)
        return positions, source.weights(sample, positions), scores[index]

    def find_least(index: Count, state: tuple) -> tuple:
        positions, weights, score = read(index)
        score = jnp.where(weights > 0, score, jnp.inf)
        best = jnp.argmin(score)
        lower = score[best] < state[0]
        return jnp.where(lower, score[best], state[0]), jnp.where(
            lower, positions[best], state[1]
        )

    least, plain_row = jax.lax.fori_loop(
        0, chunks, find_least, (zero + jnp.inf, jnp.int32(0))
    )

    def tally(index: Count, totals: Array) -> Array:
        _, weights, score = read(index)
        curved = ((weights > 0) & (score > least)).astype(zero.dtype)
        excess = jnp.where(curved > 0, weights * (score - least), 0)
        parts = curved, excess, weights * curved, weights
        return totals + jnp.stack([jnp.sum(part) for part in parts])

    curved_count, excess, curved_weight, weight = jax.lax.fori_loop(
        0, chunks, tally, jnp.zeros(4, zero.dtype)
    )
    wanted = jnp.asarray(_wanted(variables, tracked), zero.dtype)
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

    start = (zero + 0.5, jnp.full(capacity, plain_row), jnp.zeros(capacity, zero.dtype))
    reached, positions, weights = jax.lax.fori_loop(0, chunks, pick, start)
    weights = ratio(weights * curved_weight, jnp.sum(weights))
    weights = weights.at[0].set(weight - curved_weight)
    count = jnp.clip(reached.astype(jnp.int32) + 1, 1, capacity)
    return (count, weight), CurvedRows(positions, weights, count)
