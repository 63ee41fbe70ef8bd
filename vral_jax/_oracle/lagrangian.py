"""The augmented Lagrangian's penalty on the constraints, and its derivatives."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._numbers import Scalar
from .._oracle.limits import PerConstraint, PerMeasure


class Penalty(eqx.Module):
    """g ↦ (‖[λ + ρg]₊‖² − ‖λ‖²) / 2ρ, with one ρ an entry and no [·]₊ on equalities."""

    multipliers: PerConstraint
    strength: PerConstraint
    is_equality: Bool[Array, " constraints"]

    def is_active(self, g: PerConstraint) -> Bool[Array, " constraints"]:
        return self.is_equality | (self.multipliers + self.strength * g > 0)

    def residual(self, g: PerConstraint) -> PerConstraint:
        """max(g, −λ/ρ), which is 0 when g is feasible and complementary to λ."""
        return jnp.where(self.is_active(g), g, -self.multipliers / self.strength)

    def value(self, g: PerConstraint) -> Scalar:
        residual = self.residual(g)
        return residual @ (self.multipliers + self.strength * residual / 2)

    def slope(self, g: PerConstraint) -> PerConstraint:
        """[λ + ρg]₊: the penalty's gradient, and the next multipliers."""
        return jnp.where(self.is_active(g), self.multipliers + self.strength * g, 0)


def with_objective(multipliers: PerConstraint, weight: float | Scalar = 1.0) -> PerMeasure:
    """Weights on all the measures, which sum them to the Lagrangian."""
    return jnp.concatenate([jnp.full(1, weight, multipliers.dtype), multipliers])
