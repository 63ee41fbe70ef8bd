"""The rows' scores while all but a few variables are fixed, from those columns alone."""

import math
from typing import NamedTuple

import jax
from jaxtyping import Array, Int, PyTree

from .._numbers import FLOAT
from .._problem.projections import Vector
from .._rows.sample import Chunk
from .functions import Functions
from .integrands import Scores, scores_at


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
        def slopes(row: PyTree) -> Scores:
            whole = jax.jacrev(_own_scores, 2)(functions, row, rest)
            return jax.tree.map(lambda each: each[..., chosen], whole)

        own = chunk.map(lambda row: _own_scores(functions, row, rest))
        return cls(chosen, rest, own, chunk.map(slopes))

    def on_rows(self, places: Int[Array, " rows"]) -> "HeldColumns":
        at_rest, slopes = jax.tree.map(lambda v: v[places], (self.at_rest, self.slopes))
        return self._replace(at_rest=at_rest, slopes=slopes)

    def scores(self, functions: Functions, chunk: Chunk, point: Vector) -> Scores:
        move = (point - self.rest)[self.chosen]
        own = jax.tree.map(lambda s, z: s + z @ move, self.at_rest, self.slopes)
        return list(map(dict.__or__, scores_at(functions, chunk, point), own))


def scores_in_a_row(functions: Functions, row: PyTree, size: int) -> int:
    """The most that one term has."""
    point = jax.ShapeDtypeStruct((size,), FLOAT)
    terms = jax.eval_shape(lambda *at: _own_scores(functions, *at), row, point)
    return max(sum(math.prod(s.shape) for s in term.values()) for term in terms)


def _own_scores(functions: Functions, row: PyTree, point: Vector) -> Scores:
    """Without those that all rows share."""
    x, args = functions.layout.unflatten(point), functions.args
    return [
        {
            slot: score
            for slot, score in term.fn.scores(x, term.admitted(row, args), args).items()
            if slot not in term.fn.program.shared_slots
        }
        for term in functions.terms
    ]
