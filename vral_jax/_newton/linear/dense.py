"""Newton's matrix as a dense factor, renewed from one step to the next.

Each matrix is formed in a basis in which the last was the identity, and so is close to it.
As in CholeskyQR2, that loses κ digits and not κ², so it resolves nearly equal columns and
the barrier's last steps alike. No variable needs a scale.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numbers import FLOAT, ROUNDING, finite_or, times
from ..._oracle.held import HeldOracle, Matrix
from ..._oracle.jacobians import Linear
from ..._problem.projections import Vector
from .factor import Factor
from .system import Inverse, Solved, System


class Dense(NamedTuple):
    basis: Matrix  # in which K is the identity
    coordinates: Matrix  # its inverse
    curvatures: Vector
    hessian: Matrix  # H, in the coordinates of
    earlier_basis: Matrix

    @classmethod
    def of_units(cls, oracle: HeldOracle, units: Vector) -> "Dense":
        """K = diag(units)⁻²."""
        identity, zeros = np.eye(units.size), jnp.zeros((units.size,) * 2, FLOAT)
        basis = jnp.where(oracle.form.is_fixed, 0, units)[None] * identity
        return cls(basis, jnp.divide(identity, units[None]), zeros[0], zeros, zeros)

    def solve(self, oracle: HeldOracle, system: System) -> Solved:
        assert system.model.in_basis is not None
        basis, (products, jacobian) = self.basis, system.model.in_basis
        rows, size = jnp.concatenate([basis, jacobian]), len(basis)
        first, second = map(jnp.concatenate, (system.slopes, system.curvatures))
        # Far out, second derivatives can overflow before the first do.
        curvatures = jnp.abs(jnp.sum(self.coordinates * products, axis=0))
        is_finite = jnp.isfinite(jnp.max(curvatures))
        hessian = jnp.where(is_finite, products @ basis, 0)
        matrix = hessian + rows.T @ (second[:, None] * rows)
        matrix += jnp.where(oracle.form.is_fixed[None], np.eye(size), 0)
        factor = Factor.of(sum((cone.in_basis(basis) for cone in system.cones), matrix))
        rows = factor.whitened(rows)
        gradient = times(rows.T, first)
        step, changes = jnp.split(-times(rows, gradient), [size])
        curvatures = jnp.where(is_finite, curvatures, 0)
        new = Dense(
            rows[:size], factor.upper @ self.coordinates, curvatures, hessian, basis
        )
        return Solved(new, step, changes, gradient @ gradient, 1, factor.is_indefinite)

    def divide_roughly(self, oracle: HeldOracle, v: Vector) -> Vector:
        return times(self.basis, times(self.basis.T, v))

    def inverse(
        self, oracle: HeldOracle, diagonal: Vector, hessian: Callable[[], Linear]
    ) -> Inverse:
        matrix = self.basis.T @ (diagonal[:, None] * self.basis)
        matrix += (1 + 64 * ROUNDING) * np.eye(diagonal.size)
        basis = Factor.of(matrix).whitened(self.basis)
        return lambda v, _: (basis @ (v @ basis), True)

    def whitened(self, directions: Float[Array, "few n"]) -> Float[Array, "few n"]:
        return directions @ self.basis.T

    def most_concave(self) -> Vector:
        axes = jnp.linalg.eigh(self.hessian.T, symmetrize_input=False)[1]
        return finite_or(times(self.earlier_basis, axes[:, 0]), 0)
