"""The rows' Hessian as a matrix, where each term bends in one direction in each row.

That is so if a function starts with a linear map to one number, such as a score. A row's
Hessian H is then hhᵀ / pᵀh, with h = Hp for any probe p. So one reading of the rows gives
a block in any variables, and the product that forms it reads only their columns.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..._numbers import finite_or, noise, second_derivative
from ..._problem.layout import spans
from ..._problem.projections import Vector
from ..._rows.sample import Chunk
from ..._smoothing.interpreter import PerSite
from ..evaluation import Evaluation
from ..oracle import Oracle
from .hessian import Parts

Block = tuple[Float[Array, "chosen chosen"], Vector]

# Each curved term takes a matrix product, and more than these would gain nothing.
_MOST_TERMS = 4


def bends_one_way(oracle: Oracle) -> bool:
    bends = [term.bends for term in oracle.functions.terms]
    return max(bends) <= 1 and sum(bends) <= _MOST_TERMS and oracle.functions.pull is None


def block_of_rows(
    oracle: Oracle,
    parts: Parts,
    at: Evaluation,
    reach: Vector,
    width_change: PerSite,
    chosen: Int[Array, " chosen"] | slice = slice(None),
) -> Block:
    """The block, and the change of the rows' gradient along `width_change`."""
    functions, point, widths = oracle.functions, at.point, at.widths
    probe = reach * noise(reach.shape, reach)

    def of_term(index: int, block: Chunk) -> Block:
        of_rows = functools.partial(parts.of_rows, index)

        def of_row(row: PyTree) -> tuple[list[Array], Array]:
            def value(point: Vector) -> Array:
                return of_rows(point, widths, Chunk.of_one(row, point.dtype))

            image = jax.jvp(functions.gradient_in_pieces(value), (point,), (probe,))[1]
            return image, second_derivative(value, point, probe)

        def gradient(widths: PerSite) -> Vector:
            return functions.differentiate()(of_rows)(point, widths, block)

        pieces, sizes = block.map(of_row)
        images = finite_or(_columns(pieces, chosen), 0)
        matrix = (images.T * finite_or(block.weights / sizes, 0)[None]) @ images
        return matrix, jax.jvp(gradient, (widths,), (width_change,))[1]

    def of_block(block: Chunk) -> Block:
        own = [of_term(i, block) for i, term in enumerate(functions.terms) if term.bends]
        return jax.tree.map(lambda *each: sum(each[1:], each[0]), *own)

    if not any(term.bends for term in functions.terms):
        zero = jnp.zeros_like(point)
        return jnp.outer(zero[chosen], zero[chosen]), zero
    matrix, drift = parts.mean(of_block)
    return finite_or(matrix, 0), finite_or(drift, 0)


def _columns(
    pieces: list[Array], chosen: Int[Array, " chosen"] | slice
) -> Float[Array, "rows chosen"]:
    """Of the joined pieces. Picked before they are joined, the others are never formed."""
    if isinstance(chosen, slice):
        return jnp.hstack(pieces)[:, chosen]
    parts = [
        piece.at[:, chosen - span.start].get(
            mode="fill", fill_value=0, wrap_negative_indices=False
        )
        for piece, span in zip(pieces, spans(p.shape[1] for p in pieces), strict=True)
        if piece.size
    ]
    return sum(parts[1:], parts[0])
