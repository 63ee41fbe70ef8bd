"""A block of the rows' Hessian, where each row bends in one direction only.

That is so if a function starts with a linear map to one number, such as a score. A row's
Hessian H is then hhᵀ / pᵀh, with h = Hp for any probe p. So one reading of the rows gives
a block in any variables, and the product that forms it reads only their columns.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..._numbers import Flag, epsilon, finite_or, noise, ratio, second_derivative
from ..._problem.projections import Vector
from ..._rows.sample import Chunk
from ..._smoothing.interpreter import PerSite
from ..evaluation import Evaluation
from ..oracle import Oracle
from .hessian import Parts

# Rows in which the variable gives more numbers than this are not tried.
_WIDEST_ROW = 8


class Block(NamedTuple):
    matrix: Float[Array, "chosen chosen"]
    drift: Vector  # of the rows' gradient, along the change of the widths
    is_right: Flag  # whether it has the rows' curvature along a second probe


def may_bend_one_way(oracle: Oracle) -> bool:
    terms = oracle.functions.terms
    return oracle.reader.source.tracked > 1 and all(
        term.fn.program.row_width <= _WIDEST_ROW and term.outer is None for term in terms
    )


def block_of_rows(
    oracle: Oracle,
    parts: Parts,
    at: Evaluation,
    chosen: Int[Array, " chosen"],
    reach: Vector,
    width_change: PerSite,
) -> Block:
    point, widths, differentiate = at.point, at.widths, oracle.functions.differentiate()
    probe, test = reach[None] * noise((2, reach.size), reach)
    test = jnp.zeros_like(test).at[chosen].set(test[chosen])

    def of_block(block: Chunk) -> PyTree:
        def of_row(row: PyTree) -> tuple[Array, ...]:
            def value(point: Vector) -> Array:
                return parts.of_rows(point, widths, Chunk.of_one(row, point.dtype))

            image = jax.jvp(differentiate(value), (point,), (probe,))[1]
            bends = (second_derivative(value, point, along) for along in (probe, test))
            return finite_or(image[chosen], 0), *(finite_or(bend, 0) for bend in bends)

        def gradient(widths: PerSite) -> Vector:
            return differentiate(parts.of_rows)(point, widths, block)

        images, sizes, tested = block.map(of_row)
        matrix = (images.T * ratio(block.weights, sizes)[None]) @ images
        return (
            matrix,
            jax.jvp(gradient, (widths,), (width_change,))[1],
            block.weights @ tested,
        )

    matrix, drift, tested = parts.mean(of_block)
    error = jnp.abs(test[chosen] @ matrix @ test[chosen] - tested)
    return Block(matrix, finite_or(drift, 0), error <= epsilon(error) ** 0.25 * tested)
