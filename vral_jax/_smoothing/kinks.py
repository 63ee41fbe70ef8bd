"""The smoothing of each kind of kink.

Each is centred: it lies above the kink and, `log_sum_exp` apart, equals it outside
a band of half-width η. Each is also convex in its argument and η together, which the
certificate relies on. Subtracting β·η gives the lower smoothing of Definition 1.
"""

import functools

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from .._numbers import finite_or, is_rounding

Values = Float[Array, "..."]
Width = Float[Array, "..."]  # one for all, or one for each entry of the result

ABSOLUTE_BETA = 0.5
MAXIMUM_BETA = ABSOLUTE_BETA / 2


def slope(z: Values, width: Width) -> Values:
    """That of `absolute`. It is a number even where `z` is not, as between two −inf."""
    inside = jnp.abs(z) < width
    return jnp.where(inside, jnp.where(inside, z, 0) * (1 / width), jnp.where(z > 0, 1, -1))


def lift(rise: Values, width: Width) -> Values:
    """What `absolute` adds to |z| where its slope is `rise`."""
    # Inside a `scan` JAX may drop a derivative rule. At 0, `abs` would then add a slope.
    return width / 2 * (1 - jnp.sign(rise) * rise) ** 2


def width_slope(rise: Values) -> Values:
    """The derivative of `absolute` in its width."""
    return (1 - rise**2) / 2


def combined(like: Values, *terms: tuple[Values, Values | SymbolicZero]) -> Values:
    """Σ slope × change, without the changes that are known to be 0."""
    parts = [factor * t for factor, t in terms if not isinstance(t, SymbolicZero)]
    total = functools.reduce(jnp.add, parts) if parts else 0
    return jnp.broadcast_to(jnp.asarray(total, like.dtype), like.shape)


@jax.custom_jvp
def absolute(z: Values, width: Width) -> Values:
    """Inside the band, the parabola that touches |z| at ±width."""
    return jnp.abs(z) + lift(slope(z, width), width)


@functools.partial(absolute.defjvp, symbolic_zeros=True)
def _absolute_jvp(primals: tuple, tangents: tuple) -> tuple[Values, Values]:
    value, rise = absolute(*primals), slope(*primals)
    return value, combined(value, (rise, tangents[0]), (width_slope(rise), tangents[1]))


@jax.custom_jvp
def maximum(a: Values, b: Values, width: Width) -> Values:
    """(a + b + `absolute`(a − b)) / 2, arranged so that ±inf does no harm."""
    return jnp.maximum(a, b) + lift(slope(a - b, width), width) / 2


@functools.partial(maximum.defjvp, symbolic_zeros=True)
def _maximum_jvp(primals: tuple, tangents: tuple) -> tuple[Values, Values]:
    a, b, width = primals
    value, share = maximum(a, b, width), (1 + slope(a - b, width)) / 2
    slopes = share, 1 - share, share * (1 - share)
    return value, combined(value, *zip(slopes, tangents, strict=True))


def root(square: Values, width: Width) -> Values:
    """`absolute` of a norm, given its square, with finite derivatives at 0."""
    inside = square < width**2
    outer = jnp.sqrt(jnp.where(inside, 1, square))
    return jnp.where(inside, (square * (1 / width) + width) / 2, outer)


def log_sum_exp(z: Values, width: Width, axes: tuple[int, ...]) -> Values:
    top = jax.lax.stop_gradient(jnp.max(z, axes, keepdims=True))
    terms = soft_terms(z - top, jnp.expand_dims(width, axes) if jnp.ndim(width) else width)
    return soft_top(jnp.squeeze(top, axes), jnp.sum(terms, axes), width)


def spread(z: Values, axes: tuple[int, ...]) -> Values:
    """How far entries lie below their greatest. If they agree, their size stands in."""
    top = jnp.max(z, axes, keepdims=True)
    below, size = jnp.mean(finite_or(top - z, 0), axes), jnp.abs(jnp.squeeze(top, axes))
    return jnp.where(is_rounding(below, size), size, below)


def soft_terms(below: Values, width: Width) -> Values:
    """Those of `log_sum_exp`, from the entries less their maximum."""
    # Masked entries are -inf, whose derivative in the width would be NaN.
    counts = jnp.isfinite(below)
    return jnp.where(counts, jnp.exp(jnp.where(counts, below, 0) / width), 0)


def soft_top(top: Values, total: Values, width: Width) -> Values:
    return top + width * jnp.log(jnp.where(total > 0, total, 1))
