"""The augmented Lagrangian's term for each limit, as an interior proximal method has it.

A limit g ≤ 0 has a slack with a barrier −μ log s, and a multiplier λ with a penalty ρ.
Once the slack is eliminated, the term's slope z solves

    g = (z − λ) / ρ − μ / z + shift,

which is [λ + ρg]₊ at μ = 0. With Polyak's shift μ / λ, the fixed points of λ ← z have g = 0
and not g = −μ / λ, and a limit with no interior keeps a finite multiplier. An equality has
z = λ + ρg.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from .._numbers import Scalar
from .._oracle.limits import PerConstraint


class InteriorPenalty(NamedTuple):
    multipliers: PerConstraint  # λ
    strength: PerConstraint  # ρ
    barrier: Scalar  # μ
    shift: PerConstraint
    is_equality: Bool[np.ndarray, " constraints"]

    def slope(self, g: PerConstraint) -> PerConstraint:
        linear = self.multipliers + self.strength * (g - self.shift)
        product = self.strength * self.barrier
        root = jnp.sqrt(linear**2 + 4 * product)
        positive = jnp.where(linear > 0, (linear + root) / 2, 2 * product / (root - linear))
        return jnp.where(self.is_equality, linear, positive)

    def curvature(self, slope: PerConstraint, duals: PerConstraint) -> PerConstraint:
        """(s / z + 1 / ρ)⁻¹, with the slack s = μ / slope and the dual z."""
        softness = jnp.where(self.is_equality, 0, self.barrier / slope / duals)
        return 1 / (1 / self.strength + softness)
