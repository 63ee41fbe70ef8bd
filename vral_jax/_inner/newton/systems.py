"""Linear algebra for a Newton system, whose penalty may hold many constraints."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Bool, Float

from ..._numbers import epsilon, noise, ratio
from ..._oracle.jacobians import dense_part
from ..._oracle.limits import PerConstraint
from ..._problem.projections import Vector
from ..._rows.sample import Count, chunk_count
from .model import JITTER, Operator, Solved, System

# Constraints that enter a matrix at a time.
_PENALTY_BLOCK = 128
# The most constraints in a preconditioner, which then costs as much as `ROUGH` products.
_STIFF_ROWS = 2048
# Two probes that agree to this share have found a diagonal entry.
_SAME = 1e-3


class Stop(NamedTuple):
    """Conjugate gradients stop at this relative residual, or after this many products."""

    residual: float
    products: Count | int


ROUGH, NEARLY_EXACT = Stop(1e-2, 200), Stop(1e-5, 200)


def penalty_matrix(
    jacobian: Float[Array, "constraints n"], curvature: PerConstraint
) -> Float[Array, "n n"]:
    """Jᵀ diag(curvature) J. Of many constraints, only the active ones are read."""
    if curvature.size <= 2 * _PENALTY_BLOCK:
        return (jacobian.T * curvature[None]) @ jacobian
    blocks = chunk_count(curvature.size, _PENALTY_BLOCK)
    active = jnp.nonzero(curvature, size=blocks * _PENALTY_BLOCK, fill_value=curvature.size)

    def add(index: Count, total: Array) -> Array:
        rows = active[0].reshape(blocks, -1)[index]
        own = (a.at[rows].get(mode="fill", fill_value=0) for a in (jacobian, curvature))
        return total + penalty_matrix(*own)

    count = chunk_count(jnp.count_nonzero(curvature), _PENALTY_BLOCK)
    return jax.lax.fori_loop(
        0, count, add, jnp.zeros(jacobian.shape[1:] * 2, jacobian.dtype)
    )


def own_diagonal(system: System) -> Vector:
    """That of the damping, and of the bounds and kinks that hold a variable by itself."""
    return system.damping + lone_holds(system)[0]


def lone_holds(system: System) -> tuple[Vector, Bool[Array, " n"]]:
    """The curvature of the bounds and kinks, and which variables they tie to no other."""
    probes = (
        noise((2, system.damping.size), system.damping) / jnp.sqrt(system.stiffness)[None]
    )
    first, second = jax.vmap(lambda v: (system.kinks(v) + system.boundary(v)) / v)(probes)
    is_alone = jnp.abs(first - second) <= _SAME * first
    return jnp.where(is_alone, first, 0), is_alone


def preconditioner(system: System, divide: Operator) -> Operator:
    """Add the stiffest dense penalties to the matrix by which to `divide`, after Woodbury.

    A chain of k active constraints would otherwise take k products, and more as ρ grows.
    """
    jacobian, curvature = dense_part(system.jacobian, system.curvature)
    count = min(*jacobian.shape, _STIFF_ROWS)
    if count == 0:
        return divide
    rows = jnp.sqrt(curvature)[:, None] * jacobian
    moves = jax.vmap(divide)(rows)
    if count < len(rows):
        stiffest = jax.lax.top_k(jnp.sum(rows * moves, axis=1), count)[1]
        rows, moves = rows[stiffest], moves[stiffest]
    gram = rows @ moves.T
    # The jitter keeps the difference below positive, whatever the rounding.
    jitter = JITTER * epsilon(gram) * jnp.sum(jnp.abs(gram), axis=1)
    factor = cho_factor(gram + jnp.diag(1 + jitter), lower=True)
    return lambda v: divide(v) - cho_solve(factor, moves @ v) @ moves


def conjugate_gradients(
    times: Operator, rest: Operator, rhs: Vector, precondition: Operator, stop: Stop
) -> Solved:
    """Solve with `times` + `rest`, and give `times` of the solution and its calls too.

    JAX's own version does neither, and does not stop where curvature ends.
    """
    first = precondition(rhs)
    target = stop.residual**2 * (rhs @ first)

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
        lambda s: (s[4] > target) & (s[5] < stop.products), iterate, start
    )
    # The preconditioner shows if the system is not definite.
    return jnp.where(target >= 0, solution, jnp.nan), image, count
