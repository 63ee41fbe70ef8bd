"""A dense Cholesky factor UᵀU of Newton's matrix, renewed from one step to the next.

Each matrix is formed in the basis U⁻¹ of the last one, where it is close to the identity.
As in CholeskyQR2, that loses κ digits and not κ², so it resolves nearly equal columns and
the barrier's last steps alike. No variable needs a scale.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax.linalg import cholesky, triangular_solve

from .._numbers import Flag, Scalar
from .._oracle.dense import Matrix
from .._problem.projections import Vector

# The first share of its diagonal that is added to a matrix, and its growth after a failure.
_FIRST_SHIFT, _SHIFT_GROWTH = 1e-14, 100.0
# A greater shift is not explained by rounding. At the second, the matrix is given up.
_ROUNDING_SHIFT, _LAST_SHIFT = 1e-5, 1e9


class Factor(NamedTuple):
    lower: Matrix
    shift: Scalar

    @classmethod
    def of(cls, matrix: Matrix) -> "Factor":
        """That of the matrix, shifted as little as will make it positive definite."""
        scale = np.eye(len(matrix)) * (jnp.abs(matrix) + _FIRST_SHIFT)
        before = _FIRST_SHIFT / _SHIFT_GROWTH

        def attempt(last: Factor) -> Factor:
            shift = _SHIFT_GROWTH * last.shift
            return cls(cholesky(matrix + shift * scale), shift)

        def goes_on(last: Factor) -> Flag:
            has_failed = jnp.isnan(last.lower[-1, -1]) & (last.shift < _LAST_SHIFT)
            return has_failed | (last.shift == before)

        return jax.lax.while_loop(goes_on, attempt, cls(matrix, jnp.asarray(before)))

    @property
    def is_indefinite(self) -> Flag:
        return self.shift > _ROUNDING_SHIFT

    def solve(self, rhs: Vector | Matrix) -> Vector | Matrix:
        return jax.scipy.linalg.cho_solve((self.lower, True), rhs)


def basis_of(upper: Matrix, is_fixed: jax.Array) -> Matrix:
    """U⁻¹, with no move of a fixed variable."""
    moves = jnp.where(is_fixed[None], 0, np.eye(len(upper)))
    return triangular_solve(upper, moves, left_side=True, lower=False)
