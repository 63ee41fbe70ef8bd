"""When the central path reads all its rows, and what it takes from that pass.

Between passes it follows the restricted problem. A verdict on a data set counts only in a
step that has just read all of it, so badly chosen rows cost passes and never an answer.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._newton.step import Iterate, Merit
from ..._numbers import Flag, Scalar
from ..._oracle.integrands import AllDuals
from ..._oracle.leverage import random_probes
from ..._oracle.oracle import Oracle
from ..._oracle.plan import Plan
from ..._rows.sample import Count
from ..._smoothing.duals import Duals
from ..._smoothing.interpreter import PerKink
from ..._working.state import Working, held_of
from ..._working.verify import Query, Surplus, verify
from .schedule import SHRINK
from .state import Round

# A pass is due when τ has fallen by this factor since the last.
_FALL = 30.0
# N rows fit their own noise by about n/N of the measures' size. A sample is this many
# times as large as would keep that below τ, and at least the second multiple of the last.
_MARGIN, _LEAST_GROWTH = 5.0, 4
# Beyond this share of a data set, all of it is read.
_MOST_PART = 1 / 3


class Reading(NamedTuple):
    """What the examination of a step's minimiser takes from a pass, if there was one."""

    working: Working | None
    duals: AllDuals  # for Newton's next step,
    certifying: AllDuals  # and for the minorant
    surplus: Surplus | None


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


def next_count(
    oracle: Oracle, now: Round, target: Scalar, size: Scalar, is_odd: Flag, wants_all: Flag
) -> Count:
    """The rows of a data set to read in the next step, or 0.

    A step `is_odd` if it made no plain progress, perhaps because of the working rows.
    """
    every, last = oracle.reader.source.size, now.working.count
    assert every is not None
    needed = _MARGIN * oracle.size * size / target
    wanted = jnp.fmax(needed / SHRINK, _LEAST_GROWTH * 1.0 * last)
    count = jnp.where(wants_all | (wanted > _MOST_PART * every), every, wanted)
    is_outgrown = (needed > last) & (last < every)
    is_due = wants_all | is_odd | is_outgrown | (target <= now.target / _FALL)
    return jnp.where(is_due, count, 0).astype(jnp.int32)
