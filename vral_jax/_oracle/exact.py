"""The unsmoothed measures at a point, as a user would recompute them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._numbers import (
    FLOAT,
    Flag,
    epsilon,
    finite_or,
    freeze,
    is_floating,
    ratio,
    reduce_together,
)
from .._problem.projections import Vector
from .._rows.sample import Chunk, Positions, Sample
from .composites import centred_at
from .limits import PerMeasure
from .oracle import Oracle
from .ratios import with_ratio_errors
from .shares import unseen, with_shares

# A variance below this many epsilons of the mean square is rounding error.
_ROUNDING = 64


class Moments(NamedTuple):
    mean: Float[Array, " measures"]
    error: Float[Array, " measures"]  # the standard error, if the rows are random draws
    has_nan: Flag  # whether the rows do

    @classmethod
    def blank(cls, like: PerMeasure) -> "Moments":
        return cls(jnp.zeros_like(like), jnp.zeros_like(like), jnp.array(False))

    def without_noise(self) -> "Moments":
        return self._replace(error=jnp.zeros_like(self.error))


def moments(
    oracle: Oracle,
    sample: Sample,
    point: Vector,
    rival: tuple[Vector, PerMeasure] | None = None,
) -> tuple[Moments, Moments]:
    """Each measure less its limit, at the point's own thresholds.

    The second result is the objective less a `rival` point's weighted measures.
    """
    sample = with_shares(oracle, sample)
    here = centred_at(oracle, sample, point, None)
    there = rival and centred_at(oracle, sample, rival[0], None)

    def summarise(chunk: Chunk) -> tuple[PyTree, None]:
        # A NaN that is only compared, like a label, never reaches the measures.
        floats = [leaf for leaf in jax.tree.leaves(chunk.rows) if is_floating(leaf)]
        holes = sum(jnp.isnan(jnp.vdot(leaf, leaf)).astype(FLOAT) for leaf in floats)
        values = here.functions.integrands(point, None, chunk)
        theirs = None
        if rival and there:
            others = there.functions.integrands(rival[0], None, chunk)
            other = others @ rival[1]
            values = jnp.column_stack([values, values[:, 0] - other])
            theirs = oracle.survey and chunk.weights @ others
        return (
            chunk.weights @ values,
            chunk.weights @ values**2,
            jnp.asarray(holes, FLOAT),
            theirs,
        ), None

    (mean, square, holes, theirs), _ = oracle.reader.mean(sample, summarise)
    count = oracle.reader.source.effective_count(sample)
    variance = jnp.where(
        square - mean**2 > _ROUNDING * epsilon(mean) * square, square - mean**2, 0
    )
    error = jnp.sqrt(ratio(variance, count - 1, jnp.inf))
    size = oracle.limits.size
    if oracle.survey is not None:
        other = (there, rival[0], theirs, rival[1]) if rival and there else None
        error = with_ratio_errors(error, sample, (here, point, mean[:size]), other)
        mean = mean.at[:size].set(jnp.where(unseen(oracle, sample), jnp.nan, mean[:size]))
    own = Moments(mean[:size] - oracle.limits.value, error[:size], holes > 0)
    return own, Moments(mean[size:], error[size:], holes > 0)


def differentiable_measures(oracle: Oracle, sample: Sample, point: Vector) -> PerMeasure:
    """Their means, with derivatives. A threshold moves with the row on the tail's edge."""
    if oracle.functions.tails:
        frozen = freeze(oracle)
        edges, _ = _edges(frozen, frozen.reader.choose(sample.count), freeze(point))
        losses = oracle.functions.losses(point, oracle.reader.take(sample, edges))
        point = point.at[oracle.layout.size :].set(jnp.diagonal(losses))
    hairline = oracle.functions.hairline
    oracle = centred_at(oracle, sample, point, hairline)

    def summarise(chunk: Chunk) -> tuple[PerMeasure, None]:
        return chunk.weights @ oracle.functions.integrands(point, hairline, chunk), None

    return oracle.reader.mean(sample, summarise)[0] - oracle.limits.value


def with_best_thresholds(oracle: Oracle, sample: Sample, point: Vector) -> Vector:
    if not oracle.functions.tails:
        return point
    edges, own = _edges(oracle, sample, point)[1], slice(oracle.layout.size, None)
    if oracle.survey is not None:
        # A group that the tracked rows miss has no edge. Any threshold bounds its CVaR.
        edges = finite_or(edges, point[own])
    return point.at[own].set(edges)


def _edges(oracle: Oracle, sample: Sample, point: Vector) -> tuple[Positions, Vector]:
    def summarise(chunk: Chunk) -> tuple[None, tuple]:
        functions = oracle.functions
        return None, (functions.losses(point, chunk), functions.loss_weights(chunk))

    _, (losses, relative) = oracle.reader.mean(sample, summarise)
    places = jnp.arange(losses.shape[-2], dtype=jnp.int32)
    _, weights = oracle.reader.on_devices(
        sample, lambda part, sample: (None, part.source.weights(sample, places))
    )
    losses = jax.lax.collapse(losses, 0, -1)
    by_loss = weights.ravel()[:, None]
    if relative is not None:
        by_loss *= jax.lax.collapse(relative, 0, -1)
    rows, edges = value_at_risk(losses, by_loss, oracle.functions.tails)
    device, place = jnp.divmod(rows, places.size)
    return place * (weights.size // places.size) + device, edges


def value_at_risk(
    losses: Float[Array, "rows thresholds"],
    weights: Float[Array, "rows columns"],  # one column, or one for each loss
    tails: list[Array],
) -> tuple[Positions, Float[Array, " thresholds"]]:
    """For each column, the row and the least loss with at most its tail's weight above.

    Bisection, with the bracket snapped to the losses, is exact and faster than sorting.
    """
    losses, weights, tails = freeze((losses, weights, tails))
    allowed = jnp.concatenate(tails) * jnp.sum(weights, axis=0)
    counts = (weights > 0) & jnp.isfinite(losses)
    weights = jnp.where(counts, weights, 0)

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = low / 2 + high / 2
        above = losses > jnp.where(middle < high, middle, low)[None]
        weight, least, greatest = survey(above, ~above)
        is_open, fits = low < high, weight <= allowed
        return jnp.where(is_open & ~fits, least, low), jnp.where(
            is_open & fits, greatest, high
        )

    def survey(upper: Array, lower: Array) -> list[Array]:
        """The weight and the least of the `upper` losses, and the greatest `lower` one."""
        return reduce_together(
            0,
            (jax.lax.add, 0, jnp.where(upper, weights, 0)),
            (jax.lax.min, jnp.inf, jnp.where(counts & upper, losses, jnp.inf)),
            (jax.lax.max, -jnp.inf, jnp.where(counts & lower, losses, -jnp.inf)),
        )

    _, least, greatest = survey(counts, counts)
    _, edge = jax.lax.while_loop(lambda b: jnp.any(b[0] < b[1]), halve, (least, greatest))
    rows = jnp.argmax(counts & (losses == edge[None]), axis=0).astype(jnp.int32)
    return rows, edge
