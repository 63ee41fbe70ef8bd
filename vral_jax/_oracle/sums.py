"""What one reading of a sample adds up: each term's value and slopes, and its moments."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numbers import Flag, Scalar, finite_or, ratio, second_derivative
from .._problem.projections import Vector
from .._rows.sample import Chunk, Sample
from .._smoothing.interpreter import PerSite
from .band import band_of
from .functions import Placed
from .limits import PerMeasure
from .neck import Neck
from .oracle import Oracle
from .terms import Term

Scores = Float[Array, "*devices tracked"]

# A row is near a kink if its curvature changes from one of these multiples of the widths
# to the next. It then scores the second number, which falls about as 1 / distance².
_STRETCHES, _NEARNESS = np.array([1 / 3, 1, 4, 16]), (1, 2**-3, 2**-7)
# A change of this share of the row's greatest curvature counts in full.
_CLEAR_CHANGE = 0.05


class Linearised(NamedTuple):
    """A term's integrand and, for a CVaR, its loss after it."""

    value: Float[Array, " entries"]
    jacobian: Float[Array, "entries columns"]  # all, or those of a sparse term
    width_slope: Float[Array, "entries sites"]  # η ∂value/∂η

    @property
    def at_zero_width(self) -> Float[Array, " entries"]:
        return self.value - jnp.sum(self.width_slope, axis=1)


class Sums(NamedTuple):
    terms: list[Linearised]
    exact: PerMeasure
    square: PerMeasure  # the mean square of the exact integrand


class Gauge(NamedTuple):
    """Rows are scored by the curvature along `probe` of their weighted integrands."""

    emphasis: PerMeasure
    probe: Vector
    # If true, rows are scored by their nearness to a kink instead. If None, never.
    by_nearness: Flag | None = None


def read_sums(
    oracle: Oracle,
    sample: Sample,
    point: Vector,
    widths: PerSite,
    gauge: Gauge,
    is_bare: Callable[[Term], bool] = lambda _: False,
) -> tuple[Sums, Scores]:
    """A term that `is_bare` gets only its values, with no slopes and squares of 0."""
    terms = list(oracle.functions.placed())

    # Terms stay apart here, since joining their integrands would copy them all.
    def summarise(chunk: Chunk) -> tuple[Sums, Array]:
        def score(widths: PerSite) -> Array:
            def emphasised(moved: Vector) -> Array:
                own = (_with_shared_tangent(oracle, p, point, moved, widths) for p in terms)
                parts = [
                    p.rowwise(moved, widths, chunk).integrand @ gauge.emphasis[p.measures]
                    for p in own
                ]
                return sum(parts[1:], parts[0])

            return finite_or(second_derivative(emphasised, point, gauge.probe), 0)

        def of_term(placed: Placed) -> tuple[Linearised, Array, Array]:
            exact = placed.rowwise(point, None, chunk)
            mean = chunk.weights @ exact.integrand
            if not is_bare(placed.term):
                square = chunk.weights @ exact.to_square**2
                return _linearise(placed, point, widths, chunk), mean, square
            value = chunk.weights @ placed.rowwise(point, widths, chunk).integrand
            return Linearised(value, *jnp.zeros((2, 1, 1), value.dtype)), mean, 0 * mean

        parts, *moments = zip(*map(of_term, terms), strict=True)
        sums = Sums(list(parts), *map(jnp.concatenate, moments))
        if gauge.by_nearness is None:
            return sums, score(widths)
        scores = jax.vmap(score)(jnp.outer(_STRETCHES.astype(widths.dtype), widths))
        return sums, jnp.where(gauge.by_nearness, _nearness(scores), scores[1])

    return oracle.reader.mean(sample, summarise)


def _nearness(scores: Float[Array, "stretches rows"]) -> Float[Array, " rows"]:
    """Unlike a curvature, it does not depend on the row's angle to the probe."""
    clear = _CLEAR_CHANGE * functools.reduce(jnp.maximum, jnp.abs(scores))
    parts = [
        nearness * jnp.minimum(ratio(jnp.abs(narrow - wide), clear), 1)
        for nearness, narrow, wide in zip(_NEARNESS, scores[:-1], scores[1:], strict=True)
    ]
    return sum(parts[1:], parts[0])


def _linearise(placed: Placed, point: Vector, widths: PerSite, chunk: Chunk) -> Linearised:
    term, size = placed.term, placed.functions.layout.size
    if term.has_neck:
        return Linearised(*Neck(placed, chunk).slopes(point, widths))

    def total(point: Vector, widths: PerSite) -> tuple[Array, Array]:
        result = placed.rowwise(point, widths, chunk)
        parts = [result.integrand] + [result.weighted] * (term.tail is not None)
        value = jnp.concatenate([chunk.weights @ part for part in parts])
        return value, value

    if (band := band_of(placed.functions)) and (columns := band.columns[placed.number]):
        # No entry reads two variables of one colour, so all of those can move at once.
        colours, none = (
            band.places % (band.width + 1),
            jnp.zeros_like(point, shape=band.width + 1),
        )
        (slopes, by_width), value = jax.jacfwd(
            lambda moves, widths: total(point + moves[colours], widths), (0, 1), True
        )(none, widths)
        slopes = jnp.take_along_axis(slopes, colours[columns.variables], axis=1)
        return Linearised(
            value, jnp.where(columns.is_read, slopes, 0), by_width * widths[None]
        )

    # Each entry has a threshold of its own, so one shift of them all gives their slopes.
    def shifted(x: Vector, shift: Scalar, widths: PerSite) -> tuple[Array, Array]:
        return total(jnp.concatenate([x, point[size:] + shift]), widths)

    is_tall = term.size + term.thresholds > size + 1 + widths.size
    differentiate = placed.functions.differentiate(is_tall)
    if not is_tall:
        (slopes, by_width), value = differentiate(total, (0, 1), has_aux=True)(
            point, widths
        )
        return Linearised(value, slopes, by_width * widths[None])
    at = point[:size], jnp.zeros((), point.dtype), widths
    (slopes, by_shift, by_width), value = differentiate(shifted, (0, 1, 2), True)(*at)
    own = jnp.eye(
        value.size, point.size - size, placed.thresholds.start - size, point.dtype
    )
    slopes = jnp.hstack([slopes, by_shift[:, None] * own])
    return Linearised(value, slopes, by_width * widths[None])


def _with_shared_tangent(
    oracle: Oracle, placed: Placed, point: Vector, moved: Vector, widths: PerSite
) -> Placed:
    """A regulariser's curvature is no row's, and a narrow band's would drown theirs."""

    def shared(point: Vector) -> list[Array]:
        return placed.shared_part(point, widths, oracle.reader.source.example())[0]

    tangent = jax.tree.map(jnp.add, *jax.jvp(shared, (point,), (moved - point,)))
    return placed._replace(term=dataclasses.replace(placed.term, shared=tangent))
