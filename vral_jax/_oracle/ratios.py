"""Ratios and other functions of means, made into plain means by the delta method.

To first order about a centre c, h(E[w f] / E[w]) is h(c) plus the mean of h′(c) r (f − c),
with r = w / E[w]. That is a row's departure.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._numbers import finite_or, safe_ratio
from .._problem.projections import Vector
from .._rows.sample import Chunk
from .._smoothing.interpreter import PerKink
from .functions import Functions, Placed
from .limits import PerMeasure
from .means import Means, measures_from, parts_on
from .oracle import Oracle

ByRow = Float[Array, "rows measures"]


def departures(
    functions: Functions,
    chunk: Chunk,
    point: Vector,
    widths: PerKink | None,
    centres: Means,
) -> ByRow:
    own = [centres[placed.number] for placed in functions.conditioned()]
    parts = parts_on(functions.with_conditions(centre=own), chunk, point, widths)

    def of_term(placed: Placed, values: Array, centre: Array) -> Array:
        term, changes = placed.term, values - centre[None]
        if term.outer is not None:
            own = None if widths is None else widths[placed.kinks]
            outer = functools.partial(term.of_mean, widths=own, style=functions.style)
            changes = jax.vmap(lambda v: jax.jvp(outer, (centre,), (v,))[1])(changes)
            # At a mean of 0 a root has an infinite slope, but no row departs from it.
            changes = finite_or(changes, 0) if widths is None else changes
        changes = changes.reshape(len(changes), term.size)
        return jnp.broadcast_to(changes, (chunk.weights.size, term.size))

    values = [part.values for part in parts]
    return jnp.hstack(list(map(of_term, functions.placed(), values, centres)))


def integrands(
    functions: Functions,
    chunks: list[Chunk],
    point: Vector,
    widths: PerKink | None,
    about: PerMeasure,
) -> ByRow:
    """On the first of the `chunks`, and `about` these values of the measures.

    A composite is taken about its inner mean there. One with a condition, of which that
    chunk may hold little, also reads the others.
    """
    centres = [
        finite_or(about[p.measures], 0).reshape(p.term.shape)
        if p.term.outer is None
        else _pooled_mean(p, chunks if p.term.given else chunks[:1], point, widths)
        for p in functions.placed()
    ]
    levels = measures_from(functions, centres, point, widths)
    return levels[None] + departures(functions, chunks[0], point, widths, centres)


def _pooled_mean(
    placed: Placed, chunks: list[Chunk], point: Vector, widths: PerKink | None
) -> Array:
    """Each chunk counts by the rows that a group has in it, in effect.

    A group with none gets the plain mean, at which the outer function should be defined.
    """
    f, term = placed.functions, placed.term
    x, own = f.layout.unflatten(point), None if widths is None else widths[placed.kinks]

    def of_row(row: PyTree, weight: Array) -> tuple[Array, Array]:
        value = term.inner(x, row, f.args, own, f.style)
        return value, weight * term.relative(row, f.args)

    def counted(chunk: Chunk) -> tuple[Array, Array]:
        values, b = chunk.map(of_row, chunk.weights)
        return values, b * safe_ratio(jnp.sum(b, 0), jnp.sum(b**2, 0))[None]

    values, weights = map(jnp.concatenate, zip(*map(counted, chunks), strict=True))
    weights = jnp.where(jnp.any(weights != 0, axis=0, keepdims=True), weights, 1)
    return jnp.sum(weights * values, 0) / jnp.sum(weights, 0)


def deviations(
    oracle: Oracle, chunk: Chunk, point: Vector, means: PerMeasure
) -> PerMeasure:
    """The standard error of each measure's estimate from one row, as `chunk` shows it."""
    squares = (integrands(oracle.functions, [chunk], point, None, means) - means[None]) ** 2
    return jnp.where(oracle.limits.value == jnp.inf, 0, jnp.sqrt(chunk.weights @ squares))
