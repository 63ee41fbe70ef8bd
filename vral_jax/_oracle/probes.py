"""The measures at many points, from one reading of the rows and with no derivative."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._problem.projections import Vector
from .._rows.samples import Sample, Weights
from .._smoothing.interpreter import PerSite
from .oracle import Oracle, Placed

Points = Float[Array, "*points n"]
Values = Float[Array, "*points measures"]

# Points are taken together while their working arrays hold at most this many numbers.
_BATCH_NUMBERS = 2**18


def values_at(
    oracle: Oracle, sample: Sample, points: Points, widths: PerSite | None = None
) -> tuple[Values, Values]:
    """Each measure and the mean size of its integrand. Exact if `widths` is None."""
    flat = points.reshape(-1, points.shape[-1])
    width = max(max(term.fn.program.row_width, term.size) for term in oracle.terms)
    most = max(_BATCH_NUMBERS // (oracle.chunk * width), 1)
    batch = max(size for size in range(1, len(flat) + 1)[:most] if len(flat) % size == 0)

    def summarise(rows: PyTree, weights: Weights) -> tuple[list, None]:
        def of_term(placed: Placed, point: Vector) -> PyTree:
            if placed.term.outer is not None:
                return oracle.inner_mean(placed, point, widths, rows, weights)
            values = oracle.rowwise(placed, point, widths, rows, oracle.chunk)[0]
            return weights @ values, weights @ jnp.abs(values)

        def of_point(point: Vector) -> list:
            return [of_term(placed, point) for placed in oracle.placed()]

        return jax.lax.map(of_point, flat, batch_size=batch), None

    def finished(placed: Placed, means: PyTree) -> tuple[Array, Array]:
        if placed.term.outer is None:
            return means
        own = None if widths is None else oracle.kink_widths(placed, widths)
        values = jax.vmap(lambda m: placed.term.of_mean(m, own, oracle.mode.style)[0])(
            means
        )
        return values, jnp.abs(values)

    parts = map(finished, oracle.placed(), oracle.mean(sample, summarise)[0])
    return jax.tree.map(
        lambda *each: jnp.concatenate(each, axis=1).reshape(*points.shape[:-1], -1), *parts
    )
