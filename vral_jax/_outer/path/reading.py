"""The problem on which a minimiser is examined: the same, or one that a pass renews."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._newton.step import Iterate, Merit
from ..._numbers import FLOAT, Flag, only_if
from ..._oracle.integrands import AllDuals
from ..._oracle.leverage import random_probes
from ..._oracle.oracle import Oracle
from ..._oracle.plan import Plan
from ..._rows.sample import Count
from ..._smoothing.duals import Duals
from ..._smoothing.interpreter import PerKink
from ..._verdict.confidence import is_representative
from ..._working.state import Working, held_of
from ..._working.verify import Query, Surplus, verify
from .state import Round


class Reading(NamedTuple):
    working: Working | None
    duals: AllDuals  # for Newton's next step,
    certifying: AllDuals  # and for the minorant
    surplus: Surplus | None
    is_whole: Flag | bool = True  # whether it is true to the whole problem at the point


def reading_of(
    oracle: Oracle,
    plan: Plan,
    now: Round | None,
    merit: Merit,
    at: Iterate,
    points: Float[Array, "points n"],
    floors: PerKink | None,
) -> Reading:
    same = Reading(now and now.working, at.kink_duals, at.kink_duals, None)
    if now is None:
        return same._replace(is_whole=merit.oracle.columns is None)
    query = query_of(merit, at, points, floors)
    count = now.next_count
    size = oracle.reader.source.size
    none = jnp.zeros((len(points), oracle.functions.offsets), FLOAT)
    reading = only_if(
        count > 0,
        lambda: read(oracle, plan, now.working, count, query, at.kink_duals),
        lambda: same._replace(surplus=Surplus(none, none[0])),
    )
    return reading._replace(
        is_whole=count >= size if size else is_representative(oracle, count)
    )


def query_of(
    merit: Merit, at: Iterate, points: Float[Array, "points n"], floors: PerKink | None
) -> Query:
    weights = jnp.append(merit.objective_weight, at.multipliers)
    weights = merit.oracle.weights_of_means(at.point, at.widths, weights)
    return Query(
        points, at.widths, floors, weights, at.matrix.whitened(random_probes(at.point))
    )


def read(
    oracle: Oracle, plan: Plan, before: Working, count: Count, query: Query, duals: AllDuals
) -> Reading:
    """The rows' `duals` become the smoothing's slopes, as the pass had them."""
    working, surplus = verify(oracle, plan, before, count, query)
    slopes = held_of(oracle, plan, working).kink_slopes(query.points[0], query.widths)
    duals = {name: Duals(duals[name].shared, each.own) for name, each in slopes.items()}
    certifying = duals | {k: v for k, v in slopes.items() if k.startswith("rows")}
    return Reading(working, duals, certifying, surplus)
