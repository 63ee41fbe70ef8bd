"""Dual variables for kinks, after Chan, Golub and Mulet.

A corner is |z| = max of uz over u in [−1, 1], and a maximum is the most of θᵀz over the
simplex. Each keeps an estimate of its own u or θ, which is of use twice:

- In Newton's model it adds the curvature |s − u| / |z| outside the band, where s is the
  smoothing's slope. So a kink is felt before a step reaches it.
- uz is a minorant of |z| whatever u is, and has no rounding error of order 1/η.

Every dual is stored as a weight in (0, 1): a corner's is (1 + u) / 2.
"""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from .._numbers import Scalar, finite_or
from . import kinks
from .kinks import Values, Width

# The weight of a dual about which nothing is known.
NEUTRAL = 0.5
# Outside its band a kink keeps at least this share of a barrier's curvature, η / z².
_LEAST_CURVATURE = 0.1


class Duals(NamedTuple):
    """An array for each kink of one function, in the order of evaluation."""

    shared: list[Values]  # of the steps that read no sample
    own: list[Values]


class Smoother:
    """The plain smoothings, as the rules ask for them."""

    def at(self, is_shared: bool) -> "Smoother":
        """The smoother for one step."""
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


class Corrected(Smoother, abc.ABC):
    """Each smoothing plus a term from its dual. It serves one evaluation."""

    def __init__(self, duals: Duals | None):
        self._given = duals and [iter(each) for each in duals]
        self._side = 0
        self.noted = Duals([], [])

    def at(self, is_shared: bool) -> Smoother:
        self._side = 0 if is_shared else 1
        return self

    def absolute(self, z: Values, width: Width) -> Values:
        return kinks.absolute(z, width) + self._corner(finite_or(z, 0), width)

    def maximum(self, a: Values, b: Values, width: Width) -> Values:
        return kinks.maximum(a, b, width) + self._corner(finite_or(a - b, 0), width) / 2

    def _dual(self, like: Values) -> Values:
        return (
            next(self._given[self._side]) if self._given else jnp.full_like(like, NEUTRAL)
        )

    def _note(self, values: Values) -> None:
        self.noted[self._side].append(values)

    @abc.abstractmethod
    def _corner(self, z: Values, width: Width) -> Values:
        """What is added to the smoothed |z|."""


class WithCurvature(Corrected):
    """Newton's model. It notes its slopes, which along a step are the next duals."""

    def _corner(self, z: Values, width: Width) -> Values:
        here = stop_gradient(z)
        slope = 2 * self._dual(z) - 1
        extra = _curvature(jnp.abs(here), 1 - slope * jnp.sign(here), width)
        step = z - here
        self._note((1 + kinks.slope(z, width) + extra * step) / 2)
        return extra / 2 * step * step

    def root(self, square: Values, width: Width) -> Values:
        """The dual is the slope along the radius."""
        here = stop_gradient(square)
        radius = jnp.maximum(jnp.sqrt(here), stop_gradient(width) * 1e-8)
        extra = _curvature(radius, 1 - self._dual(square), width)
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


class WithDualSlopes(Corrected):
    """Its slopes are the duals. Its tangent at η = 0 and `progress` = 1 is their minorant.

    A norm keeps its own slope, since its dual has no direction.
    """

    def __init__(self, duals: Duals | None, progress: Scalar):
        super().__init__(duals)
        self._progress = progress

    def _corner(self, z: Values, width: Width) -> Values:
        here = stop_gradient(z)
        change = 2 * self._dual(z) - 1 - kinks.slope(here, stop_gradient(width))
        return change * (z - here + self._progress * here)

    def root(self, square: Values, width: Width) -> Values:
        self._dual(square)
        return kinks.root(square, width)

    def log_sum_exp(self, z: Values, width: Width, axes: tuple[int, ...]) -> Values:
        entries = _Entries.of(z, width, axes, self._dual(z))
        change = entries.weights - stop_gradient(entries.slopes)
        moved = entries.step - self._progress * entries.distance
        return kinks.log_sum_exp(z, width, axes) + jnp.sum(change * moved, axes)


class WithArguments(Corrected):
    """It changes nothing, and notes each corner's argument in units of its width."""

    def _corner(self, z: Values, width: Width) -> Values:
        self._note(z / width)
        return jnp.zeros((), z.dtype)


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


def _curvature(distance: Values, doubt: Values, width: Width) -> Values:
    """`doubt` is how far the dual falls short of the slope outside the band."""
    width = stop_gradient(width)
    inverse = jnp.where(distance < width, 0, 1 / jnp.maximum(distance, width))
    return jnp.maximum(doubt, _LEAST_CURVATURE * width * inverse) * inverse


def toward(duals: Values, targets: Values, keep: float) -> Values:
    """The `targets`, as far as each dual can `keep` this share of its room."""
    return jax.lax.clamp(keep * duals, finite_or(targets, NEUTRAL), 1 - keep * (1 - duals))
