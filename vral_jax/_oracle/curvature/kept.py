"""The rows' block of the Hessian, kept for as long as their curvature stays the same.

The last iterations of a solve hardly move the point. A block from all the curved rows
then needs no new reading, and one from a sample of them is averaged with the next.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._numbers import Flag, Scalar, only_if, select
from ..._problem.projections import Vector
from ..._smoothing.interpreter import PerSite
from ..evaluation import Evaluation
from ..oracle import Oracle
from ..sums import Scores
from .hessian import Parts
from .outer_products import Block, block_of_rows

# If no row's curvature has changed by more than this share, neither has their Hessian.
_SAME = 1e-2


class KeptBlock(NamedTuple):
    matrix: Float[Array, "chosen chosen"]
    chosen: Int[Array, " chosen"]
    scores: Scores  # at its first reading
    readings: Scalar
    is_whole: Flag  # whether no curved row was left out
    is_reused: Flag  # whether the last iteration needed no reading

    @classmethod
    def blank(cls, oracle: Oracle, at: Evaluation, size: int) -> "KeptBlock | None":
        """None where the curved rows are few, as they are near a kink."""
        terms, reader = oracle.functions.terms, oracle.reader
        if (
            reader.source.tracked <= reader.block
            or not any(term.bends for term in terms)
            or any(term.has_kinks_in_rows for term in terms)
        ):
            return None
        matrix, no = jnp.zeros((size, size), at.point.dtype), jnp.array(False)
        chosen = jnp.arange(size, dtype=jnp.int32)
        return cls(matrix, chosen, at.curvature_scores, matrix[0, 0], no, no)

    def holds(self, at: Evaluation) -> Flag:
        change = jnp.abs(at.curvature_scores - self.scores)
        return (self.readings > 0) & jnp.all(change <= _SAME * jnp.abs(self.scores))


def block_with_kept(
    oracle: Oracle,
    parts: Parts,
    at: Evaluation,
    reach: Vector,
    width_change: PerSite,
    chosen: Int[Array, " chosen"] | slice,
    kept: KeptBlock | None,
) -> tuple[Block, KeptBlock | None]:
    """`block_of_rows`, and what to keep of it."""

    def read() -> Block:
        return block_of_rows(oracle, parts, at, reach, width_change, chosen)

    if kept is None:
        return read(), None
    places = jnp.arange(reach.size, dtype=jnp.int32)[chosen]
    is_same = kept.holds(at) & jnp.all(places == kept.chosen) & jnp.all(width_change == 0)
    is_reused = is_same & kept.is_whole
    new, drift = only_if(~is_reused, read, lambda: (kept.matrix, jnp.zeros_like(reach)))
    readings = jnp.where(is_same, kept.readings + 1, 1)
    averaged = kept.matrix + (new - kept.matrix) / readings
    matrix, scores = select(is_same, (averaged, kept.scores), (new, at.curvature_scores))
    is_whole = is_reused | parts.is_whole & ~is_same
    return (matrix, drift), KeptBlock(matrix, places, scores, readings, is_whole, is_reused)
