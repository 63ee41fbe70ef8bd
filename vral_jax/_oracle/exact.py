"""The unsmoothed measures at a point, as a user would recompute them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._numbers import Flag, epsilon, freeze, is_floating, ratio
from .._problem.projections import Vector
from .._rows.samples import Positions, Sample, Weights
from .oracle import Oracle, PerMeasure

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
    here = oracle.centred_at(sample, point, None)
    there = rival and oracle.centred_at(sample, rival[0], None)

    def summarise(rows: PyTree, weights: Weights) -> tuple[PyTree, None]:
        # A NaN that is only compared, like a label, never reaches the measures.
        floats = [leaf for leaf in jax.tree.leaves(rows) if is_floating(leaf)]
        holes = sum(jnp.any(jnp.isnan(leaf)).astype(oracle.dtype) for leaf in floats)
        values = here.integrands(point, None, rows, oracle.chunk)
        if rival and there:
            other = there.integrands(rival[0], None, rows, oracle.chunk) @ rival[1]
            values = jnp.column_stack([values, values[:, 0] - other])
        return (
            weights @ values,
            weights @ values**2,
            jnp.asarray(holes, oracle.dtype),
        ), None

    (mean, square, holes), _ = oracle.mean(sample, summarise)
    count = oracle.source.effective_count(sample)
    variance = jnp.where(
        square - mean**2 > _ROUNDING * epsilon(mean) * square, square - mean**2, 0
    )
    error = jnp.sqrt(ratio(variance, count - 1, jnp.inf))
    size = oracle.limits.size
    own = Moments(mean[:size] - oracle.limits, error[:size], holes > 0)
    return own, Moments(mean[size:], error[size:], holes > 0)


def differentiable_measures(oracle: Oracle, sample: Sample, point: Vector) -> PerMeasure:
    """Their means, with derivatives. A threshold moves with the row on the tail's edge."""
    if oracle.tails:
        frozen = freeze(oracle)
        edges, _ = _edges(frozen, frozen.source.choose(sample.count), freeze(point))
        losses = cvar_losses(oracle, point, oracle.source.take(sample, edges), len(edges))
        point = point.at[oracle.layout.size :].set(jnp.diagonal(losses))
    oracle = oracle.centred_at(sample, point, oracle.hairline)

    def summarise(rows: PyTree, weights: Weights) -> tuple[PerMeasure, None]:
        return weights @ oracle.integrands(point, oracle.hairline, rows, oracle.chunk), None

    return oracle.mean(sample, summarise)[0] - oracle.limits


def with_best_thresholds(oracle: Oracle, sample: Sample, point: Vector) -> Vector:
    if not oracle.tails:
        return point
    return point.at[oracle.layout.size :].set(_edges(oracle, sample, point)[1])


def _edges(oracle: Oracle, sample: Sample, point: Vector) -> tuple[Positions, Vector]:
    def summarise(rows: PyTree, weights: Weights) -> tuple[None, Array]:
        return None, cvar_losses(oracle, point, rows, oracle.chunk)

    _, losses = oracle.mean(sample, summarise)
    places = jnp.arange(losses.shape[-2], dtype=jnp.int32)
    _, weights = oracle.on_devices(
        sample, lambda part, sample: (None, part.source.weights(sample, places))
    )
    losses = jax.lax.collapse(losses, 0, -1)
    rows, edges = value_at_risk(losses, weights.ravel(), oracle.tails)
    device, place = jnp.divmod(rows, places.size)
    return place * (weights.size // places.size) + device, edges


def cvar_losses(
    oracle: Oracle, point: Vector, rows: PyTree, count: int
) -> Float[Array, "count thresholds"]:
    risks = [placed for placed in oracle.placed() if placed.term.tail is not None]
    return jnp.concatenate(
        [oracle.rowwise(p, point, None, rows, count)[1] for p in risks], 1
    )


def value_at_risk(
    losses: Float[Array, "rows thresholds"],
    weights: Float[Array, " rows"],
    tails: list[Array],
) -> tuple[Positions, Float[Array, " thresholds"]]:
    """For each column, the row and the least loss with at most its tail's weight above.

    Bisection, with the bracket snapped to the losses, is exact and faster than sorting.
    """
    given, (losses, weights, tails) = losses, freeze((losses, weights, tails))
    allowed = jnp.concatenate(tails) * jnp.sum(weights)
    counts = (weights[:, None] > 0) & jnp.isfinite(losses)

    def least(where: Array) -> Array:
        return jnp.min(jnp.where(counts & where, losses, jnp.inf), axis=0)

    def greatest(where: Array) -> Array:
        return jnp.max(jnp.where(counts & where, losses, -jnp.inf), axis=0)

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = low / 2 + high / 2
        above = losses > jnp.where(middle < high, middle, low)[None]
        fits = jnp.sum(jnp.where(counts & above, weights[:, None], 0), axis=0) <= allowed
        is_open = low < high
        return (
            jnp.where(is_open & ~fits, least(above), low),
            jnp.where(is_open & fits, greatest(~above), high),
        )

    bracket = least(counts), greatest(counts)
    _, edge = jax.lax.while_loop(lambda b: jnp.any(b[0] < b[1]), halve, bracket)
    rows = jnp.argmax(counts & (losses == edge[None]), axis=0).astype(jnp.int32)
    return rows, jnp.take_along_axis(given, rows[None], axis=0)[0]
