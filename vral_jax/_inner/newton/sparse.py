"""Newton's model for very many variables, few of which are in use.

The rows' Hessian is a matrix in the chosen variables, so the model reads no row. The others
only settle into their bands. Where that will not do, the model takes products instead.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numbers import Flag, Scalar, only_if, zeros_from
from ..._oracle.band import band_of
from ..._oracle.curvature.hessian import Curvature, Products
from ..._oracle.curvature.kept import KeptBlock, block_with_kept
from ..._oracle.curvature.outer_products import Block, bends_one_way
from ..._oracle.evaluation import Evaluation
from ..._oracle.oracle import Oracle
from ..._problem.projections import Vector
from ..._rows.sample import Count
from ..subproblem import Subproblem
from .free import Places, block_inverse, if_few_are_free
from .hessians import Form, Matrixless, probe_diagonal
from .kinks import KinkModel
from .model import Hessian, Solved, System
from .systems import ROUGH, conjugate_gradients, own_diagonal, preconditioner
from .variables import CAPACITY, Bounds, Choice, Seats, choose

# A variable that a bound holds gets this many times the curvature of those chosen.
_FIRM = 100.0
# After the first few iterations, only this share of the chosen variables may be in use,
# and after many more the sparse model is given up.
_TRIAL, _FULL, _MOST_TURNS = 6, 0.85, 30
# Each row gives a whole gradient, which is too dear with more variables for each entry.
_PER_ENTRY = 16


class Sparsity(NamedTuple):
    is_used: Flag  # whether the model is the sparse one
    is_complete: Flag  # whether it lets every variable move that would


def may_be_sparse(oracle: Oracle) -> bool:
    reader, functions = oracle.reader, oracle.functions
    row = max(reader.row_size, *(term.fn.program.row_span for term in functions.terms))
    is_large = 2 * CAPACITY < oracle.size <= _PER_ENTRY * row and reader.source.tracked > 1
    return is_large and bends_one_way(oracle) and band_of(functions) is None


def room_at(turn: Count, went_uphill: Flag) -> Scalar:
    """The share of the chosen variables that may be in use. Below 0, products serve."""
    room = jnp.where(turn < _TRIAL, 1, _FULL)
    return jnp.where(went_uphill | (turn >= _MOST_TURNS), -1, room)


def sparse_model(
    subproblem: Subproblem,
    at: Evaluation,
    curvature: Curvature,
    kinks: KinkModel,
    slope: Vector,
    fallback: Matrixless,
    room: Scalar,
    kept: KeptBlock | None,
) -> tuple[Form, Sparsity, KeptBlock | None]:
    reach, change = fallback.reach, fallback.width_change
    seats = Seats.of(kinks, reach)
    seats = seats._replace(hold=jnp.where(subproblem.has_narrow_kinks, seats.hold, 0))
    bounds = Bounds.of(subproblem.domain, at.point, slope, reach)
    choice = choose(seats, bounds, slope, reach, kept and (kept.chosen, kept.holds(at)))

    def read() -> tuple[Block, KeptBlock | None]:
        oracle, parts = subproblem.oracle, curvature.parts
        return block_with_kept(oracle, parts, at, reach, change, choice.chosen, kept)

    fits = choice.load <= room
    (matrix, rows_drift), kept = only_if(fits, read, lambda: zeros_from(read))
    shared, shared_drift = probe_diagonal(curvature.parts.shared, reach, change)
    seated, lift = (jnp.where(choice.rests, v, 0) for v in seats.parabolas(slope))
    # A variable that waits for its turn is pressed on its bound as hard as it is pulled.
    lift -= jnp.where(choice.waits, 2 * slope, 0)
    typical = jnp.mean(jnp.diagonal(matrix) * reach[choice.chosen] ** 2) / reach**2
    resting = jnp.where(choice.rests & (seats.hold == 0), _FIRM * typical, seated)
    sparse = _hessian(matrix, choice, curvature.parts.shared, shared, resting)

    is_seated = (choice.rests & (seats.hold > 0)).astype(reach.dtype)
    whole = kinks.only(kinks.kinks.move(is_seated * reach) == 0)
    form = fallback.unless(fits, Form(sparse, rows_drift + shared_drift + lift, whole))
    return form, Sparsity(fits, choice.is_complete | ~fits), kept


def _hessian(
    matrix: Float[Array, "chosen chosen"],
    choice: Choice,
    shared: Products,
    shared_diagonal: Vector,
    resting: Vector,
) -> Hessian:
    chosen = choice.chosen

    def on_chosen(values: Vector, own: Vector) -> Vector:
        return values.at[chosen].set(own, indices_are_sorted=True, unique_indices=True)

    def times(v: Vector) -> Vector:
        return on_chosen(resting * v, matrix @ v[chosen]) + shared(v[None], None)[0]

    def solve(system: System, rhs: Vector) -> Solved:
        diagonal = own_diagonal(system) + shared_diagonal + resting
        holds, curvature = diagonal[chosen], jnp.diagonal(matrix)

        def solve_in(places: Places | slice = slice(None)) -> Solved:
            block = matrix[places][:, places] + jnp.diag(holds[places])
            divide = block_inverse(
                block, chosen[places], on_chosen(diagonal, holds + curvature)
            )
            inverse = preconditioner(system, divide)
            solution, image, _ = conjugate_gradients(
                times, system.times, rhs, inverse, ROUGH
            )
            return solution, image, jnp.int32(0)

        return if_few_are_free(curvature, holds, solve_in, solve_in)

    return Hessian(on_chosen(resting, jnp.diagonal(matrix)) + shared_diagonal, solve)
