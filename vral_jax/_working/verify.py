"""One pass over a whole sample, which centres new working sets on a point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numbers import finite_or, graft
from .._oracle.held import HeldOracle
from .._oracle.integrands import Chosen, Evaluation, Located, PerMean
from .._oracle.jacobians import Jacobian
from .._oracle.leverage import Probes
from .._oracle.oracle import Oracle
from .._oracle.plan import Plan
from .._oracle.restriction import Correction, Restriction
from .._oracle.shares import with_shares
from .._problem.projections import Vector
from .._rows.sample import Chunk, Count
from .._smoothing.interpreter import PerKink
from .entries import nearest_entries
from .rows import RowScores, best_rows, scores_of
from .state import Working, held_of


class Query(NamedTuple):
    points: Float[Array, "points n"]  # the centre, then others whose values are wanted
    widths: PerKink
    floors: PerKink | None  # the widths that count as exact
    weights: PerMean  # the Lagrangian's slopes in the means
    probes: Probes  # whitened by Newton's matrix


class Surplus(NamedTuple):
    """What the whole sample has beyond the restricted problem, as offsets to that."""

    values: Float[Array, "points offsets"]
    heights: Float[Array, " offsets"]  # of the minorants at the centre


class _Sums(NamedTuple):
    values: Float[Array, "points means"]
    smoothed: PerMean
    fall: PerMean  # along their tangents, as the bands close
    slopes: list[Array]


def verify(
    oracle: Oracle, plan: Plan, before: Working, count: Count, query: Query
) -> tuple[Working, Surplus]:
    """On a sample of this `count`."""
    reader, centre = oracle.reader, query.points[0]
    assert before.correction is not None
    sample, (last, _, like) = with_shares(oracle, reader.choose(count)), before.correction
    weights = finite_or(jnp.abs(query.weights), 1) / reader.total_weight(sample)

    def on(chunk: Chunk, chosen: Chosen) -> HeldOracle:
        return HeldOracle(
            oracle, Restriction(chunk, sample.shares, chosen=chosen), plan.band
        )

    def summarise(chunk: Chunk) -> tuple[_Sums, RowScores | None]:
        # One product with the rows serves every point.
        held, points = on(chunk, before.chosen), query.points
        places = jnp.concatenate([points, last[None], centre[None] + query.probes])
        located, scores = (places, jax.vmap(held.scores)(places)), None
        if plan.rows is not None:
            parts = (
                _part(located, i) for i in (0, len(points), slice(len(points) + 1, None))
            )
            scores = scores_of(held, query.widths, weights, *parts)
        return _sums(on(chunk, {}), _part(located, slice(len(points))), query), scores

    whole, scores = reader.mean(sample, summarise)
    picks = None if scores is None else best_rows(reader, sample, scores, plan.rows or 0)
    means, jacobian = whole.values[0], like.with_entries(whole.slopes)
    chosen = nearest_entries(
        oracle.functions, before.chosen, oracle.limits.value, means, jacobian, query.probes
    )
    working = Working(count, picks, chosen, sample.shares, None)
    held = held_of(oracle, plan, working)
    both = (
        _as_offsets(held, each, like, query)
        for each in (whole, _sums(held, (query.points, None), query))
    )
    values, smoothed, fall, slopes = jax.tree.map(jnp.subtract, *both)
    correction = Correction(centre, values[0], like.with_entries(slopes))
    surplus = Surplus(
        values - jax.vmap(correction.at)(query.points), smoothed + fall - values[0]
    )
    return working._replace(correction=correction), surplus


def _narrowing(query: Query) -> PerKink:
    return -query.widths if query.floors is None else query.floors - query.widths


def _part(located: Located, index: int | slice) -> Located:
    return jax.tree.map(lambda each: each[index], located)


def _sums(held: HeldOracle, points: Located, query: Query) -> _Sums:
    (centre, scores), widths = _part(points, 0), query.widths

    def smoothed(point: Vector) -> PerMean:
        return held.means((point, scores and graft(scores, held.scores(point))), widths)

    value, fall = jax.jvp(
        lambda w: held.means((centre, scores), w, Evaluation),
        (widths,),
        (_narrowing(query),),
    )
    values = held.at_each(lambda at: held.means(at, query.floors, Evaluation), points)
    jacobian = held.jacobian(jax.linearize(smoothed, centre)[1], of_means=True)
    return _Sums(values, value, fall, jacobian.entries)


def _as_offsets(held: HeldOracle, sums: _Sums, like: Jacobian, query: Query) -> _Sums:
    """A composite that is corrected outside has its measure in the place of its means."""
    functions, jacobian = held.functions, like.with_entries(sums.slopes)
    if functions.offsets == functions.means:
        return sums
    values = jax.vmap(lambda means: functions.as_offsets(means, query.floors))(sums.values)
    smoothed, linear = jax.linearize(functions.as_offsets, sums.smoothed, query.widths)
    jacobian = held.jacobian(
        lambda v: linear(jacobian @ v, 0 * query.widths), of_means=True
    )
    return _Sums(values, smoothed, linear(sums.fall, _narrowing(query)), jacobian.entries)
