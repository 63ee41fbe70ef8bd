"""Scales from the measures' responses to a few moves, on a pilot sample."""

import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numbers import FLOAT, Flag, epsilon, finite_or, is_rounding, noise, positive_or
from ..._problem.layout import spans
from ..._problem.projections import Vector
from ..._rows.sample import Chunk
from ..._smoothing.interpreter import PerKink, PerSite
from ..functions import Placed
from ..limits import PerMeasure
from ..oracle import Oracle
from ..pilot import PILOT_ROWS, PROBES, pilot_of
from ..probes import at_each
from ..shares import enough_rows
from .sizes import OUTGROWN, Scales
from .slopes import survey_rows, typical, variable_scales

# The first probe of a variable, as a share of its size: enough to leave a minimum.
_FIRST_PROBE = 0.3
# Each probe is repeated at this share of its length, where an exponential is still mild.
_NEAR = 0.1
# A slope that is only rounding gives a scale that is off by many orders. Each further
# round halves that, until no scale is off by more than this factor.
_SETTLED, _MOST_ROUNDS = 100.0, 8


class _Probes(NamedTuple):
    """What every round of measuring shares."""

    oracle: Oracle
    point: Vector
    pilot: Chunk
    steps: Float[Array, "probes n"]  # none, then the far ones, then the near ones
    inner: PerMeasure  # each term's `_inner_size`

    def within(self, target: Vector) -> Vector:
        """On the edge of a function's domain, its slope says nothing of its scale."""
        nearest = self.oracle.domain.project(target)
        if not self.oracle.functions.traits.has_edge:
            return nearest
        return nearest + _NEAR * (self.point - nearest)


def measure_scales(oracle: Oracle, point: Vector) -> Scales:
    """Estimate the variables' scales, probe with them, and repeat until they settle."""
    functions, pilot = oracle.functions, pilot_of(oracle)
    directions = noise((PROBES, point.size), point)
    # With the last against the others, one of them crosses any kink that the point is on.
    against = -jnp.sum(directions[:-1], axis=0) / (PROBES - 1) ** 0.5
    steps = directions.at[-1].set(against) / point.size**0.5
    steps = jnp.concatenate([0 * steps[:1], steps, _NEAR * steps])
    inner = jnp.concatenate([_inner_size(p, point, pilot) for p in functions.placed()])
    probes = _Probes(oracle, point, pilot, steps, inner)

    def repeat(state: tuple) -> tuple:
        index, known, _ = state
        first = index == 0
        offset = jnp.where(
            first, _FIRST_PROBE * point * directions[0], known.variable * steps[1]
        )
        variable, is_far = _variables(probes, known, offset, first)
        new = Scales(variable, *_responses(probes, variable, known), known.grown)
        return index + 1, new, (first | is_far) & (index + 1 < _MOST_ROUNDS)

    flat = jnp.ones(sum(functions.entries), FLOAT)
    ones = jnp.ones_like(oracle.limits.value)
    unknown = Scales(jnp.abs(point), ones, functions.hairline, flat, ones[0])
    start = jnp.int32(0), unknown, jnp.array(True)
    return jax.lax.while_loop(lambda state: state[2], repeat, start)[1]


def _variables(
    probes: _Probes, known: Scales, offset: Vector, first: Flag
) -> tuple[Vector, Flag]:
    """Better scales of the variables, and whether those are still far off."""
    oracle, point, pilot, steps, inner = probes
    functions, probe = oracle.functions, probes.within(point + offset)
    profiled = oracle.with_functions(profile=known.profile)
    count = jnp.where(first, pilot.weights.size, survey_rows(oracle))
    if oracle.survey is not None:
        count = jnp.maximum(count, enough_rows(oracle, PILOT_ROWS))
    sample = oracle.reader.choose(count)
    most, guess = variable_scales(profiled, pilot, sample, point, probe, known.kink, inner)
    # A slope that grows with distance overshoots, then undershoots by as much.
    found = jnp.where(first, guess, jnp.sqrt(guess) * jnp.sqrt(known.variable))
    found = jnp.minimum(found, most)
    # Scales are squared, which must not overflow.
    found = jnp.where(
        found < jnp.inf, jnp.minimum(found, jnp.finfo(found.dtype).max ** 0.4), found
    )
    is_far = jnp.any(finite_or(jnp.abs(jnp.log(found / guess)), 0) > math.log(_SETTLED))
    variable = positive_or(found, positive_or(known.variable, typical(found)))
    if not functions.tails:
        return variable, is_far

    # A threshold starts among its losses and ends near its limit, whatever its slope.
    moved, own = point + variable * steps[1], slice(oracle.layout.size, None)
    losses = functions.mean_loss(jnp.abs(functions.losses(moved, pilot)), pilot)
    losses = positive_or(losses, variable[own])
    risks = [placed for placed in functions.placed() if placed.term.tail is not None]
    limits = jnp.concatenate([oracle.limits.value[placed.measures] for placed in risks])
    least = finite_or(jnp.abs(limits), 0) * epsilon(limits) ** 0.5
    thresholds = jnp.minimum(positive_or(found[own], losses), OUTGROWN * losses)
    return variable.at[own].set(jnp.maximum(thresholds, least)), is_far


def _responses(
    probes: _Probes, variable: Vector, known: Scales
) -> tuple[PerMeasure, PerSite, PerKink]:
    """The scales of the measures and of the kinks, given those of the variables."""
    oracle, point, pilot, steps, inner = probes
    functions, terms = oracle.functions, list(oracle.functions.placed())

    def respond(point: Vector, is_start: Flag) -> tuple[PerMeasure, PerMeasure, PerKink]:
        widths = jnp.where(is_start, known.kink, functions.hairline)
        banded = oracle.with_functions(profile=jnp.where(is_start, known.profile, 1))
        parts = [p.rowwise(point, widths, pilot) for p in banded.functions.placed()]
        smoothed = jnp.concatenate([part.integrand for part in parts], 1)
        values = functions.integrands(point, None, pilot)
        sizes = [
            size
            for p, part in zip(banded.functions.placed(), parts, strict=True)
            for size in _kink_sizes(
                oracle, p, point, widths, pilot, cast(Array, part.sizes)
            )
        ]
        sizes = jnp.concatenate([point[:0], *sizes])
        return pilot.weights @ values, pilot.weights @ smoothed, sizes

    points = jax.vmap(probes.within)(point[None] + variable[None] * steps)
    is_start = jnp.arange(len(steps)) == 0
    values, smoothed, sizes = at_each(functions, pilot, respond, points, is_start)
    own_size = jnp.abs(values[0]) + finite_or(jnp.abs(oracle.limits.value), 0) + inner
    # Terms that cancel all around the start still show their size through the bands.
    hidden = finite_or(jnp.abs(smoothed[0] - values[0]), 0)
    changes = jnp.abs(values[1:] - values[:1])
    change = _tamed(jnp.where(is_rounding(changes, (own_size + hidden)[None]), 0, changes))
    # A constant entry of a vector, as from a row of zeros, may be the others' rounding.
    # One that only rare rows move keeps its own size, or its penalty would be too soft.
    fellows = [jnp.max(change[p.measures]).repeat(p.term.size) for p in terms]
    others = jnp.maximum(jnp.concatenate(fellows), hidden)
    own_size = jnp.where(own_size > epsilon(point) ** 0.5 * others, own_size, others)
    measure = positive_or(change, positive_or(own_size, 1))
    return measure, *_by_site(oracle, _tamed(sizes[1:]))


def _kink_sizes(
    oracle: Oracle,
    placed: Placed,
    point: Vector,
    widths: PerSite,
    pilot: Chunk,
    of_rows: Float[Array, "rows kinks"],
) -> list[Array]:
    """The mean size of each site's arguments. Those that all rows share need no row."""
    term = placed.term
    shared = placed.shared_part(point, widths, oracle.reader.source.example())[1]
    return [
        shared[span] if is_held else jnp.sum(pilot.weights[:, None] * of_rows[:, span], 0)
        for span, is_held in zip(spans(term.entries), term.held_sites, strict=True)
    ]


def _inner_size(placed: Placed, point: Vector, pilot: Chunk) -> Float[Array, " entries"]:
    """A composite rounds as its inner mean does, even where its own value is 0."""
    if placed.term.outer is not None:
        placed = placed._replace(term=placed.centred_on(point, None, pilot))
    return placed.inner_size()


def _tamed(responses: Float[Array, "probes k"]) -> Float[Array, " k"]:
    """The mean far response, unless it outgrows the near one faster than a parabola."""
    far, near = jnp.mean(finite_or(responses, 0).reshape(2, PROBES, -1), axis=1)
    return jnp.minimum(positive_or(far, near), positive_or(near / _NEAR**2, jnp.inf))


def _by_site(oracle: Oracle, sizes: PerKink) -> tuple[PerSite, PerKink]:
    """The entries of one `abs` can differ in their units, as raw coefficients do."""
    means, shares = [sizes[:0]], [sizes[:0]]
    for span in spans(oracle.functions.entries):
        own = sizes[span]
        means.append(positive_or(jnp.sum(own, keepdims=True) / max(own.size, 1), 1))
        shares.append(positive_or(own / means[-1], 1))
    return jnp.concatenate(means), jnp.concatenate(shares)
