"""A set that offers only a projection Π, as one more term of the augmented Lagrangian.

The term is (ρ/2) dist²(x + w/ρ), with a multiplier w. Its Hessian is ρ(I − Π′). Unlike a
barrier, it lets the point leave the set a little. A function may end where the set does, so
for one that has an edge the set is drawn toward an inner point, by a share that costs τ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numbers import FLOAT, Scalar
from .._problem.projections import Vector
from .._problem.regions import Region
from .linear.system import Cone

# ρ = c‖w‖² / τ + c′τ / reach², so the term is felt before it has a multiplier.
_STIFFNESS, _LEAST_STIFFNESS = 3.0, 1e4
# w/ρ stays above this share of the point, or rounding would take w's digits.
_RESOLVED = 1e-9

# The greatest share by which the set is drawn in.
_MOST_INSET = 0.1

# The force −w, the point of the set to which it is normal, and the inner point.
Dual = Float[Array, "3 entries"]


class SetPenalty(NamedTuple):
    region: Region
    span: slice
    multiplier: Vector | float = 0.0  # w
    strength: Scalar | float = 1.0  # ρ
    inner: Vector | None = None  # at the start, the point itself
    inset: Scalar | float = 0.0

    def renewed(
        self, dual: Dual, target: Scalar, reach: Vector, has_edge: bool
    ) -> "SetPenalty":
        (force, nearest, inner), (size, length, _) = dual, jnp.linalg.norm(dual, axis=1)
        strength = jnp.fmin(_STIFFNESS * size**2 / target, size / (_RESOLVED * length))
        least = _LEAST_STIFFNESS * target / jnp.mean(reach[self.span] ** 2)
        inset = jnp.fmin(target / jnp.abs(force @ (inner - nearest)), _MOST_INSET)
        return SetPenalty(
            self.region,
            self.span,
            -force,
            strength + least,
            inner,
            inset if has_edge else 0.0,
        )

    @property
    def degree(self) -> Scalar:
        return jnp.zeros((), FLOAT)

    def _nearest(self, v: Vector) -> tuple[Vector, Vector]:
        """In the inset set, and the point of the whole set that this stands for."""
        offset = self.inset * (0 if self.inner is None else self.inner)
        nearest = self.region.project((v - offset) / (1 - self.inset), jnp.ones_like(v))
        return offset + (1 - self.inset) * nearest, nearest

    def _shifted(self, point: Vector) -> Vector:
        return point[self.span] + self.multiplier / self.strength

    def _dual_at(self, shifted: Vector) -> Dual:
        drawn_in, nearest = self._nearest(shifted)
        inner = shifted if self.inner is None else self.inner
        return jnp.stack([self.strength * (drawn_in - shifted), nearest, inner])

    def central(self, point: Vector, barrier: Scalar | None) -> Dual:
        return self._dual_at(self._shifted(point))

    def dual_along(self, point: Vector, step: Vector, length: Scalar) -> Dual:
        """Its force is that of Newton's model, which a curved boundary does not inflate."""
        shifted, move = self._shifted(point), length * step[self.span]
        (here, _), (along, _) = jax.jvp(self._nearest, (shifted,), (move,))
        there, normal = self._nearest(shifted + move)[0], shifted + move - here - along
        is_longer = jnp.linalg.norm(normal) > jnp.linalg.norm(shifted + move - there)
        is_new = jnp.all(shifted == here)
        return self._dual_at(jnp.where(is_longer | is_new, shifted + move, there + normal))

    def force(self, dual: Dual, size: int) -> Vector:
        return jnp.pad(dual[0], (self.span.start, size - self.span.stop))

    def complementarity(self, point: Vector, dual: Dual) -> Scalar:
        return dual[0] @ (point[self.span] - dual[1])

    def hessian(self, point: Vector, dual: Dual) -> Cone:
        def times(v: Vector) -> Vector:
            own = v[self.span]
            along = jax.jvp(self._nearest, (self._shifted(point),), (own,))[1][0]
            return self.force(self.strength * (own - along)[None], point.size)

        return Cone(times, lambda basis: jax.vmap(times)(basis.T) @ basis)

    def rates(self, point: Vector, step: Vector) -> Float[Array, " rates"]:
        return jnp.zeros(0, FLOAT)

    def slope(self, point: Vector, step: Vector) -> Scalar:
        return -self.central(point, None)[0] @ step[self.span]
