"""The shared kinks, kept whole in the model of a Newton step.

A quadratic cannot foresee which entries of an ℓ₁ penalty enter or leave their bands, and
finding out by passes is slow. In the model each such kink gets a multiplier and a penalty
of its own, as the domain does. That widens its band by a `slack`, and shifts it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._numbers import Scalar, epsilon, noise
from ..._oracle.curvature.hessian import Products
from ..._oracle.curvature.shared import HeldKinks, PerHeld
from ..._problem.projections import Vector
from ..._smoothing.interpreter import PerSite
from ..._smoothing.kinks import absolute

# Random directions from which each argument's response to a force is estimated.
_PROBES = 4
# The curvature just outside a shared kink's band, as a share of that inside. It fades
# beyond this trust radius, since it would slow the last steps along a flat direction.
_CAUTION = 0.25
_CAUTIOUS_RADIUS = 100.0


class KinkModel(NamedTuple):
    """What the kinks add to the model beyond the slopes that its gradient holds."""

    kinks: HeldKinks
    counted: PerHeld  # those slopes, which are from the widths of the last pass
    widths: PerHeld

    @classmethod
    def of(cls, kinks: HeldKinks, evaluated: PerSite, wanted: PerSite) -> "KinkModel":
        slopes = jnp.clip(kinks.arguments / kinks.widths_at(evaluated), -1, 1)
        return cls(kinks, slopes, kinks.widths_at(wanted))

    def only(self, is_kept: Bool[Array, "#held"]) -> "KinkModel":
        weights = jnp.where(is_kept, self.kinks.weights, 0)
        return self._replace(kinks=self.kinks._replace(weights=weights))

    def softened(self, slack: PerHeld, multipliers: PerHeld) -> "KinkModel":
        kinks = self.kinks._replace(arguments=self.kinks.arguments + slack * multipliers)
        return KinkModel(kinks, self.counted, self.widths + slack)

    def give(self, metric: Vector) -> PerHeld:
        """How far each kink's own force would move its argument against `metric`."""
        probes = noise((_PROBES, metric.size), metric) / jnp.sqrt(metric)[None]
        return self.kinks.weights * jnp.mean(jax.vmap(self.kinks.move)(probes) ** 2, axis=0)

    def slopes(self, moved: PerHeld | float) -> PerHeld:
        return jnp.clip((self.kinks.arguments + moved) / self.widths, -1, 1)

    def force(self, moved: PerHeld | float) -> PerHeld:
        return self.kinks.weights * (self.slopes(moved) - self.counted)

    def pieces(
        self, moved: PerHeld, stays: Bool[Array, " held"]
    ) -> tuple[PerHeld, PerHeld]:
        """Each curvature, and the further force if a kink `stays` on its parabola."""
        slopes = (self.kinks.arguments + moved) / self.widths
        weights = jnp.where(stays | (jnp.abs(slopes) < 1), self.kinks.weights, 0)
        return weights / self.widths, weights * (slopes - self.slopes(moved))

    def change(self, moved: PerHeld | float, further: PerHeld) -> Scalar:
        start = self.kinks.arguments + moved
        rise = absolute(start + further, self.widths) - absolute(start, self.widths)
        return self.kinks.weights @ (rise - self.counted * further)

    def size(self, moved: PerHeld) -> Scalar:
        """That of the terms of `change`, which sets its rounding error."""
        return self.kinks.weights @ (jnp.abs(self.kinks.arguments + moved) + self.widths)

    def gap(self, moved: PerHeld, multipliers: PerHeld) -> Scalar:
        """The most that is lost by taking `multipliers` for the slopes, beyond rounding."""
        arguments, slopes = self.kinks.arguments, self.slopes(moved)
        off = arguments + moved - self.widths * (slopes + multipliers) / 2
        blur = 4 * epsilon(moved) * (jnp.abs(arguments) + jnp.abs(moved))
        loss = jnp.abs(slopes - multipliers) * jnp.maximum(jnp.abs(off) - blur, 0)
        return self.kinks.weights @ loss


def as_parabolas(
    kinks: HeldKinks, products: Products, widths: PerSite, radius: Scalar
) -> tuple[Products, HeldKinks]:
    """Put the kinks' curvature into `products`, which leaves none for the model.

    Outside its band a kink gets a share of the curvature inside, less with distance.
    That holds back only the entries that might jump their kink, where damping holds all.
    """
    caution = _CAUTION * jnp.minimum(_CAUTIOUS_RADIUS / radius, 1)
    bands = kinks.widths_at(widths)
    distance = jnp.abs(kinks.arguments) / bands
    inside = jnp.where(distance < 1, kinks.weights / bands, 0)
    curvature = jnp.where(
        distance < 1, inside, caution * kinks.weights / bands / distance**2
    )

    def change(direction: Vector, width_change: PerSite | None) -> Vector:
        force = curvature * kinks.move(direction)
        if width_change is not None:
            force -= inside * kinks.arguments / bands * kinks.widths_at(width_change)
        return kinks.pull_back(force)

    def together(directions: Array, width_changes: Array | None) -> Array:
        along = directions, width_changes
        return products(*along) + jax.vmap(change)(*along)

    none = bands[:0]
    nothing = kinks.pull_back(jnp.zeros_like(bands))
    return together, HeldKinks(
        none, none, lambda _: none, lambda _: nothing, lambda _: none
    )
