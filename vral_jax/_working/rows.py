"""Which rows to hold: those that count most in Newton's matrix, and a few of the others.

A row's leverage is its share of that matrix, if each of its kinks has the curvature
1 / max(distance, η) of its majoriser. So it is high near a kink, and wherever few other
rows tell about a direction, as with a rare feature or a wild cell. A row is kept with a
chance p that grows with its leverage, and its weight is divided by p.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numbers import FLOAT, Scalar, ratio, rolled, second_derivative, sums
from .._oracle.held import HeldOracle
from .._oracle.integrands import Evaluation, PerMean
from .._problem.layout import spans
from .._problem.projections import Vector
from .._rows.reader import Reader
from .._rows.sample import Chunk, Sample
from .._smoothing.duals import WithRowCurvature
from .._smoothing.interpreter import PerKink

PerRow = Float[Array, " rows"]

# The share of the working rows that are picked by their weight alone.
_EVEN_SHARE = 0.15
# The chances add up to at least this share of the room.
_FILLED = 0.98
# The leverage of a row on which a function is not defined.
_UNDEFINED = 1e30


def leverages(
    held: HeldOracle,
    point: Vector,
    widths: PerKink,
    weights: PerMean,
    probes: Float[Array, "few n"],
) -> PerRow:
    """From the curvature of the means, under their `weights`, along whitened `probes`."""
    functions, chunk = held.functions, held.restriction.chunk

    def of_rows(point: Vector) -> PerRow:
        evaluation = Evaluation(chunk, None, WithRowCurvature)
        parts, total = evaluation.means(functions, point, widths).parts, 0 * chunk.weights
        places = spans(part.values[0].size for part in parts)
        for part, span in zip(parts, places, strict=True):
            if len(part.values) == held.rows:
                total += jnp.sum(
                    part.values.reshape(held.rows, -1) * weights[None, span], 1
                )
        return total

    bends = held.at_each(lambda probe: second_derivative(of_rows, point, probe), probes)
    found = jnp.mean(jnp.abs(bends), axis=0)
    found = jnp.where(jnp.isfinite(found + of_rows(point)), found, _UNDEFINED)
    return jnp.minimum(chunk.weights * found, _UNDEFINED).astype(jnp.float32)


def prominence(held: HeldOracle) -> PerRow | None:
    """The data as a whole, and each condition, get an equal part of the even picks."""
    functions = held.functions

    def of_row(row: object) -> Scalar:
        each = [jnp.mean(c.relative(row, functions.args)) for c in functions.conditions]
        return sum(each, jnp.ones((), FLOAT)).astype(jnp.float32)

    return held.restriction.chunk.map(of_row) if functions.conditions else None


def select_rows(
    reader: Reader, sample: Sample, scores: tuple[Array, Array | None], count: int
) -> tuple[Chunk, PerRow]:
    """`count` rows whose weights add up to 1, with the share of each that is its own.

    The `scores` are the tracked rows' leverages and prominences. Each device picks as many.
    """

    def of_part(part: Reader, sample: Sample, scores: tuple) -> tuple[None, tuple]:
        leverage, prominence = scores
        weights = part.source.weights(sample, jnp.arange(leverage.size, dtype=jnp.int32))
        even = weights if prominence is None else weights * prominence
        chances = _chances(leverage, even, count // reader.devices)
        # Systematic sampling takes each row at most once, and one with p = 1 for certain.
        marks, running = np.arange(count // reader.devices) + 0.5, jnp.cumsum(chances)
        with rolled():
            places = jnp.searchsorted(running, marks).astype(jnp.int32)
        places = jnp.minimum(places, leverage.size - 1)
        own = jnp.where(marks < running[-1], weights[places], 0)
        kept = _calibrated(ratio(own, chances[places]), own, jnp.sum(weights))
        return None, (part.source.take(sample, places), kept, own)

    rows, weights, own = reader.gathered(reader.on_devices(sample, of_part, scores)[1])
    chunk = Chunk(rows, ratio(weights, jnp.sum(weights), 1 / count))
    return chunk, jnp.minimum(ratio(own, weights), 1)


def _chances(leverage: PerRow, weights: PerRow, count: int) -> PerRow:
    """min(1, a·weight + c·leverage). Their sum is concave in c, so Newton's method from 0
    never takes it past `count`."""
    total, present = sums(weights, (weights > 0).astype(FLOAT))
    even = weights * ratio(_EVEN_SHARE * count, total)

    def rates() -> PerRow:
        # Where no row has leverage, their weights fill the room.
        return jnp.where(weights > 0, leverage.astype(FLOAT), 0) + 1e-30 * weights

    def raised(state: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        chances = even + state[0] * rates()
        filled, slope = sums(jnp.minimum(chances, 1), jnp.where(chances < 1, rates(), 0))
        return state[0] + ratio(count - filled, slope), jnp.where(slope > 0, filled, count)

    start = jnp.zeros((), FLOAT), jnp.where(present > count, 0.0, count)
    factor, _ = jax.lax.while_loop(lambda state: state[1] < _FILLED * count, raised, start)
    return jnp.where(present > count, jnp.minimum(even + factor * rates(), 1), weights > 0)


def _calibrated(weights: PerRow, own: PerRow, total: Scalar) -> PerRow:
    """The rows that stand for most others make up the `total`."""
    spread = (weights - own) * ratio(weights, own)
    return jnp.maximum(
        weights + spread * ratio(total - jnp.sum(weights), jnp.sum(spread)), own
    )
