"""Newton's model for very many variables, few of which are in use.

The rows' Hessian is a matrix in the chosen variables, so the model reads no row. The others
only settle into their bands. Where that will not do, the model takes products instead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from ..._numbers import Flag, epsilon, only_if, zeros_from
from ..._oracle.curvature.hessian import Curvature, Products
from ..._oracle.curvature.outer_products import Block, block_of_rows, may_bend_one_way
from ..._oracle.evaluation import Evaluation
from ..._oracle.oracle import Oracle
from ..._problem.projections import Vector
from ..._rows.sample import Count
from ..subproblem import Subproblem
from .hessians import iterative_hessian, probe_diagonal
from .kinks import KinkModel
from .model import JITTER, Hessian, System
from .systems import ROUGH, Root, conjugate_gradients, own_diagonal, preconditioner
from .variables import CAPACITY, Choice, Seats, choose, pressure

# A variable that a bound holds gets this many times the curvature of those chosen.
_FIRM = 100.0
# After the first few iterations, only this share of the chosen variables may be in use,
# and after many more the sparse model is given up.
_TRIAL, _FULL, _MOST_TURNS = 6, 0.85, 30


class Sparsity(NamedTuple):
    is_used: Flag  # whether the model is the sparse one
    is_complete: Flag  # whether it lets every variable move that would


def may_be_sparse(oracle: Oracle) -> bool:
    return oracle.size > 2 * CAPACITY and may_bend_one_way(oracle)


def sparse_model(
    subproblem: Subproblem,
    at: Evaluation,
    curvature: Curvature,
    kinks: KinkModel,
    slope: Vector,
    fallback: Products,
    turn: Count,
) -> tuple[Hessian, Vector, KinkModel, Sparsity]:
    """The Hessian, the gradient's drift, and the kinks that are left to keep whole."""
    reach, change = subproblem.reach(at.point), subproblem.widths - at.widths
    seats = Seats.of(kinks, reach)
    seats = seats._replace(hold=jnp.where(subproblem.has_narrow_kinks, seats.hold, 0))
    choice = choose(
        seats, pressure(subproblem.domain, at.point, slope, reach), slope, reach
    )

    def read() -> Block:
        return block_of_rows(
            subproblem.oracle, curvature.parts, at, choice.chosen, reach, change
        )

    room = jnp.where(turn < _TRIAL, 1, jnp.where(turn < _MOST_TURNS, _FULL, -1))
    block = only_if(choice.load <= room, read, lambda: zeros_from(read))
    shared, shared_drift = probe_diagonal(curvature.parts.shared, reach, change)
    seated, lift = (jnp.where(choice.rests, v, 0) for v in seats.parabolas(slope))
    typical = jnp.mean(jnp.diagonal(block.matrix) * reach[choice.chosen] ** 2) / reach**2
    resting = jnp.where(choice.rests & (seats.hold == 0), _FIRM * typical, seated)
    sparse = _hessian(block, choice, curvature.parts.shared, shared, resting)

    diagonal, drift = only_if(
        ~block.is_right,
        lambda: probe_diagonal(fallback, reach, change),
        lambda: (sparse.diagonal, block.drift + shared_drift + lift),
    )
    dense = iterative_hessian(fallback, diagonal)

    def solve(system: System, rhs: Vector) -> tuple:
        return jax.lax.cond(
            block.is_right, *(lambda h=h: h.solve(system, rhs) for h in (sparse, dense))
        )

    def times(v: Vector) -> Vector:
        return jax.lax.cond(block.is_right, sparse.times, dense.times, v)

    is_seated = (choice.rests & (seats.hold > 0)).astype(reach.dtype)
    is_whole = block.is_right & (kinks.kinks.move(is_seated * reach) == 0)
    held = kinks.kinks._replace(weights=jnp.where(is_whole, kinks.kinks.weights, 0))
    sparsity = Sparsity(block.is_right, choice.is_complete | ~block.is_right)
    return Hessian(times, diagonal, solve), drift, kinks._replace(kinks=held), sparsity


def _hessian(
    block: Block, choice: Choice, shared: Products, shared_diagonal: Vector, resting: Vector
) -> Hessian:
    chosen, matrix = choice.chosen, block.matrix

    def on_chosen(values: Vector, own: Vector) -> Vector:
        return values.at[chosen].set(own, indices_are_sorted=True, unique_indices=True)

    def times(v: Vector) -> Vector:
        return on_chosen(resting * v, matrix @ v[chosen]) + shared(v[None], None)[0]

    def solve(system: System, rhs: Vector) -> tuple:
        diagonal = own_diagonal(system) + shared_diagonal + resting
        jitter = JITTER * epsilon(rhs) * jnp.sum(jnp.abs(matrix), axis=1)
        factor = jnp.linalg.cholesky(
            matrix + jnp.diag(diagonal[chosen] + jitter), symmetrize_input=False
        )

        def divide(v: Vector, trans: int) -> Vector:
            own = solve_triangular(factor, v[chosen], trans, lower=True)
            return on_chosen(v * diagonal**-0.5, own)

        inverse = preconditioner(
            system, Root(lambda v: divide(v, 0), lambda v: divide(v, 1))
        )
        solution, image, _ = conjugate_gradients(times, system.times, rhs, inverse, ROUGH)
        return solution, image, jnp.int32(0)

    return Hessian(times, on_chosen(resting, jnp.diagonal(matrix)) + shared_diagonal, solve)
