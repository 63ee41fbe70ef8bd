"""A set that offers only a projection Π, as one more term of the augmented Lagrangian.

The term is (ρ/2) dist²(x + w/ρ), with a multiplier w. Its Hessian is ρ(I − Π′). Unlike a
barrier, it lets the functions be evaluated a little outside the set.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numbers import FLOAT, Scalar
from .._problem.projections import Vector
from .._problem.regions import Region
from .linear.system import Cone

# ρ = c (‖w‖² / τ + c τ / reach²), so the term is felt before it has a multiplier.
_STIFFNESS = 100.0
# w/ρ stays above this share of the point, or rounding would take w's digits.
_RESOLVED = 1e-9

# The force −w, over the point of the set to which it is normal.
Dual = Float[Array, "2 entries"]


class SetPenalty(NamedTuple):
    region: Region
    span: slice
    multiplier: Vector | float = 0.0  # w
    strength: Scalar | float = 1.0  # ρ

    def renewed(self, dual: Dual, target: Scalar, reach: Vector) -> "SetPenalty":
        size, length = jnp.linalg.norm(dual, axis=1)
        strength = jnp.fmin(_STIFFNESS * size**2 / target, size / (_RESOLVED * length))
        least = _STIFFNESS**2 * target / jnp.mean(reach[self.span] ** 2)
        return self._replace(multiplier=-dual[0], strength=strength + least)

    @property
    def degree(self) -> Scalar:
        return jnp.zeros((), FLOAT)

    def _project(self, v: Vector) -> Vector:
        return self.region.project(v, jnp.ones_like(v))

    def _shifted(self, point: Vector) -> Vector:
        return point[self.span] + self.multiplier / self.strength

    def central(self, point: Vector, barrier: Scalar | None) -> Dual:
        shifted = self._shifted(point)
        nearest = self._project(shifted)
        return jnp.stack([self.strength * (nearest - shifted), nearest])

    def force(self, dual: Dual, size: int) -> Vector:
        return jnp.pad(dual[0], (self.span.start, size - self.span.stop))

    def complementarity(self, point: Vector, dual: Dual) -> Scalar:
        return dual[0] @ (point[self.span] - dual[1])

    def hessian(self, point: Vector, dual: Dual) -> Cone:
        def times(v: Vector) -> Vector:
            own = v[self.span]
            along = jax.jvp(self._project, (self._shifted(point),), (own,))[1]
            return self.force(self.strength * (own - along)[None], point.size)

        return Cone(times, lambda basis: jax.vmap(times)(basis.T) @ basis)

    def rates(self, point: Vector, step: Vector) -> Float[Array, " rates"]:
        return jnp.zeros(0, FLOAT)

    def slope(self, point: Vector, step: Vector) -> Scalar:
        return -self.central(point, None)[0] @ step[self.span]
