"""Sampling errors of measures that may have a `given`, whose denominator is an estimate.

To first order the error of E[w f] / E[w] is the mean of r (f − μ), with μ the measure.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numbers import finite_or, ratio
from .._problem.projections import Vector
from .._rows.sample import Chunk, Sample
from .composites import centred_at, centred_on
from .limits import PerMeasure
from .oracle import Oracle
from .shares import about, with_shares
from .survey import total_weight

Errors = Float[Array, " measures+rivals"]


def _departures(oracle: Oracle, point: Vector, means: PerMeasure, chunk: Chunk) -> Array:
    return about(oracle, means).functions.integrands(point, None, chunk) - means[None]


def deviations(
    oracle: Oracle, chunk: Chunk, point: Vector, means: PerMeasure
) -> PerMeasure:
    """The standard error of each measure's estimate from one row, as `chunk` shows it."""
    squares = _departures(centred_on(oracle, chunk, point), point, means, chunk) ** 2
    return jnp.where(oracle.limits.value == jnp.inf, 0, jnp.sqrt(chunk.weights @ squares))


def skewness(
    oracle: Oracle, sample: Sample, point: Vector, means: PerMeasure
) -> PerMeasure:
    """That of the estimates `means`: Σ(bd)³ / (Σ(bd)²)^1.5, for weights b, departures d."""
    sample = with_shares(oracle, sample)
    oracle = centred_at(oracle, sample, point, None)

    def summarise(chunk: Chunk) -> tuple[tuple, None]:
        terms = chunk.weights[:, None] * _departures(oracle, point, means, chunk)
        return (
            jnp.sum(terms**3, 0),
            jnp.sum(terms**2, 0),
            chunk.weights @ chunk.weights,
        ), None

    (third, second, plain), _ = oracle.reader.mean(sample, summarise)
    return finite_or(
        third / second**1.5 / jnp.sqrt(total_weight(oracle.reader, sample, plain)), 0
    )


def with_ratio_errors(
    errors: Errors,
    sample: Sample,
    own: tuple[Oracle, Vector, PerMeasure],
    rival: tuple[Oracle, Vector, PerMeasure, PerMeasure] | None,
) -> Errors:
    """`errors`, with those of ratios and of the rival put right, in one more pass.

    `own` is an oracle that is centred at a point, the point, and the measures there.
    `rival` is the same, and the weights with which it is subtracted from the objective.
    """
    oracle = own[0]

    def summarise(chunk: Chunk) -> tuple[tuple, None]:
        values = _departures(*own, chunk)
        relative = oracle.functions.relative_weights(chunk)
        if rival:
            other = _departures(*rival[:3], chunk) @ rival[3]
            values = jnp.column_stack([values, values[:, 0] - other])
            relative = jnp.column_stack([relative, relative[:, 0]])
        squares = chunk.weights**2
        return (squares @ values**2, squares @ relative**2, jnp.sum(squares)), None

    (spread, weight, plain), _ = oracle.reader.mean(sample, summarise)
    total = total_weight(oracle.reader, sample, plain)
    # With n = total / weight rows in effect, this is spread / total times n / (n − 1).
    has_rows = (weight > 0) & (total > weight)
    mended = jnp.where(has_rows, jnp.sqrt(ratio(spread, total - weight)), jnp.inf)
    is_ratio = np.ones(errors.size, bool)
    for placed in oracle.functions.placed():
        is_ratio[placed.measures] = placed.term.given is not None
    is_off = jnp.pad(oracle.limits.value == jnp.inf, (0, errors.size - oracle.limits.size))
    return jnp.where(is_ratio, jnp.where(is_off & ~has_rows, 0, mended), errors)
