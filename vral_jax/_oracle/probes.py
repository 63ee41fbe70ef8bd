"""The measures at many points, from one reading of the rows and with no derivative."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._problem.projections import Vector
from .._rows.sample import Chunk, Sample
from .._smoothing.interpreter import PerSite
from .functions import Placed
from .oracle import Oracle
from .shares import normalised

Points = Float[Array, "*points n"]
Values = Float[Array, "*points measures"]

# Points are taken together while their working arrays hold at most this many numbers.
_BATCH_NUMBERS = 2**18


def values_at(
    oracle: Oracle, sample: Sample, points: Points, widths: PerSite | None = None
) -> tuple[Values, Values]:
    """Each measure and the mean size of its integrand. Exact if `widths` is None."""
    oracle = normalised(oracle, sample)
    flat, functions = points.reshape(-1, points.shape[-1]), oracle.functions
    width = max(max(term.fn.program.row_width, term.size) for term in functions.terms)
    most = max(_BATCH_NUMBERS // (oracle.reader.chunk * width), 1)
    batch = max(size for size in range(1, len(flat) + 1)[:most] if len(flat) % size == 0)

    def summarise(chunk: Chunk) -> tuple[list, None]:
        def of_term(placed: Placed, point: Vector) -> PyTree:
            if placed.term.outer is not None:
                return placed.inner_mean(point, widths, chunk)
            values = placed.rowwise(point, widths, chunk).integrand
            return chunk.weights @ values, chunk.weights @ jnp.abs(values)

        def of_point(point: Vector) -> list:
            return [of_term(placed, point) for placed in functions.placed()]

        if batch == len(flat):
            return jax.vmap(of_point)(flat), None
        return jax.lax.map(of_point, flat, batch_size=batch), None

    def finished(placed: Placed, means: PyTree) -> tuple[Array, Array]:
        if placed.term.outer is None:
            return means
        values = jax.vmap(lambda mean: placed.outer(mean, widths))(means)
        return values, jnp.abs(values) + jax.vmap(placed.worth)(means)

    parts = map(finished, functions.placed(), oracle.reader.mean(sample, summarise)[0])
    return jax.tree.map(
        lambda *each: jnp.concatenate(each, axis=1).reshape(*points.shape[:-1], -1), *parts
    )
