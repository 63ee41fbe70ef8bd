"""A function of one number at a time that is put together from pieces, in any spelling.

Its tangents at z − η and z + η meet at the kink, and that corner is rounded. The slope that
results is the secant's, and a parabola stays as it is.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numbers import epsilon
from .. import kinks
from ..primitives import PIECEWISE
from ..program import Bands, Step
from .base import Kink, Smoothed, Uses

NAMES = frozenset({PIECEWISE})

# The rounding error of a tangent, in epsilons of its terms.
_ROUNDING = 16


def bands(step: Step, uses: Uses) -> Bands | None:
    return Bands(step.inputs[0].shape)


def smooth(kink: Kink) -> Smoothed:
    step, (z, *others), width, exact, _ = kink
    assert step.chain is not None
    shape = step.outputs[0].shape
    # Each entry of z has its own results, which lie along the middle axis of this shape.
    layout = (
        step.outputs[0].size // (z.size * step.chain.stride),
        z.size,
        step.chain.stride,
    )

    def fn(z: Array) -> Array:
        return exact([z, *others])[0].reshape(layout)

    def aligned(each: Array) -> Array:
        leading = each.shape[: each.ndim - z.ndim]
        return each.reshape(*leading, 1, -1, 1).astype(values.dtype)

    here, reach = jax.lax.stop_gradient((z, width.astype(z.dtype)))
    points = jnp.stack([here - reach, here + reach, here])
    values, slopes = jax.vmap(lambda p: jax.jvp(fn, (p,), (jnp.ones_like(p),)))(points)
    is_finite = jnp.isfinite(values + slopes)
    values, slopes = (jnp.where(is_finite, part, 0) for part in (values, slopes))
    left, right, middle = values + slopes * aligned(z[None] - points)
    sign = jnp.sign(jax.lax.stop_gradient(slopes[1] - slopes[0]))
    band = sign * (slopes[1] - slopes[0]) * aligned(width)

    # Across a jump, a bend the other way or the end of the domain, no tangent supports.
    size = jnp.sum(jnp.abs(values) + jnp.abs(slopes * aligned(points)), 0)
    above = jnp.maximum(sign * (left - middle), sign * (right - middle))
    is_bent = jnp.all(is_finite[:2], 0) & (band > jnp.finfo(band.dtype).tiny ** 0.5)
    is_bent &= (above <= _ROUNDING * epsilon(z) * size) | ~is_finite[2]
    corner = sign * kinks.maximum(sign * left, sign * right, jnp.where(is_bent, band, 1))
    # Where it is not needed, the function's own slope may be NaN.
    unbent = fn(jnp.where(jnp.all(is_bent, (0, 2)).reshape(z.shape), here, z))
    return Smoothed([jnp.where(is_bent, corner, unbent).reshape(shape)], z)
