"""The rows' scores while all but a few variables are fixed, from those columns alone."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from .._numbers import FLOAT, in_batches
from .._problem.layout import spans
from .._problem.projections import Vector
from .._rows.sample import Chunk
from .._smoothing.program import Slot
from .functions import Functions
from .integrands import Scores, scores_at
from .terms import Term


class HeldColumns(NamedTuple):
    """s(x) = s(rest) + Z (x − rest)[chosen], exactly, since a score is affine."""

    chosen: Int[Array, " chosen"]
    rest: Vector
    at_rest: Scores
    slopes: Scores  # Z, whose last axis is the chosen variables

    @classmethod
    def of(
        cls, functions: Functions, chunk: Chunk, rest: Vector, chosen: Int[Array, " chosen"]
    ) -> "HeldColumns":
        pieces, terms = (
            [rest[span] for span in spans(functions.layout.sizes)],
            functions.terms,
        )

        def slopes(term: Term, place: Array) -> dict[Slot, Array]:
            row = jax.tree.map(lambda leaf: leaf[place], chunk.rows)
            own = jax.jacrev(_own_scores)(pieces, functions, term, row)
            return {slot: _entries(each, chosen) for slot, each in own.items()}

        at_rest = chunk.map(
            lambda row: [_own_scores(pieces, functions, t, row) for t in terms]
        )
        places = jnp.arange(chunk.weights.size)
        columns = [
            own and in_batches(partial(slopes, term), places, rest.size)
            for term, own in zip(terms, at_rest, strict=True)
        ]
        return cls(chosen, rest, at_rest, columns)

    def on_rows(self, places: Int[Array, " rows"]) -> "HeldColumns":
        at_rest, slopes = jax.tree.map(lambda v: v[places], (self.at_rest, self.slopes))
        return self._replace(at_rest=at_rest, slopes=slopes)

    def scores(self, functions: Functions, chunk: Chunk, point: Vector) -> Scores:
        move = (point - self.rest)[self.chosen]
        own = jax.tree.map(lambda s, z: s + z @ move, self.at_rest, self.slopes)
        return list(map(dict.__or__, scores_at(functions, chunk, point), own))


def scores_in_a_row(functions: Functions, term: Term, row: PyTree) -> int:
    pieces = [jax.ShapeDtypeStruct((size,), FLOAT) for size in functions.layout.sizes]
    own = jax.eval_shape(lambda x, row: _own_scores(x, functions, term, row), pieces, row)
    return sum(math.prod(score.shape) for score in own.values())


def _entries(pieces: list[Array], chosen: Int[Array, " chosen"]) -> Array:
    """Of the pieces joined along their last axis, which would be a copy of the rows."""
    found = jnp.zeros((*pieces[0].shape[:-1], chosen.size), FLOAT)
    for piece, span in zip(pieces, spans(each.shape[-1] for each in pieces), strict=True):
        if piece.size:
            is_own = jnp.broadcast_to(
                (span.start <= chosen) & (chosen < span.stop), found.shape
            )
            found = jnp.where(
                is_own, jnp.take(piece, chosen - span.start, -1, mode="clip"), found
            )
    return found


def _own_scores(
    pieces: list[Vector], functions: Functions, term: Term, row: PyTree
) -> dict[Slot, Array]:
    """Without those that all rows share."""
    x, args = functions.layout.assemble(pieces), functions.args
    scores = term.fn.scores(x, term.admitted(row, args), args)
    return {k: v for k, v in scores.items() if k not in term.fn.program.shared_slots}
