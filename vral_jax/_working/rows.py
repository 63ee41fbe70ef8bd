"""Which rows to hold.

Rows are kept by their leverage, and by how far they left their tangents on the way from the
last centre. So a move that the last rows misjudged is not made again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._numbers import finite_or
from .._oracle.held import HeldOracle
from .._oracle.integrands import Located, PerMean
from .._oracle.leverage import PerRow, leverages, prominence, row_terms
from .._rows.importance import Picks, best_picks
from .._rows.reader import Reader
from .._rows.sample import Sample
from .._smoothing.interpreter import PerKink

# The weight of that way, beside the leverages.
_WAY_SHARE = 0.3


class RowScores(NamedTuple):
    """They are kept for every row, and so in float32."""

    leverage: PerRow
    remainder: PerRow
    prominence: PerRow | None


def scores_of(
    held: HeldOracle,
    widths: PerKink,
    weights: PerMean,
    centre: Located,
    last: Located,
    probed: Located,
) -> RowScores:
    """A row on which a function is not defined, at either centre, has the most leverage.

    The `probed` points are the centre plus each whitened probe.
    """
    terms = row_terms(held, widths, weights)
    here, slope = jax.jvp(terms, (centre,), (jax.tree.map(jnp.subtract, last, centre),))
    remainder = jnp.abs(terms(last) - here - slope)
    probes = jax.tree.map(lambda each, middle: each - middle[None], probed, centre)
    leverage = jnp.where(jnp.isfinite(remainder), leverages(held, terms, centre, probes), 1)
    scores = RowScores(leverage, finite_or(remainder, 0), prominence(held))
    return jax.tree.map(lambda each: each.astype(jnp.float32), scores)


def best_rows(reader: Reader, sample: Sample, scores: RowScores, count: int) -> Picks:
    leverage, remainder, even = scores
    factor = _WAY_SHARE * jnp.sum(leverage) / jnp.sum(remainder)
    return best_picks(
        reader, sample, leverage + finite_or(factor * remainder, 0), even, count
    )
