"""The natural size of each variable, measure and kink, from a pilot sample."""

import dataclasses
import math
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._numbers import Flag, Scalar, epsilon, finite_or, noise, ratio
from .._problem.layout import spans
from .._problem.projections import Vector
from .._rows.sample import Chunk, Sample
from .._smoothing.interpreter import PerKink, PerSite
from .functions import Placed
from .limits import PerMeasure
from .oracle import Oracle
from .pilot import PILOT_ROWS, PROBES, pilot_of
from .shares import enough_rows

# A rare feature can be far steeper than the pilot shows. So slopes are measured on this
# many rows of a data set, or on fewer if those hold more than this many numbers.
_SURVEY_ROWS, _SURVEY_NUMBERS = 2**16, 2**21
# The first probe of a variable, as a share of its size: enough to leave a minimum.
_FIRST_PROBE = 0.3
# Each probe is repeated at this share of its length, where an exponential is still mild.
_NEAR = 0.1
# A change below this many epsilons of a value is rounding, as on a set of one point.
_ROUNDING = 16
# A slope that is only rounding gives a scale that is off by many orders. Each further
# round halves that, until no scale is off by more than this factor.
_SETTLED, _MOST_ROUNDS = 100.0, 8
# Scales are revised once the point is this many times larger than they are.
_OUTGROWN = 10.0


class Scales(eqx.Module):
    """Moving a variable by its scale changes some measure by about its own size."""

    variable: Vector
    measure: PerMeasure  # the change when all the variables move
    kink: PerSite  # the mean size of a site's arguments,
    profile: PerKink  # and the size of each as a multiple of that
    grown: Scalar  # the factor on all these since they were measured

    def growth(self, point: Vector) -> Scalar:
        """How far `point` has outgrown the scales, as it does after a tiny start."""
        return jnp.maximum(jnp.max(jnp.abs(point) / self.variable) / _OUTGROWN, 1)

    def reach(self, point: Vector) -> Vector:
        """How far each variable may plausibly move from `point`."""
        return self.variable * self.growth(point) + jnp.abs(point)

    def grown_to(self, point: Vector) -> "Scales":
        return self._times(self.growth(point))

    def as_measured(self) -> "Scales":
        return self._times(1 / self.grown)

    def _times(self, growth: Scalar) -> "Scales":
        grown = jax.tree.map(lambda size: growth * size, self)
        return dataclasses.replace(grown, profile=self.profile)


def is_rounding(change: Array, value: Array) -> Bool[Array, "..."]:
    return change <= _ROUNDING * epsilon(change) * value


def measure_scales(oracle: Oracle, point: Vector) -> Scales:
    """Estimate the variables' scales, probe with them, and repeat until they settle."""
    functions, pilot, limits = oracle.functions, pilot_of(oracle), oracle.limits.value
    terms, directions = list(functions.placed()), noise((PROBES, point.size), point)
    # With the last against the others, one of them crosses any kink that the point is on.
    against = -jnp.sum(directions[:-1], axis=0) / (PROBES - 1) ** 0.5
    steps = directions.at[-1].set(against) / point.size**0.5
    steps = jnp.concatenate([0 * steps[:1], steps, _NEAR * steps])
    is_start = np.arange(len(steps)) == 0
    inner = jnp.concatenate([_inner_size(p, point, pilot) for p in terms])

    def respond(point: Vector, widths: PerSite) -> tuple[PerMeasure, PerMeasure, PerKink]:
        parts = [p.rowwise(point, widths, pilot) for p in terms]
        sizes = jnp.concatenate([cast(Array, part.sizes) for part in parts], 1)
        smoothed = jnp.concatenate([part.integrand for part in parts], 1)
        values = functions.integrands(point, None, pilot)
        return pilot.weights @ values, pilot.weights @ smoothed, pilot.weights @ sizes

    def within(target: Vector) -> Vector:
        """On the edge of a function's domain, its slope says nothing of its scale."""
        nearest = oracle.domain.project(target)
        return nearest + _NEAR * (point - nearest) if functions.traits.has_edge else nearest

    def refine(index: Array, known: Scales) -> tuple[Scales, Flag]:
        """Better scales, and whether they are still far from their own estimate."""
        first = index == 0
        offset = jnp.where(
            first, _FIRST_PROBE * point * directions[0], known.variable * steps[1]
        )
        probe = within(point + offset)
        profiled = oracle.with_functions(profile=known.profile)
        count = jnp.where(first, pilot.weights.size, _survey_rows(oracle))
        if oracle.survey is not None:
            count = jnp.maximum(count, enough_rows(oracle, PILOT_ROWS))
        sample = oracle.reader.choose(count)
        most, guess = _variable_scales(
            profiled, pilot, sample, point, probe, known.kink, inner
        )
        # A slope that grows with distance overshoots, then undershoots by as much.
        variable = jnp.where(first, guess, jnp.sqrt(guess) * jnp.sqrt(known.variable))
        variable = jnp.minimum(variable, most)
        off = finite_or(jnp.abs(jnp.log(variable / guess)), 0)
        is_far = jnp.any(off > math.log(_SETTLED))
        filled = _positive_or(variable, _positive_or(known.variable, _typical(variable)))
        if functions.tails:
            # A threshold is in the units of its loss, and not in those of the variables.
            moved, own = point + filled * steps[1], slice(oracle.layout.size, None)
            losses = functions.mean_loss(jnp.abs(functions.losses(moved, pilot)), pilot)
            sizes = _threshold_scales(
                oracle, variable[own], _positive_or(losses, filled[own])
            )
            filled = filled.at[own].set(sizes)
        variable = filled

        points = jax.vmap(within)(point[None] + variable[None] * steps)
        widths = jnp.where(is_start[:, None], known.kink[None], functions.hairline[None])
        values, smoothed, sizes = jax.vmap(respond)(points, widths)
        changes = jnp.abs(values[1:] - values[:1])
        own_size = jnp.abs(values[0]) + finite_or(jnp.abs(limits), 0)
        # Terms that cancel all around the start still show their size through the bands.
        own_size += inner + finite_or(jnp.abs(smoothed[0] - values[0]), 0)
        change = _tamed(jnp.where(is_rounding(changes, own_size[None]), 0, changes))
        kink, profile = _by_site(oracle, _tamed(sizes[1:]))
        # A constant entry of a vector, as from a row of zeros, may be the others' rounding.
        fellows = jnp.concatenate(
            [jnp.max(change[p.measures]).repeat(p.term.size) for p in terms]
        )
        own_size = jnp.where(own_size > epsilon(point) ** 0.5 * fellows, own_size, fellows)
        measure = _positive_or(change, _positive_or(own_size, 1))
        return Scales(variable, measure, kink, profile, known.grown), first | is_far

    flat = jnp.ones(sum(functions.entries), oracle.dtype)
    ones = jnp.ones_like(limits)
    unknown = Scales(jnp.abs(point), ones, functions.hairline, flat, ones[0])

    def repeat(state: tuple) -> tuple:
        index, known, _ = state
        new, is_far = refine(index, known)
        return index + 1, new, is_far & (index + 1 < _MOST_ROUNDS)

    start = jnp.int32(0), unknown, jnp.array(True)
    return jax.lax.while_loop(lambda state: state[2], repeat, start)[1]


def _threshold_scales(oracle: Oracle, by_slope: Vector, losses: Vector) -> Vector:
    """A threshold starts among its losses, and ends near its limit."""
    risks = [p for p in oracle.functions.placed() if p.term.tail is not None]
    limits = jnp.concatenate([oracle.limits.value[placed.measures] for placed in risks])
    scales = jnp.minimum(_positive_or(by_slope, losses), _OUTGROWN * losses)
    return jnp.maximum(scales, finite_or(jnp.abs(limits), 0) * epsilon(limits) ** 0.5)


def _inner_size(placed: Placed, point: Vector, pilot: Chunk) -> Float[Array, " entries"]:
    """A composite rounds as its inner mean does, even where its own value is 0."""
    if placed.term.outer is not None:
        placed = placed._replace(term=placed.centred_on(point, None, pilot))
    return placed.inner_size()


def _tamed(responses: Float[Array, "probes k"]) -> Float[Array, " k"]:
    """The mean far response, unless it outgrows the near one faster than a parabola."""
    far, near = jnp.mean(finite_or(responses, 0).reshape(2, PROBES, -1), axis=1)
    return jnp.minimum(_positive_or(far, near), _positive_or(near / _NEAR**2, jnp.inf))


def _survey_rows(oracle: Oracle) -> int:
    numbers = oracle.size + oracle.limits.size
    count = min(_SURVEY_ROWS, _SURVEY_NUMBERS // numbers) if oracle.reader.is_exact else 0
    return min(max(count, PILOT_ROWS), oracle.reader.source.tracked)


def _by_site(oracle: Oracle, sizes: PerKink) -> tuple[PerSite, PerKink]:
    """The entries of one `abs` can differ in their units, as raw coefficients do."""
    means, shares = [sizes[:0]], [sizes[:0]]
    for span in spans(oracle.functions.entries):
        own = sizes[span]
        means.append(_positive_or(jnp.sum(own, keepdims=True) / max(own.size, 1), 1))
        shares.append(_positive_or(own / means[-1], 1))
    return jnp.concatenate(means), jnp.concatenate(shares)


def _variable_scales(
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
    scales = _positive_or(jnp.stack(parts), jnp.inf)
    by_size, by_limit, by_slope = jnp.min(scales, axis=0)
    known = finite_or(by_size, by_limit)
    return jnp.where(jnp.any(known < jnp.inf), known, by_slope / _typical(by_slope[1]))


def _mean_squares(
    oracle: Oracle,
    sample: Sample,
    mixes: list[Array],
    points: Float[Array, "points n"],
    widths: PerSite,
) -> list[tuple[Float[Array, " entries"], Float[Array, "points n"]]]:
    """Those of each term's entries at the first point, and of its mix's slope at each."""
    differentiate = oracle.functions.differentiate()

    def summarise(chunk: Chunk) -> tuple[list, None]:
        def of_term(placed: Placed, mix: Array) -> tuple[Array, Array]:
            def mixed(point: Vector, row: PyTree) -> Scalar:
                alone = Chunk.of_one(row, point.dtype)
                return mix @ placed.rowwise(point, widths, alone).to_square[0]

            each_point = jax.vmap(differentiate(mixed), (0, None))
            slopes = finite_or(chunk.map(lambda row: each_point(points, row)), 0)
            values = placed.rowwise(points[0], None, chunk).to_square
            return chunk.weights @ values**2, jnp.tensordot(chunk.weights, slopes**2, 1)

        return list(map(of_term, oracle.functions.placed(), mixes)), None

    # Each row has a whole gradient here, however few entries it holds.
    reader = oracle.reader.with_chunks_within(_SURVEY_NUMBERS // oracle.size)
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


def _positive_or(value: Array, otherwise: Array | float) -> Array:
    return jnp.where((value > 0) & (value < jnp.inf), value, otherwise)


def _typical(values: Vector) -> Scalar:
    """The geometric mean of the values that are known, or 1."""
    known = (values > 0) & (values < jnp.inf)
    count = jnp.sum(known).astype(values.dtype)
    return jnp.exp(ratio(jnp.sum(jnp.log(jnp.where(known, values, 1))), count))
