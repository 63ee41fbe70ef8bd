"""One pass over a whole sample, which centres a new restriction on a point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numbers import FLOAT, finite_or
from .._oracle.held import HeldOracle, totals
from .._oracle.integrands import PerMean
from .._oracle.jacobians import Jacobian
from .._oracle.leverage import leverages, prominence, row_terms
from .._oracle.limits import PerMeasure
from .._oracle.oracle import Oracle
from .._oracle.pilot import pilot_of
from .._oracle.plan import Plan
from .._oracle.restriction import Correction, Restriction
from .._oracle.shares import with_shares
from .._problem.projections import Vector
from .._rows.importance import pick_rows
from .._rows.sample import Chunk, Sample
from .._smoothing.interpreter import PerKink

# Beside the leverages, the weight of the rows that bent along the way from the last centre.
_WAY_SHARE = 0.3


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
    """All rows, or else an even sample with nothing to correct it."""
    if plan.rows is None:
        return Restriction.to_all(oracle)
    chunk, point = (
        pilot_of(oracle, plan.rows),
        jnp.pad(point, (0, oracle.size - point.size)),
    )
    held = HeldOracle(oracle, Restriction(chunk), plan.band)
    zeros = jnp.zeros(oracle.functions.means, FLOAT)
    jacobian = held.jacobian(lambda v: zeros * v[0], of_means=True)
    shares = [given.share for given in oracle.functions.conditions] or None
    own = jnp.ones_like(chunk.weights)
    return Restriction(chunk, shares, own, Correction(point, zeros, jacobian))


def restricted(
    oracle: Oracle, held: HeldOracle, sample: Sample, query: Query
) -> tuple[Restriction, Surplus]:
    """New working rows in place of those `held`.

    Rows are kept by their leverage, and by how far they left their tangents on the way
    from the last centre. So a move that the last rows misjudged is not made again.
    """
    sample, centre = with_shares(oracle, sample), query.points[0]
    weights = jnp.abs(held.weights_of_means(centre, query.widths, query.weights))

    def on(chunk: Chunk) -> HeldOracle:
        return HeldOracle(oracle, Restriction(chunk, sample.shares), held.band)

    def summarise(chunk: Chunk) -> tuple[_Sums, tuple]:
        part = on(chunk)
        terms = row_terms(part, query.widths, weights / total)
        here, slope = jax.jvp(terms, (centre,), (last - centre,))
        bent = finite_or(jnp.abs(terms(last) - here - slope), 0)
        scores = jnp.where(
            jnp.isfinite(here), leverages(part, terms, centre, query.probes), 1
        )
        each = jax.tree.map(
            lambda v: v.astype(jnp.float32), (scores, bent, prominence(part))
        )
        return _sums(part, query)[0], each

    assert held.restriction.correction is not None
    last, total = held.restriction.correction.centre, oracle.reader.total_weight(sample)
    whole, (scores, bent, even) = oracle.reader.mean(sample, summarise)
    scores += finite_or(bent * (_WAY_SHARE * jnp.sum(scores) / jnp.sum(bent)), 0)
    chunk, own = pick_rows(oracle.reader, sample, scores, even, held.rows)
    kept, jacobian = _sums(on(chunk), query)
    values, heights, slopes = jax.tree.map(jnp.subtract, whole, kept)
    correction = Correction(centre, values[0], jacobian.with_entries(slopes))
    surplus = Surplus(values - jax.vmap(correction.at)(query.points), heights - values[0])
    return Restriction(chunk, sample.shares, own, correction), surplus


def _sums(held: HeldOracle, query: Query) -> tuple[_Sums, Jacobian]:
    points, widths, floors = query.points, query.widths, query.floors

    def means(point: Vector, widths: PerKink | None) -> PerMean:
        return totals(held.means(point, widths))

    narrowing = -widths if floors is None else floors - widths
    smoothed, fall = jax.jvp(lambda w: means(points[0], w), (widths,), (narrowing,))
    linear = jax.linearize(lambda point: means(point, widths), points[0])[1]
    jacobian = held.jacobian(linear, of_means=True)
    values = held.at_each(lambda point: means(point, floors), points)
    return _Sums(values, smoothed + fall, jacobian.entries), jacobian
