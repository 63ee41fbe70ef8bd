"""A dense Cholesky factor UᵀU, of a matrix that rounding may have left indefinite."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax.linalg import cholesky, triangular_solve
from jaxtyping import Array, Float

from ..._numbers import Flag, Scalar
from ..._oracle.held import Matrix

# The first share of its diagonal that is added to a matrix, and its growth after a failure.
_FIRST_SHIFT, _SHIFT_GROWTH = 1e-14, 100.0
# A greater shift is not explained by rounding. At the second, the matrix is given up.
_ROUNDING_SHIFT, _LAST_SHIFT = 1e-5, 1e9

_Attempt = tuple[Float[Array, " n*n"], Scalar]


class Factor(NamedTuple):
    upper: Matrix
    shift: Scalar

    @classmethod
    def of(cls, matrix: Matrix) -> "Factor":
        """That of the matrix, shifted as little as will make it positive definite.

        LAPACK stores by columns. Given flat arrays and transposes, XLA copies nothing.
        """
        shape, flat = matrix.shape, matrix.ravel()
        diagonal, before = np.eye(len(matrix)).ravel(), _FIRST_SHIFT / _SHIFT_GROWTH

        def attempt(last: _Attempt) -> _Attempt:
            shift = _SHIFT_GROWTH * last[1]
            shifted = flat + shift * diagonal * (jnp.abs(flat) + _FIRST_SHIFT)
            lower = cholesky(shifted.reshape(shape).T, symmetrize_input=False)
            return lower.T.ravel(), shift

        def goes_on(last: _Attempt) -> Flag:
            upper, shift = last
            return jnp.isnan(upper[-1]) & (shift < _LAST_SHIFT) | (shift == before)

        upper, shift = jax.lax.while_loop(goes_on, attempt, (flat, jnp.asarray(before)))
        return cls(upper.reshape(shape), shift)

    @property
    def is_indefinite(self) -> Flag:
        return self.shift > _ROUNDING_SHIFT

    def whitened(self, rows: Float[Array, "rows n"]) -> Float[Array, "rows n"]:
        """rows U⁻¹: the same linear functions, where the matrix is the identity."""
        return triangular_solve(self.upper.T, rows.T, left_side=True, lower=True).T
