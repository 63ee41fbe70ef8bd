"""One pass over a whole sample, which centres a new restriction on a point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numbers import FLOAT, finite_or
from .._oracle.held import HeldOracle
from .._oracle.integrands import Chosen, Evaluation, PerMean
from .._oracle.limits import PerMeasure
from .._oracle.oracle import Oracle
from .._oracle.pilot import pilot_of
from .._oracle.plan import Plan
from .._oracle.restriction import Correction, Restriction
from .._oracle.shares import with_shares
from .._problem.projections import Vector
from .._rows.sample import Chunk, Sample
from .._smoothing.interpreter import PerKink
from .entries import first_entries, nearest_entries
from .rows import Scores, best_rows, scores_of


class Query(NamedTuple):
    points: Float[Array, "points n"]  # the centre, then others whose values are wanted
    widths: PerKink
    floors: PerKink | None  # the widths that count as exact
    weights: PerMeasure  # those of the Lagrangian
    probes: Float[Array, "few n"]  # whitened by Newton's matrix


class Surplus(NamedTuple):
    """What the whole sample's means have beyond those of the new restriction."""

    values: Float[Array, "points means"]
    heights: PerMean  # of their minorants at the centre


class _Sums(NamedTuple):
    values: Float[Array, "points means"]
    heights: PerMean
    slopes: list[Array]


def first_restriction(oracle: Oracle, plan: Plan, point: Vector) -> Restriction:
    """All rows or an even sample, with nothing to correct it."""
    chunk = (
        Restriction.to_all(oracle).chunk
        if plan.rows is None
        else pilot_of(oracle, plan.rows)
    )
    if not plan.is_restricted:
        return Restriction(chunk)
    held, zeros = (
        HeldOracle(oracle, Restriction(chunk), plan.band),
        jnp.zeros(oracle.functions.means, FLOAT),
    )
    jacobian = held.jacobian(lambda v: zeros * v[0], of_means=True)
    correction = Correction(jnp.pad(point, (0, oracle.size - point.size)), zeros, jacobian)
    shares = [given.share for given in oracle.functions.conditions] or None
    own = None if plan.rows is None else jnp.ones_like(chunk.weights)
    return Restriction(chunk, shares, own, correction, first_entries(plan))


def restricted(
    oracle: Oracle, held: HeldOracle, sample: Sample, query: Query
) -> tuple[Restriction, Surplus]:
    """New working rows and entries in place of those `held`."""
    sample, centre, before = with_shares(oracle, sample), query.points[0], held.restriction
    assert before.correction is not None
    last = before.correction.centre
    weights = jnp.abs(held.weights_of_means(centre, query.widths, query.weights))
    weights = finite_or(weights, 1) / oracle.reader.total_weight(sample)

    def on(chunk: Chunk, chosen: Chosen) -> HeldOracle:
        return HeldOracle(
            oracle, Restriction(chunk, sample.shares, chosen=chosen), held.band
        )

    def summarise(chunk: Chunk) -> tuple[_Sums, Scores | None]:
        scores = None
        if before.own is not None:
            scores = scores_of(
                on(chunk, before.chosen), query.widths, weights, centre, last, query.probes
            )
        return _sums(on(chunk, {}), query), scores

    whole, scores = oracle.reader.mean(sample, summarise)
    chunk, own = (
        (before.chunk, None)
        if scores is None
        else best_rows(oracle.reader, sample, scores, held.rows)
    )
    jacobian = before.correction.jacobian.with_entries(whole.slopes)
    limits = oracle.limits.value
    chosen = nearest_entries(
        oracle.functions, before.chosen, limits, whole.values[0], jacobian, query.probes
    )
    values, heights, slopes = jax.tree.map(
        jnp.subtract, whole, _sums(on(chunk, chosen), query)
    )
    correction = Correction(centre, values[0], jacobian.with_entries(slopes))
    surplus = Surplus(values - jax.vmap(correction.at)(query.points), heights - values[0])
    return Restriction(chunk, sample.shares, own, correction, chosen), surplus


def _sums(held: HeldOracle, query: Query) -> _Sums:
    points, widths, floors = query.points, query.widths, query.floors
    narrowing = -widths if floors is None else floors - widths
    heights = jax.jvp(
        lambda w: held.means(points[0], w, Evaluation), (widths,), (narrowing,)
    )
    linear = jax.linearize(lambda point: held.means(point, widths), points[0])[1]
    values = held.at_each(lambda point: held.means(point, floors, Evaluation), points)
    return _Sums(values, jnp.add(*heights), held.jacobian(linear, of_means=True).entries)
