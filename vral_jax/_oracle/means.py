"""The measures on a sample that is read chunk by chunk. Without `widths` they are exact.

Each term has a mean over rows, which for a composite is that of its inner function. A pass
adds those up, and the outer functions follow.
"""

import jax.numpy as jnp
from jaxtyping import Array

from .._numbers import FLOAT
from .._problem.projections import Vector
from .._rows.sample import Chunk, Sample
from .._smoothing.duals import PLAIN
from .._smoothing.interpreter import PerKink
from .functions import Functions
from .integrands import Evaluation, Part
from .limits import PerMeasure
from .oracle import Oracle
from .shares import normalised

# An array for each term, of its inner shape.
Means = list[Array]


def parts_on(
    functions: Functions, chunk: Chunk, point: Vector, widths: PerKink | None
) -> list[Part]:
    """By the plain smoothings, which have derivatives of every order."""
    evaluation = Evaluation(chunk, None, lambda _: PLAIN)
    return [part for _, part in evaluation.by_term(functions, point, widths)]


def sums_on(
    functions: Functions, chunk: Chunk, point: Vector, widths: PerKink | None
) -> Means:
    return [part.total() for part in parts_on(functions, chunk, point, widths)]


def zero_means(functions: Functions) -> Means:
    return [jnp.zeros(term.inner_shape, FLOAT) for term in functions.terms]


def means_over(
    oracle: Oracle, sample: Sample, point: Vector, widths: PerKink | None
) -> Means:
    functions = normalised(oracle, sample).functions
    return oracle.reader.mean(
        sample, lambda chunk: (sums_on(functions, chunk, point, widths), None)
    )[0]


def measures_from(
    functions: Functions, means: Means, point: Vector, widths: PerKink | None
) -> PerMeasure:
    values = [
        p.term.of_mean(mean, None if widths is None else widths[p.kinks], functions.style)
        for p, mean in zip(functions.placed(), means, strict=True)
    ]
    if functions.pull is not None:
        values[0] += functions.pull.at(point[: functions.layout.size])
    return jnp.concatenate(values)


def measures_over(
    oracle: Oracle, sample: Sample, point: Vector, widths: PerKink | None
) -> PerMeasure:
    means = means_over(oracle, sample, point, widths)
    return measures_from(oracle.functions, means, point, widths)
