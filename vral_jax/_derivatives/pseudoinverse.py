"""Linear solves with a matrix that may be singular, from its singular values."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numbers import Scalar, finite_or, sums, times
from .._problem.projections import Vector
from .krylov import ACCEPTED

Matrix = Float[Array, "n n"]

# For entries of about 1, rounding spoils a solve along a smaller singular value.
_SINGULAR = 1e-12


class Pseudoinverse(eqx.Module):
    matrix: Matrix
    left: Matrix
    inverses: Vector  # of the singular values; 0 for those that count as 0
    right: Matrix
    allowed: Scalar  # the residual of a solution of unit length

    @classmethod
    def of(cls, matrix: Matrix) -> "Pseudoinverse":
        # LAPACK may never return from an infinite entry.
        left, values, right = jnp.linalg.svd(finite_or(matrix, 0), full_matrices=False)
        is_kept = values > _SINGULAR * jnp.maximum(values[0], 1)
        least = jnp.min(jnp.where(is_kept, values, 1))
        allowed = jnp.maximum(ACCEPTED * least, _SINGULAR)
        allowed = jnp.where(jnp.all(jnp.isfinite(matrix)), allowed, jnp.nan)
        return cls(matrix, left, jnp.where(is_kept, 1 / values, 0), right.T, allowed)

    def null_part(self, v: Vector) -> Vector:
        return times(self.right, jnp.where(self.inverses == 0, times(self.right.T, v), 0))

    def solve(self, matrix: Matrix, rhs: Vector) -> Vector:
        """The shortest solution, or NaN if there is none.

        `matrix` is the same one, with its derivatives.
        """

        def between(source: Matrix, target: Matrix, rhs: Vector) -> Vector:
            parts = times(source.T, rhs)
            solution = self.inverses * parts
            lost, size = sums(abs(jnp.where(self.inverses == 0, parts, 0)), abs(solution))
            return jnp.where(lost <= self.allowed * size, times(target, solution), jnp.nan)

        return jax.lax.custom_linear_solve(
            lambda v: matrix @ v,
            rhs,
            lambda _, rhs: between(self.left, self.right, rhs),
            lambda _, rhs: between(self.right, self.left, rhs),
        )
