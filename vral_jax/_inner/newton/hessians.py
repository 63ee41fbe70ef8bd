"""The two ways to hold a Hessian: as a matrix, or through its products."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Int

from ..._numbers import epsilon, noise, ratio
from ..._oracle.curvature.hessian import Products
from ..._problem.projections import Vector
from ..._smoothing.interpreter import PerSite
from .model import JITTER, Hessian, Operator, System

# Random products from which the matrix-free solver estimates the Hessian's diagonal.
_DIAGONAL_PROBES = 8
# Conjugate gradients stop at this relative residual, or after this many products.
_CG_ACCURACY = 1e-2
_CG_PRODUCTS = 200
# The most constraints in the preconditioner, which then costs as much as those products.
_STIFF_ROWS = 2048


def dense_hessian(
    products: Products, reach: Vector, width_change: PerSite
) -> tuple[Hessian, Vector]:
    """The Hessian as a matrix, and the gradient's change along `width_change`."""
    size = reach.size
    changes = jnp.pad(width_change[None], ((size, 0), (0, 0)))
    columns = products(jnp.eye(size + 1, size, dtype=reach.dtype), changes)
    matrix = columns[:size]

    def solve(system: System, rhs: Vector) -> tuple[Vector, Vector, Int[Array, ""]]:
        identity = jnp.eye(size, dtype=reach.dtype)
        penalty = (system.jacobian.T * system.curvature[None]) @ system.jacobian
        rest = jax.vmap(lambda v: system.kinks(v) + system.boundary(v))(identity)
        total = matrix + penalty + rest
        jitter = epsilon(rhs) * (JITTER * jnp.abs(jnp.diagonal(total)) + system.stiffness)
        total = total + jnp.diag(system.damping + jitter)
        solution = cho_solve(cho_factor(total, lower=True), rhs)
        return solution, matrix @ solution, jnp.int32(1)

    return Hessian(lambda v: matrix @ v, jnp.diagonal(matrix), solve), columns[size]


def probed_hessian(
    products: Products, reach: Vector, width_change: PerSite
) -> tuple[Hessian, Vector]:
    """The same from products alone, with an estimated diagonal."""
    signs = jnp.sign(noise((_DIAGONAL_PROBES, reach.size), reach))
    changes = jnp.pad(width_change[None], ((_DIAGONAL_PROBES, 0), (0, 0)))
    columns = products(jnp.pad(signs * reach[None], ((0, 1), (0, 0))), changes)
    diagonal = jnp.sqrt(jnp.mean(columns[:-1] ** 2, axis=0)) / reach

    def times(v: Vector) -> Vector:
        return products(v[None], None)[0]

    def solve(system: System, rhs: Vector) -> tuple[Vector, Vector, Int[Array, ""]]:
        def rest(v: Vector) -> Vector:
            penalty = (system.curvature * (system.jacobian @ v)) @ system.jacobian
            return system.damping * v + penalty + system.kinks(v) + system.boundary(v)

        probe = signs[0] / jnp.sqrt(system.stiffness)
        on_bound = system.boundary(probe) * probe > 0.999
        scale = diagonal + system.damping + jnp.where(on_bound, system.stiffness, 0)
        return _conjugate_gradients(times, rest, rhs, _preconditioner(system, scale))

    return Hessian(times, diagonal, solve), columns[-1]


def _preconditioner(system: System, diagonal: Vector) -> Operator:
    """The inverse of `diagonal` plus the stiffest penalties, by Woodbury's identity.

    A chain of k active constraints would otherwise take k products, and more as ρ grows.
    """
    count = min(*system.jacobian.shape, _STIFF_ROWS)
    if count == 0:
        return lambda v: v / diagonal
    root = diagonal**-0.5
    rows = jnp.sqrt(system.curvature)[:, None] * system.jacobian * root[None]
    if count < len(rows):
        rows = rows[jax.lax.top_k(jnp.sum(rows**2, axis=1), count)[1]]
    gram = rows @ rows.T
    # The jitter keeps the difference below positive, whatever the rounding.
    jitter = JITTER * epsilon(gram) * jnp.sum(jnp.abs(gram), axis=1)
    factor = cho_factor(gram + jnp.diag(1 + jitter), lower=True)
    return lambda v: root * (root * v - cho_solve(factor, rows @ (root * v)) @ rows)


def _conjugate_gradients(
    times: Operator, rest: Operator, rhs: Vector, precondition: Operator
) -> tuple[Vector, Vector, Int[Array, ""]]:
    """Solve with `times` + `rest`, and give `times` of the solution and its calls too.

    JAX's own version does neither, and does not stop where curvature ends.
    """
    first = precondition(rhs)
    target = _CG_ACCURACY**2 * (rhs @ first)

    def iterate(state: tuple) -> tuple:
        solution, image, residual, direction, size, count = state
        own = times(direction)
        bent = own + rest(direction)
        curvature = direction @ bent
        length = jnp.where(curvature > 0, ratio(size, curvature), 0)
        residual = residual - length * bent
        steepest = precondition(residual)
        new_size = jnp.where(curvature > 0, residual @ steepest, 0)
        return (
            solution + length * direction,
            image + length * own,
            residual,
            steepest + new_size / size * direction,
            new_size,
            count + 1,
        )

    zero = jnp.zeros_like(rhs)
    start = (zero, zero, rhs, first, rhs @ first, jnp.int32(0))
    solution, image, *_, count = jax.lax.while_loop(
        lambda s: (s[4] > target) & (s[5] < _CG_PRODUCTS), iterate, start
    )
    return solution, image, count
