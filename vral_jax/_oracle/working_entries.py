"""Of a constraint with very many entries, only those near their limits get slopes.

Every entry's value comes first, and then the slopes of the nearest, a block at a time.
All that are active are among them, so the penalty and its gradient stay exact.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._problem.projections import Vector
from .._rows.sample import Chunk, Count, Sample, chunk_count
from .._smoothing.interpreter import PerSite
from .functions import Placed
from .limits import PerMeasure
from .neck import Neck
from .oracle import Oracle
from .sums import Linearised, Sums
from .terms import Term

# From the measures less their limits, how far each is from being active. At most 0 if so.
Slack = Callable[[PerMeasure], PerMeasure]

# Entries whose slopes are formed at a time. A term must have several such blocks to gain.
_BLOCK, _LEAST_BLOCKS = 256, 4


def is_thinned(oracle: Oracle, term: Term) -> bool:
    """A sampler's margins need the spread of every entry."""
    is_large = term.has_neck and term.size >= _LEAST_BLOCKS * _BLOCK
    has_rows = oracle.reader.is_exact and oracle.reader.source.tracked >= _BLOCK
    return is_large and has_rows and term.role == "constraint" and term.given is None


def with_near_slopes(
    oracle: Oracle, sample: Sample, point: Vector, widths: PerSite, sums: Sums, slack: Slack
) -> Sums:
    """Complete `sums`, in which the thinned terms have only their values."""
    terms, parts, square = list(oracle.functions.placed()), list(sums.terms), sums.square
    values = [part.value[: p.term.size] for p, part in zip(terms, parts, strict=True)]
    slacks = slack(oracle.limits.subtract(jnp.maximum(jnp.concatenate(values), sums.exact)))
    for placed in terms:
        if is_thinned(oracle, placed.term):
            own, number = placed.measures, placed.number
            *slopes, squares = _near(oracle, sample, placed, point, widths, slacks[own])
            parts[number] = Linearised(values[number], *slopes)
            square = square.at[own].set(jnp.maximum(squares, sums.exact[own] ** 2))
    return Sums(parts, sums.exact, square)


def _near(
    oracle: Oracle,
    sample: Sample,
    placed: Placed,
    point: Vector,
    widths: PerSite,
    slack: PerMeasure,
) -> PyTree:
    """The slopes and the mean squares of the active entries, and of a block more."""
    order = jnp.argsort(slack).astype(jnp.int32)
    places = jnp.zeros_like(order).at[order].set(jnp.arange(order.size, dtype=jnp.int32))
    order = jnp.pad(order, (0, -order.size % _BLOCK), mode="edge").reshape(-1, _BLOCK)
    blocks = jnp.minimum(chunk_count(jnp.sum(slack <= 0), _BLOCK) + 1, len(order))

    def fill(index: Count, found: tuple[Array, ...]) -> PyTree:
        def summarise(chunk: Chunk) -> tuple[PyTree, None]:
            exact = placed.rowwise(point, None, chunk).integrand[:, order[index]]
            slopes = Neck(placed, chunk).slopes(point, widths, order[index])[1:]
            return (*slopes, chunk.weights @ exact**2), None

        new = oracle.reader.mean(sample, summarise)[0]
        return jax.tree.map(lambda a, b: a.at[index].set(b), found, new)

    none = tuple(
        jnp.zeros(order.shape + v.shape, v.dtype) for v in (point, widths, slack[0])
    )
    found = jax.lax.fori_loop(0, blocks, fill, none)
    return [jax.lax.collapse(part, 0, 2)[places] for part in found]
