"""Which variables to move. The others rest at 0, or on the bound nearest to it.

As in celer and skglm, those in use are kept, and are joined by those that would lower the
Lagrangian fastest by leaving their rest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._numbers import Flag, Scalar, finite_or
from .._oracle.corners import is_shared_kink
from .._oracle.functions import HAIRLINE
from .._oracle.held import HeldOracle
from .._oracle.integrands import Scores
from .._oracle.limits import PerMeasure
from .._problem.projections import Vector
from .._smoothing.interpreter import PerKink

# A move of this many gradients leaves a kink of no width, and changes nothing else.
_NUDGE = HAIRLINE**0.5
# A variable that only a bound holds is priced at this share of the mean gain.
_UNPRICED = 1e-9
# A variable is not in use if moving on would lose this share of its price.
_IDLE = 0.02


class Selection(NamedTuple):
    chosen: Int[Array, " chosen"]
    gains: Vector  # how fast the Lagrangian falls as each variable leaves its rest
    is_complete: Flag  # whether there was room for all that gain


def best_variables(
    whole: HeldOracle, point: Vector, widths: PerKink, weights: PerMeasure, count: int
) -> Selection:
    """Half the room goes first to the best of those that have moved. It takes one pass."""
    gains, prices = _slopes(whole, point, widths, weights)
    # Relative gains are free of units, and are equal within a group under one norm.
    ranks = finite_or(gains / (prices + _UNPRICED * jnp.mean(jnp.abs(gains))), jnp.inf)
    # On a CPU only float32 has a `top_k` that does not sort.
    ranks = jnp.where(whole.form.is_fixed, -jnp.inf, ranks).astype(jnp.float32)
    moved = jnp.where(point == whole.rest, -jnp.inf, ranks)
    is_kept = moved > jnp.min(jax.lax.top_k(moved, count // 2)[0])
    is_kept |= np.arange(point.size) >= whole.functions.layout.size
    best, chosen = jax.lax.top_k(jnp.where(is_kept, jnp.inf, ranks), count)
    return Selection(jnp.sort(chosen), gains, jnp.min(best) <= 0)


def _slopes(
    whole: HeldOracle, point: Vector, widths: PerKink, weights: PerMeasure
) -> tuple[Vector, Vector]:
    """The gains, and the size of their part that reads no sample, with its kinks sharp."""
    form, rest = whole.form, whole.rest
    widths = jnp.where(is_shared_kink(whole), HAIRLINE, widths)

    def lagrangian(point: Vector, scores: Scores | None) -> Scalar:
        return weights @ whole.total(whole.derivable(point, widths, scores=scores).parts)

    scores = whole.scores(point)
    gradient, direct = (jax.grad(lagrangian)(point, given) for given in (None, scores))
    of_rows = gradient - direct
    goes_down = (rest == form.upper) | (gradient > 0) & (rest > form.lower)
    away = jnp.where(jnp.where(point == rest, goes_down, point < rest), -1, 1)
    # One that only a band keeps from its rest would hide a norm's kink from the others.
    is_idle = (point == rest) | (away * gradient > _IDLE * jnp.abs(direct))
    nudged = rest + _NUDGE * away * jnp.abs(jnp.where(point == rest, gradient, of_rows))
    beyond = jax.grad(lagrangian)(jnp.where(is_idle, nudged, point), scores)
    return finite_or(-away * (beyond + of_rows), 0), jnp.abs(beyond)
