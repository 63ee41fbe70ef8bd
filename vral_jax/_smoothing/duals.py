"""Dual variables for kinks, after Chan, Golub and Mulet.

A corner is |z| = max of uz over u in [−1, 1], and a maximum is the most of θᵀz over the
simplex. Each keeps an estimate of its own u or θ, which is of use twice:

- In Newton's model it adds the curvature |s − u| / |z| outside the band, where s is the
  smoothing's slope. So a kink is felt before a step reaches it.
- uz is a minorant of |z| whatever u is, and has no rounding error of order 1/η.

Every dual is stored as a weight in (0, 1): a corner's is (1 + u) / 2.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from .._numbers import Scalar, finite_or
from . import kinks
from .kinks import Values, Width

# The weight of a dual about which nothing is known.
NEUTRAL = 0.5

# The slope of a smoothed |z| in z, its slopes in other variables, and those variables.
_Corner = tuple[Values, list[Values], list[Values]]


class Duals(NamedTuple):
    """An array for each kink of one function, in the order of evaluation."""

    shared: list[Values]  # of the steps that read no sample
    own: list[Values]


class Smoother:
    """The plain smoothings. A subclass may use the `duals`, and serves one evaluation."""

    def __init__(self, duals: Duals | None = None):
        self._given = duals and [iter(each) for each in duals]
        self._is_own, self.noted = False, Duals([], [])

    def at(self, is_shared: bool) -> "Smoother":
        """The smoother for one step."""
        self._is_own = not is_shared
        return self

    def absolute(self, z: Values, width: Width) -> Values:
        return kinks.absolute(z, width)

    def maximum(self, a: Values, b: Values, width: Width) -> Values:
        return kinks.maximum(a, b, width)

    def root(self, square: Values, width: Width) -> Values:
        return kinks.root(square, width)

    def log_sum_exp(self, z: Values, width: Width, axes: tuple[int, ...]) -> Values:
        return kinks.log_sum_exp(z, width, axes)


PLAIN = Smoother()


@jax.custom_jvp
def _expansion(value: Values, slopes: list[Values], arguments: list[Values]) -> Values:
    """`value`, with these `slopes` in these `arguments`. Nest it for a second order."""
    return value


@functools.partial(_expansion.defjvp, symbolic_zeros=True)
def _expansion_jvp(primals: tuple, tangents: tuple) -> tuple[Values, Values]:
    terms = zip(primals[1], tangents[2], strict=True)
    return _expansion(*primals), kinks.combined(primals[0], *terms)


class Local(Smoother):
    """Its corners have only first derivatives, which is quicker to trace."""

    def absolute(self, z: Values, width: Width) -> Values:
        here, band = stop_gradient((z, width))
        rise = _slope(here, band)
        slope, others, variables = self._corner(z, width, rise)
        value = jnp.abs(here) + kinks.lift(rise, band)
        return _expansion(value, [slope, *others], [z, *variables])

    def maximum(self, a: Values, b: Values, width: Width) -> Values:
        z = a - b
        rise = _slope(*stop_gradient((z, width)))
        slope, others, variables = self._corner(z, width, rise)
        value = jnp.maximum(*stop_gradient((a, b)))
        value += kinks.lift(rise, stop_gradient(width)) / 2
        slopes = [each / 2 for each in (1 + slope, 1 - slope, *others)]
        return _expansion(value, slopes, [a, b, *variables])

    def _dual(self, like: Values) -> Values:
        given = self._given
        return next(given[self._is_own]) if given else jnp.full_like(like, NEUTRAL)

    def _note(self, values: Values) -> None:
        self.noted[self._is_own].append(values)

    def _corner(self, z: Values, width: Width, rise: Values) -> _Corner:
        """`rise` is the smoothing's own slope."""
        return rise, [kinks.width_slope(rise)], [width]


class WithCurvature(Local):
    """Newton's model. It notes its slopes, which along a step are the next duals.

    Outside its band a kink keeps at least the share `caution` of a barrier's curvature,
    η / z².
    """

    def __init__(self, duals: Duals | None, caution: Scalar | float = 0.0):
        super().__init__(duals)
        self._caution = caution

    def _corner(self, z: Values, width: Width, rise: Values) -> _Corner:
        distance, band = jnp.abs(stop_gradient(z)), stop_gradient(width)
        is_inside, span = distance < band, jnp.fmax(distance, band)
        doubt = jnp.maximum(1 - (2 * self._dual(z) - 1) * rise, self._caution * band / span)
        # XLA computes a quotient once, and anything else again for each direction.
        bends = [jnp.where(is_inside, *pair) / span for pair in ((1, doubt), (-rise, 0))]
        slope = _expansion(rise, bends, [z, width])
        self._note((1 + slope) / 2)
        return slope, [kinks.width_slope(rise)], [width]

    def root(self, square: Values, width: Width) -> Values:
        """The dual is the slope along the radius."""
        here, band = stop_gradient((square, width))
        radius = jnp.maximum(jnp.sqrt(here), band * 1e-8)
        inverse = jnp.where(radius >= band, 1 / radius, 0)
        doubt = jnp.maximum(1 - self._dual(square), self._caution * band * inverse)
        extra = doubt * inverse
        step = (square - here) / (2 * radius)
        self._note(kinks.slope(radius + step, width) + extra * step)
        return kinks.root(square, width) + extra / 2 * step * step

    def log_sum_exp(self, z: Values, width: Width, axes: tuple[int, ...]) -> Values:
        entries = _Entries.of(z, width, axes, self._dual(z))
        slopes = stop_gradient(entries.slopes)
        distance = jnp.maximum(entries.distance, stop_gradient(entries.width))
        extra = jnp.maximum(entries.weights - slopes, 0) / distance
        step = entries.step - jnp.sum(slopes * entries.step, axes, keepdims=True)
        force = extra * step
        self._note(entries.slopes + force - slopes * jnp.sum(force, axes, keepdims=True))
        return kinks.log_sum_exp(z, width, axes) + jnp.sum(force * step, axes) / 2


class WithRowCurvature(WithCurvature):
    """The same, but the corners that all rows share have none."""

    def _corner(self, z: Values, width: Width, rise: Values) -> _Corner:
        return (WithCurvature if self._is_own else Local)._corner(self, z, width, rise)


class WithDualSlopes(Local):
    """Its slopes are the duals. Its tangent at η = 0 and `progress` = 1 is their minorant.

    A norm keeps its own slope, since its dual has no direction.
    """

    def __init__(self, duals: Duals | None, progress: Scalar):
        super().__init__(duals)
        self._progress = progress

    def _corner(self, z: Values, width: Width, rise: Values) -> _Corner:
        slope = 2 * self._dual(z) - 1
        rest = (slope - rise) * finite_or(stop_gradient(z), 0)
        return slope, [kinks.width_slope(rise), rest], [width, self._progress]

    def root(self, square: Values, width: Width) -> Values:
        self._dual(square)
        return kinks.root(square, width)

    def log_sum_exp(self, z: Values, width: Width, axes: tuple[int, ...]) -> Values:
        entries = _Entries.of(z, width, axes, self._dual(z))
        change = entries.weights - stop_gradient(entries.slopes)
        moved = entries.step - self._progress * entries.distance
        return kinks.log_sum_exp(z, width, axes) + jnp.sum(change * moved, axes)


class WithArguments(Smoother):
    """It rounds no corner, and notes the shared ones' arguments over their widths."""

    def absolute(self, z: Values, width: Width) -> Values:
        self._note(z, width)
        return jnp.abs(z)

    def maximum(self, a: Values, b: Values, width: Width) -> Values:
        self._note(a - b, width)
        return jnp.maximum(a, b)

    def _note(self, z: Values, width: Width) -> None:
        if not self._is_own:
            self.noted.shared.append(finite_or(z / width, jnp.inf))


class _Entries(NamedTuple):
    """Those of a maximum. Masked ones, which are −inf, have no weight."""

    width: Width
    distance: Values  # below the greatest
    step: Values  # 0, with the entries' derivatives
    slopes: Values
    weights: Values

    @classmethod
    def of(cls, z: Values, width: Width, axes: tuple[int, ...], dual: Values) -> "_Entries":
        width = jnp.expand_dims(width, axes) if jnp.ndim(width) else width
        below = z - stop_gradient(jnp.max(z, axes, keepdims=True))
        counts, finite = jnp.isfinite(below), finite_or(below, 0)

        def shares(parts: Values) -> Values:
            total = jnp.sum(parts, axes, keepdims=True)
            return parts / jnp.where(total > 0, total, 1)

        here = stop_gradient(finite)
        slopes = shares(kinks.soft_terms(below, width))
        return cls(width, -here, finite - here, slopes, shares(jnp.where(counts, dual, 0)))


def _slope(z: Values, width: Width) -> Values:
    """`kinks.slope`, without the guards that its own derivatives need."""
    slope = jnp.maximum(z * (1 / width), -1)
    return jnp.where(slope < 1, slope, 1)


def toward(duals: Values, targets: Values, keep: float) -> Values:
    """The `targets`, as far as each dual can `keep` this share of its room."""
    return jax.lax.clamp(keep * duals, finite_or(targets, NEUTRAL), 1 - keep * (1 - duals))
