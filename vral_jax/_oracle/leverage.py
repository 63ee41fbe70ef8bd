"""How much each row counts in Newton's matrix.

Along directions that the matrix whitens, a row's curvature is on average its share of the
matrix. That is high near a kink, and wherever few other rows tell about a direction, as
with a rare feature or a wild cell.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numbers import FLOAT, Scalar, noise, second_derivative
from .._problem.projections import Vector
from .._smoothing.duals import WithRowCurvature
from .._smoothing.interpreter import PerKink
from .held import HeldOracle
from .integrands import AllDuals, Evaluation, Located, PerMean

PerRow = Float[Array, " rows"]
Probes = Float[Array, "few n"]

# The random directions from which leverages are estimated.
_PROBES = 4


def random_probes(like: Vector) -> Probes:
    return noise((_PROBES, like.size), like)


def row_terms(
    held: HeldOracle,
    widths: PerKink,
    weights: PerMean,
    duals: AllDuals | None = None,
    caution: Scalar | float = 0.0,
) -> Callable[[Located], PerRow]:
    """What each row adds to the means under these `weights`.

    Without `duals` a kink has the curvature of its majoriser, 1 / max(distance, η).
    """
    chunk, chosen = held.restriction.chunk, held.restriction.chosen

    def terms(at: Located) -> PerRow:
        evaluation = Evaluation(
            chunk, duals, lambda own: WithRowCurvature(own, caution), None, chosen
        )
        total = 0.0
        for placed, part in evaluation.by_term(held.functions, at[0], widths, at[1]):
            if placed.term.reads_rows:
                own = weights[placed.means][chosen.get(placed.number, slice(None))]
                total += jnp.sum(part.values.reshape(held.rows, -1) * own[None], axis=1)
        return chunk.weights * total

    return terms


def leverages(
    held: HeldOracle, terms: Callable[[Located], PerRow], at: Located, probes: Located
) -> PerRow:
    """None is above 1, which is also that of a row whose curvature is not defined."""
    bends = held.at_each(lambda probe: second_derivative(terms, at, probe), probes)
    return jnp.fmin(jnp.abs(sum(bends)) / len(bends), 1)


def prominence(held: HeldOracle) -> PerRow | None:
    """A factor on the weights that gives the data, and each condition, an equal part."""
    functions = held.functions

    def of_row(row: object) -> Scalar:
        each = [jnp.mean(c.relative(row, functions.args)) for c in functions.conditions]
        return sum(each, jnp.ones((), FLOAT))

    return held.restriction.chunk.map(of_row) if functions.conditions else None
