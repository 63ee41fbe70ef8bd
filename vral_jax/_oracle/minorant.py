"""A supporting hyperplane of each measure, from which the lower bounds follow.

A measure is convex in the point and the widths together, so its tangent holds at η = 0.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._numbers import FLOAT, Scalar, fits_one_batch
from .._problem.projections import Vector
from .._smoothing.duals import Duals, Local, Smoother, WithDualSlopes
from .._smoothing.interpreter import PerKink
from .held import HeldOracle, weighted
from .integrands import AllDuals, PerMean
from .jacobians import Bias, Jacobian
from .limits import PerMeasure

# A slope in a threshold has no units, and below this it is rounding error.
_BALANCED = 1e-11


class Minorant(NamedTuple):
    heights: PerMeasure
    jacobian: Jacobian
    smoothed: PerMeasure
    bias: Bias  # η ∂measure/∂η
    arguments: PerKink


def minorant_of(
    held: HeldOracle,
    point: Vector,
    widths: PerKink,
    duals: AllDuals | None,
    lift: PerMean | None = None,
) -> Minorant:
    """Without `duals` its slopes are the smoothing's. `lift` raises the means' heights."""
    envelope = None if duals is None else held.restriction.envelope()

    def parts(point: Vector, factors: PerKink, progress: Scalar) -> tuple:
        def make(own: Duals | None) -> Smoother:
            return Local() if duals is None else WithDualSlopes(own, progress)

        offsets = None if lift is None else progress * lift
        found = held.derivable(point, factors * widths, duals, make, envelope, offsets)
        return weighted(found.parts), found.arguments

    def summed(point: Vector, factors: PerKink) -> PerMeasure:
        return held.summed(parts(point, factors, zero)[0])

    ones, zero = jnp.ones_like(widths), jnp.zeros((), FLOAT)
    *both, arguments = jax.jvp(
        functools.partial(parts, point), (ones, zero), (-ones, zero + 1), has_aux=True
    )
    smoothed, fall = held.with_changes(*both)
    directions = min(held.limits.size, point.size + widths.size)
    is_light = fits_one_batch(directions * held.evaluation_numbers) and held.band is None
    if is_light or held.functions.traits.needs_forward_mode:
        differentiate = held.functions.differentiate(directions < held.limits.size)
        rows, bias = differentiate(summed, (0, 1))(point, ones)
        jacobian, bias = Jacobian([held.without_fixed(rows)]), Bias.of(bias)
    else:
        jacobian = held.jacobian(jax.linearize(lambda p: summed(p, ones), point)[1])
        linear = jax.linearize(functools.partial(summed, point), ones)[1]
        bias = Bias(linear, lambda w: jax.linear_transpose(linear, ones)(w)[0])
    if envelope and held.restriction.correction is not None:
        is_threshold = np.arange(point.size) >= held.functions.layout.size
        jacobian = jacobian.map(
            lambda slope, flag: jnp.where(flag & (abs(slope) < _BALANCED), 0, slope),
            jnp.asarray(is_threshold),
        )
    return Minorant(smoothed + fall, jacobian, smoothed, bias, arguments)
