"""Hessians from the few rows that have curvature."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._numbers import Scalar, finite_or, ratio
from .._problem.projections import Vector
from .._smoothing.interpreter import PerSite
from .evaluation import Evaluation
from .neck import Neck
from .oracle import Oracle, PerMeasure, Placed
from .samples import Count, Sample, Weights, chunk_count, chunk_positions

# Rows for each variable, with which a sampled Hessian gives fast linear convergence.
_ROWS_PER_VARIABLE = 10
_LEAST_ROWS = 1024
# A matrix product does about this many times more arithmetic a second than a pass, so
# that many rows in n of the sample cost no more than a pass does.
_PRODUCT_ADVANTAGE = 8
# A concave outer function counts in part, so that sampling leaves the Hessian definite.
_CONCAVE_SHARE = 0.9

Products = Callable[
    [Float[Array, "k n"], Float[Array, "k sites"] | None], Float[Array, "k n"]
]


class CurvedRows(eqx.Module):
    """Positions in a sample, and weights with which they stand for all of it."""

    positions: Int[Array, " capacity"]
    weights: Float[Array, " capacity"]
    count: Count


def _wanted(oracle: Oracle, rows: Count | int) -> Count | int:
    least = max(_ROWS_PER_VARIABLE * oracle.size, _LEAST_ROWS)
    affordable = rows // max(oracle.size // _PRODUCT_ADVANTAGE, 4)
    return (
        max(least, affordable) if isinstance(rows, int) else jnp.maximum(least, affordable)
    )


def select_rows(
    oracle: Oracle, sample: Sample, scores: Float[Array, " tracked"]
) -> tuple[tuple[Count, Scalar], CurvedRows]:
    """Keep the rows whose curvature is above the least, or an importance sample of them.

    A regulariser gives all rows the same curvature, so one row stands for all those
    that have the least. The first result is the rows' count and their total weight.
    """
    source, chunk = oracle.source, oracle.chunk
    if source.tracked <= oracle.block:
        positions = jnp.arange(source.tracked, dtype=jnp.int32)
        weights = source.weights(sample, positions)
        return (sample.count, jnp.sum(weights)), CurvedRows(
            positions, weights, sample.count
        )

    tracked = jnp.minimum(sample.count, source.tracked)
    chunks = chunk_count(tracked, chunk)
    scores = scores.reshape(-1, chunk)
    zero = jnp.zeros((), oracle.dtype)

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
        return totals + jnp.sum(
            jnp.stack([curved, excess, weights * curved, weights]), axis=1
        )

    curved_count, excess, curved_weight, weight = jax.lax.fori_loop(
        0, chunks, tally, jnp.zeros(4, zero.dtype)
    )
    wanted = jnp.asarray(_wanted(oracle, tracked), zero.dtype)
    capacity = (
        chunk_count(min(_wanted(oracle, source.tracked), source.tracked) + 2, oracle.block)
        * oracle.block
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


def hessian_at(
    oracle: Oracle, sample: Sample, evaluation: Evaluation, multipliers: PerMeasure
) -> tuple[Products, Count]:
    """Products with the Hessian of Σ multipliers · measures, and the rows each reads."""
    (count, weight), curved = oracle.on_devices(
        sample, select_rows, evaluation.curvature_scores
    )
    point, widths = evaluation.point, evaluation.widths
    bends = [
        _outer_bend(oracle, sample, placed, evaluation, multipliers[placed.measures])
        for placed in oracle.placed()
        if placed.term.outer is not None
    ]
    oracle = oracle.centred_at(sample, point, widths)

    def products(directions: Array, width_changes: Array | None) -> Float[Array, "k n"]:
        def of_part(part: Oracle, sample: Sample, curved: CurvedRows) -> tuple[Array, None]:
            along = directions, width_changes
            return _row_products(
                part, sample, curved, evaluation, multipliers, *along
            ), None

        total = ratio(oracle.on_devices(sample, of_part, curved)[0], weight)
        total = sum(
            (directions @ slopes.T @ bend @ slopes for slopes, bend in bends), total
        )
        # Curvature can be infinite at the edge of a function's domain. Damping stands in.
        return finite_or(total, 0)

    return products, count


def _outer_bend(
    oracle: Oracle, sample: Sample, placed: Placed, at: Evaluation, multipliers: Array
) -> tuple[Float[Array, "inner n"], Float[Array, "inner inner"]]:
    """The inner mean's Jacobian and the outer function's Hessian, which no row holds."""

    def summarise(rows: PyTree, weights: Weights) -> tuple[PyTree, None]:
        def total(point: Vector) -> tuple[Array, Array]:
            mean = oracle.inner_mean(placed, point, at.widths, rows, weights)
            return mean.ravel(), mean

        differentiate = jax.jacfwd if oracle.needs_forward_mode else jax.jacrev
        return differentiate(total, has_aux=True)(at.point), None

    (slopes, mean), _ = oracle.mean(sample, summarise)

    def weighted(flat: Array) -> Scalar:
        widths, style = oracle.kink_widths(placed, at.widths), oracle.mode.style
        return multipliers @ placed.term.of_mean(flat.reshape(mean.shape), widths, style)[0]

    sizes, axes = jnp.linalg.eigh(jax.hessian(weighted)(mean.ravel()))
    return slopes, (
        axes * jnp.where(sizes < 0, _CONCAVE_SHARE * sizes, sizes)[None]
    ) @ axes.T


def _row_products(
    oracle: Oracle,
    sample: Sample,
    curved: CurvedRows,
    evaluation: Evaluation,
    multipliers: PerMeasure,
    directions: Float[Array, "k n"],
    width_changes: Float[Array, "k sites"] | None,
) -> Float[Array, "k n"]:
    """How the gradient of Σ multipliers · measures changes along each direction."""
    block = min(oracle.block, curved.positions.size)
    differentiate = jax.jacfwd if oracle.needs_forward_mode else jax.grad
    point, widths = evaluation.point, evaluation.widths

    def of_block(index: Count | int) -> Float[Array, "k n"]:
        rows = oracle.source.take(sample, curved.positions.reshape(-1, block)[index])
        weights = curved.weights.reshape(-1, block)[index]

        def part(placed: Placed) -> Callable[[Vector, PerSite], Scalar]:
            own = multipliers[placed.measures]
            if placed.term.has_neck:
                return Neck(oracle, placed, rows, weights).quadratic(point, widths, own)

            def weighted(point: Vector, widths: PerSite) -> Scalar:
                values = oracle.rowwise(placed, point, widths, rows, block)[0]
                return weights @ values @ own

            return weighted

        parts = [part(placed) for placed in oracle.placed()]

        def lagrangian(point: Vector, widths: PerSite) -> Scalar:
            return sum((part(point, widths) for part in parts), jnp.zeros((), point.dtype))

        def change(direction: Vector, width_change: PerSite | None) -> Vector:
            gradient = differentiate(lagrangian)
            if width_change is None:
                return jax.jvp(lambda p: gradient(p, widths), (point,), (direction,))[1]
            return jax.jvp(gradient, (point, widths), (direction, width_change))[1]

        return jax.vmap(change)(directions, width_changes)

    if block == curved.positions.size:
        return of_block(0)
    blocks = chunk_count(curved.count, block)
    return jax.lax.fori_loop(
        0, blocks, lambda i, total: total + of_block(i), jnp.zeros_like(directions)
    )
