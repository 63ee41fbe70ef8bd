"""Each variable's scale: the size of a term over its slope in that variable."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..._numbers import Scalar, finite_or, is_rounding, noise, positive_or, ratio
from ..._problem.projections import Vector
from ..._rows.sample import Chunk, Sample
from ..._smoothing.interpreter import PerSite
from ..functions import Placed
from ..limits import PerMeasure
from ..oracle import Oracle
from ..pilot import PILOT_ROWS, PROBES

# A rare feature can be far steeper than the pilot shows. So slopes are measured on this
# many rows of a data set, or on fewer if those hold more than this many numbers.
_SURVEY_ROWS, _SURVEY_NUMBERS = 2**16, 2**21
# The rows' gradients are formed this many numbers at a time.
_GRADIENT_NUMBERS = 2**17


def survey_rows(oracle: Oracle) -> int:
    numbers = oracle.size + oracle.limits.size
    count = min(_SURVEY_ROWS, _SURVEY_NUMBERS // numbers) if oracle.reader.is_exact else 0
    return min(max(count, PILOT_ROWS), oracle.reader.source.tracked)


def variable_scales(
    oracle: Oracle,
    pilot: Chunk,
    sample: Sample,
    point: Vector,
    probe: Vector,
    widths: PerSite,
    inner: PerMeasure,
) -> Float[Array, "2 n"]:
    """The least, over terms, of a term's size over its slope. Infinite where unknown.

    The first row takes the slope at `point`, and the second the steeper of two points.
    Where every term is 0, as linear ones are at 0, the limits stand in for the sizes.
    Without limits too, the slopes still give the variables' proportions.
    """
    terms = list(oracle.functions.placed())
    limits = [oracle.limits.value[placed.measures] for placed in terms]
    mixes = [_mix(*pair, pilot, probe, widths) for pair in zip(terms, limits, strict=True)]
    squares = _mean_squares(oracle, sample, mixes, jnp.stack([point, probe]), widths)
    parts = []
    for placed, limit, mix, square in zip(terms, limits, mixes, squares, strict=True):
        of_values, of_slopes = square
        slopes = jnp.sqrt(of_slopes.at[1].max(of_slopes[0]))
        # A limit that the start meets says nothing of how far the variables must move.
        demand = (
            jnp.abs(limit) if placed.term.role == "equality" else jnp.maximum(-limit, 0)
        )
        values = jnp.sqrt(of_values)
        if placed.term.outer is not None:
            values = jnp.where(is_rounding(values, inner[placed.measures]), 0, values)
        size = jnp.linalg.norm(mix * (values + demand))
        size += jnp.linalg.norm(slopes[1] * point)
        cap = jnp.linalg.norm(mix * finite_or(limit, 0))
        sizes = jnp.stack([size, cap, jnp.ones_like(cap)])
        parts.append(ratio(sizes[:, None, None], slopes[None]))
    scales = positive_or(jnp.stack(parts), jnp.inf)
    by_size, by_limit, by_slope = jnp.min(scales, axis=0)
    known = finite_or(by_size, by_limit)
    return jnp.where(jnp.any(known < jnp.inf), known, by_slope / typical(by_slope[1]))


def typical(values: Vector) -> Scalar:
    """The geometric mean of the values that are known, or 1."""
    known = (values > 0) & (values < jnp.inf)
    count = jnp.sum(known).astype(values.dtype)
    return jnp.exp(ratio(jnp.sum(jnp.log(jnp.where(known, values, 1))), count))


def _mean_squares(
    oracle: Oracle,
    sample: Sample,
    mixes: list[Array],
    points: Float[Array, "points n"],
    widths: PerSite,
) -> list[tuple[Float[Array, " entries"], Float[Array, "points n"]]]:
    """Those of each term's entries at the first point, and of its mix's slope at each."""
    gradient = oracle.functions.gradient_in_pieces

    def summarise(chunk: Chunk) -> tuple[list, None]:
        def of_term(placed: Placed, mix: Array) -> tuple[Array, Array]:
            def mixed(row: PyTree, point: Vector) -> Scalar:
                alone = Chunk.of_one(row, point.dtype)
                return mix @ placed.rowwise(point, widths, alone).to_square[0]

            def squares(point: Vector) -> Vector:
                pieces = chunk.map(lambda row: gradient(partial(mixed, row))(point))
                return jnp.hstack([chunk.weights @ finite_or(v, 0) ** 2 for v in pieces])

            values = placed.rowwise(points[0], None, chunk).to_square
            return chunk.weights @ values**2, jax.lax.map(squares, points)

        return list(map(of_term, oracle.functions.placed(), mixes)), None

    # Each row has a whole gradient here, however few entries it holds.
    reader = oracle.reader.with_chunks_within(_GRADIENT_NUMBERS // oracle.size)
    return reader.mean(sample, summarise)[0]


def _mix(
    placed: Placed, limit: Array, pilot: Chunk, point: Vector, widths: PerSite
) -> Float[Array, " entries"]:
    """Random weights on a term's entries, which even out their units."""
    mix = jnp.where(jnp.isfinite(limit), noise(limit.shape, point), 0)
    if limit.size == 1:
        return mix

    def slopes(direction: Vector) -> Array:
        def values(point: Vector) -> Array:
            return placed.rowwise(point, widths, pilot).integrand

        return pilot.weights @ jnp.abs(jax.jvp(values, (point,), (direction,))[1])

    sizes = jnp.mean(jax.vmap(slopes)(noise((PROBES, point.size), point)), axis=0)
    return ratio(mix, finite_or(sizes, 0))
