"""The measures at many points, from one reading of the rows and with no derivative."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._problem.projections import Vector
from .._rows.sample import Chunk, Sample
from .._smoothing.interpreter import PerSite
from .functions import Functions, Placed
from .oracle import Oracle
from .shares import normalised

Points = Float[Array, "*points n"]
Values = Float[Array, "*points measures"]

# Points are taken together while their working arrays hold at most this many numbers.
_BATCH_NUMBERS = 2**18


def at_each(functions: Functions, chunk: Chunk, fn: Callable, *points: Array) -> PyTree:
    """`vmap` for a function that reads the `chunk`, in batches if its terms are wide."""
    width = max(max(term.fn.program.row_width, term.size) for term in functions.terms)
    count, most = len(points[0]), max(_BATCH_NUMBERS // (chunk.weights.size * width), 1)
    if count <= most:
        return jax.vmap(fn)(*points)
    batch = max(size for size in range(1, most + 1) if count % size == 0)
    # With a `batch_size`, `lax.map` fails on an empty result.
    batches = [part.reshape(count // batch, batch, *part.shape[1:]) for part in points]
    results = jax.lax.map(lambda each: jax.vmap(fn)(*each), batches)
    return jax.tree.map(lambda result: jax.lax.collapse(result, 0, 2), results)


def values_at(
    oracle: Oracle, sample: Sample, points: Points, widths: PerSite | None = None
) -> tuple[Values, Values]:
    """Each measure and the mean size of its integrand. Exact if `widths` is None."""
    oracle = normalised(oracle, sample)
    flat, functions = points.reshape(-1, points.shape[-1]), oracle.functions

    def summarise(chunk: Chunk) -> tuple[list, None]:
        def of_term(placed: Placed, point: Vector) -> PyTree:
            if placed.term.outer is not None:
                return placed.inner_mean(point, widths, chunk)
            values = placed.rowwise(point, widths, chunk).integrand
            return chunk.weights @ values, chunk.weights @ jnp.abs(values)

        def of_point(point: Vector) -> list:
            return [of_term(placed, point) for placed in functions.placed()]

        return at_each(functions, chunk, of_point, flat), None

    def finished(placed: Placed, means: PyTree) -> tuple[Array, Array]:
        if placed.term.outer is None:
            return means
        values = jax.vmap(lambda mean: placed.outer(mean, widths))(means)
        return values, jnp.abs(values) + jax.vmap(placed.worth)(means)

    parts = map(finished, functions.placed(), oracle.reader.mean(sample, summarise)[0])
    return jax.tree.map(
        lambda *each: jnp.concatenate(each, axis=1).reshape(*points.shape[:-1], -1), *parts
    )
