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
from .._oracle.functions import HAIRLINE
from .._oracle.held import HeldOracle
from .._oracle.integrands import Scores
from .._oracle.limits import PerMeasure
from .._problem.projections import Vector
from .._smoothing.interpreter import PerKink

# A move of this many gradients leaves a kink of no width, and changes nothing else.
_NUDGE = HAIRLINE**0.5


class Selection(NamedTuple):
    chosen: Int[Array, " chosen"]
    gains: Vector  # how fast the Lagrangian falls as each variable leaves its rest
    is_complete: Flag  # whether there was room for all that gain


def best_variables(
    whole: HeldOracle, point: Vector, widths: PerKink, weights: PerMeasure, count: int
) -> Selection:
    """Half the room goes first to those furthest from their rest. It takes one pass."""
    gains, distances = _gains(whole, point, widths, weights), jnp.abs(point - whole.rest)
    is_kept = distances > jax.lax.top_k(distances, count // 2)[0][-1]
    is_kept |= np.arange(point.size) >= whole.functions.layout.size
    best, chosen = jax.lax.top_k(jnp.where(is_kept, jnp.inf, gains), count)
    return Selection(jnp.sort(chosen), gains, best[-1] <= 0)


def _gains(whole: HeldOracle, point: Vector, widths: PerKink, weights: PerMeasure) -> Vector:
    """One-sided slopes of the Lagrangian, with the kinks that read no sample left sharp."""
    form, rest = whole.form, whole.rest
    widths = jnp.where(whole.is_shared_kink, HAIRLINE, widths)

    def lagrangian(point: Vector, scores: Scores) -> Scalar:
        return weights @ whole.total(whole.derivable(point, widths, scores=scores).parts)

    scores, pull = jax.vjp(whole.scores, point)
    direct, in_scores = jax.grad(lagrangian, (0, 1))(point, scores)
    (of_rows,) = pull(in_scores)
    gradient = direct + of_rows
    goes_down = (rest == form.upper) | (gradient > 0) & (rest > form.lower)
    away = jnp.where(jnp.where(point == rest, goes_down, point < rest), -1, 1)
    beyond = jax.grad(lagrangian)(point + _NUDGE * away * jnp.abs(gradient), scores)
    return jnp.where(form.is_fixed, -jnp.inf, finite_or(-away * (beyond + of_rows), jnp.inf))
