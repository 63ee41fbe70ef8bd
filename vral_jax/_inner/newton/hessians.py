"""The two ways to hold a Hessian: as a matrix, or through its products."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float, Int

from ..._numbers import Flag, epsilon, noise, only_if
from ..._oracle.curvature.hessian import Products
from ..._problem.projections import Vector
from ..._smoothing.interpreter import PerSite
from .model import JITTER, Hessian, System
from .systems import (
    NEARLY_EXACT,
    ROUGH,
    Root,
    conjugate_gradients,
    own_diagonal,
    penalty_matrix,
    preconditioner,
)

# Random products from which the matrix-free solver estimates the Hessian's diagonal.
_DIAGONAL_PROBES = 8
# From this many variables, a factor costs more than a few conjugate gradients.
_COSTLY_FACTOR = 256


def dense_hessian(matrix: Float[Array, "n n"]) -> Hessian:
    diagonal = jnp.diagonal(matrix)

    def factored(system: System, rhs: Vector) -> Vector:
        identity = jnp.eye(rhs.size, dtype=rhs.dtype)
        rest = jax.vmap(lambda v: system.kinks(v) + system.boundary(v))(identity)
        total = matrix + penalty_matrix(system.jacobian, system.curvature) + rest
        jitter = epsilon(rhs) * (JITTER * jnp.abs(jnp.diagonal(total)) + system.stiffness)
        total = total + jnp.diag(system.damping + jitter)
        return cho_solve(cho_factor(total, lower=True), rhs)

    def iterated(system: System, rhs: Vector) -> tuple[Vector, Flag]:
        """Exact in a step or two if only a few constraints couple the variables."""
        inverse = preconditioner(system, Root.of(diagonal + own_diagonal(system)))
        solution, _, count = conjugate_gradients(
            lambda v: diagonal * v, system.times, rhs, inverse, NEARLY_EXACT
        )
        return solution, (count < NEARLY_EXACT.products) & (solution @ rhs > 0)

    is_diagonal = jnp.count_nonzero(matrix) == jnp.count_nonzero(diagonal)

    def solve(system: System, rhs: Vector) -> tuple[Vector, Vector, Int[Array, ""]]:
        if rhs.size < max(_COSTLY_FACTOR, 2 * system.curvature.size):
            solution = factored(system, rhs)
            return solution, matrix @ solution, jnp.int32(1)
        found, is_solved = only_if(
            is_diagonal, lambda: iterated(system, rhs), lambda: (rhs, jnp.array(False))
        )
        solution = only_if(~is_solved, lambda: factored(system, rhs), lambda: found)
        image = only_if(
            ~is_diagonal, lambda: matrix @ solution, lambda: diagonal * solution
        )
        return solution, image, jnp.int32(1)

    return Hessian(lambda v: matrix @ v, diagonal, solve)


def probe_diagonal(
    products: Products, reach: Vector, width_change: PerSite
) -> tuple[Vector, Vector]:
    """An estimate of the diagonal, and the gradient's change along `width_change`."""
    signs = jnp.sign(noise((_DIAGONAL_PROBES, reach.size), reach))
    changes = jnp.pad(width_change[None], ((_DIAGONAL_PROBES, 0), (0, 0)))
    columns = products(jnp.pad(signs * reach[None], ((0, 1), (0, 0))), changes)
    return jnp.sqrt(jnp.mean(columns[:-1] ** 2, axis=0)) / reach, columns[-1]


def iterative_hessian(products: Products, diagonal: Vector) -> Hessian:
    def times(v: Vector) -> Vector:
        return products(v[None], None)[0]

    def solve(system: System, rhs: Vector) -> tuple[Vector, Vector, Int[Array, ""]]:
        inverse = preconditioner(system, Root.of(diagonal + own_diagonal(system)))
        return conjugate_gradients(times, system.times, rhs, inverse, ROUGH)

    return Hessian(times, diagonal, solve)
