"""When the central path reads all its rows, and what it takes from that pass.

Between passes it follows the restricted problem. A verdict on a data set counts only in a
step that has just read all of it, so badly chosen rows cost passes and never an answer.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._newton.step import Iterate, Merit
from ..._numbers import Flag, Scalar
from ..._oracle.held import HeldOracle
from ..._oracle.integrands import AllDuals
from ..._oracle.leverage import random_probes
from ..._oracle.oracle import Oracle
from ..._oracle.restriction import Restriction
from ..._rows.sample import Count, Sample
from ..._smoothing.duals import Duals
from ..._smoothing.interpreter import PerKink
from ..._working.verify import Query, Surplus, restricted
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
    """The problem on which a step's minimiser is examined."""

    restriction: Restriction
    duals: AllDuals  # for Newton's next step,
    certifying: AllDuals  # and for the minorant
    surplus: Surplus | None


def reading_of(
    oracle: Oracle,
    sample: Sample,
    merit: Merit,
    at: Iterate,
    points: Float[Array, "points n"],
    floors: PerKink | None,
) -> Reading:
    """The rows' duals become the smoothing's slopes, as the pass had them."""
    weights = jnp.append(merit.objective_weight, at.multipliers)
    query = Query(
        points, at.widths, floors, weights, at.matrix.whitened(random_probes(at.point))
    )
    restriction, surplus = restricted(oracle, merit.oracle, sample, query)
    slopes = HeldOracle(oracle, restriction).kink_slopes(at.point, at.widths)
    duals = {k: Duals(at.kink_duals[k].shared, v.own) for k, v in slopes.items()}
    certifying = duals | {k: v for k, v in slopes.items() if k.startswith("rows")}
    return Reading(restriction, duals, certifying, surplus)


def next_count(
    oracle: Oracle, now: Round, target: Scalar, size: Scalar, is_odd: Flag, wants_all: Flag
) -> Count:
    """The rows of a data set to read in the next step, or 0.

    A step `is_odd` if it made no plain progress, perhaps because of the working rows.
    """
    every = oracle.reader.source.size
    assert every is not None
    needed = _MARGIN * oracle.size * size / target
    wanted = jnp.fmax(needed / SHRINK, _LEAST_GROWTH * 1.0 * now.count)
    count = jnp.where(wants_all | (wanted > _MOST_PART * every), every, wanted)
    is_outgrown = (needed > now.count) & (now.count < every)
    is_due = wants_all | is_odd | is_outgrown | (target <= now.target / _FALL)
    return jnp.where(is_due, count, 0).astype(jnp.int32)
