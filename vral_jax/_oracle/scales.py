"""The natural size of each variable, measure and kink, from a pilot sample."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._numbers import Scalar, epsilon, finite_or, ratio
from .._problem.domain import spans
from .._problem.projections import Vector
from .._rows.samples import Sample, Weights
from .._smoothing.interpreter import PerKink, PerSite
from .exact import cvar_losses, value_at_risk
from .oracle import Oracle, PerMeasure, Placed

# Rows in the pilot sample. Scales need only be right to a factor of a few.
PILOT_ROWS = 256
# A rare feature can be far steeper than the pilot shows. So slopes are measured on this
# many rows of a data set, or on fewer if those hold more than this many numbers.
_SURVEY_ROWS, _SURVEY_NUMBERS = 2**16, 2**21
# Random directions along which responses are averaged.
_PROBES = 4
# The first probe of a variable, as a share of its size: enough to leave a minimum.
_FIRST_PROBE = 0.3
# The most sensitive term sets a variable's scale, down to this share of what the least
# sensitive suggests. A term that happens to be near 0 must not pin its variables.
_DISAGREEMENT = 1e-2
# A change below this many epsilons of a value is rounding, as on a set of one point.
_ROUNDING = 16
# Scales are revised once the point is this many times larger than they are.
_OUTGROWN = 10.0


class Scales(eqx.Module):
    """Moving a variable by its scale changes some measure by about its own size."""

    variable: Vector
    measure: PerMeasure  # the change when all the variables move
    kink: PerSite  # the mean size of a site's arguments,
    profile: PerKink  # and the size of each as a multiple of that

    def growth(self, point: Vector) -> Scalar:
        """How far `point` has outgrown the scales, as it does after a tiny start."""
        return jnp.maximum(jnp.max(jnp.abs(point) / self.variable) / _OUTGROWN, 1)

    def reach(self, point: Vector) -> Vector:
        """How far each variable may plausibly move from `point`."""
        return self.variable * self.growth(point) + jnp.abs(point)

    def grown_to(self, point: Vector) -> "Scales":
        growth = self.growth(point)
        return Scales(
            growth * self.variable, growth * self.measure, growth * self.kink, self.profile
        )


class Pilot(eqx.Module):
    rows: PyTree
    weights: Weights

    @classmethod
    def of(cls, oracle: Oracle) -> "Pilot":
        count = min(PILOT_ROWS, oracle.source.tracked)
        sample = oracle.source.choose(count)
        positions = (jnp.arange(count, dtype=jnp.int32) * sample.count) // count
        weights = oracle.source.weights(sample, positions)
        weights = ratio(weights, jnp.sum(weights), 1 / count)
        return cls(oracle.source.take(sample, positions), weights)

    @property
    def count(self) -> int:
        return self.weights.size


def noise(shape: tuple[int, ...], like: Array) -> Array:
    """Fixed random directions, with no entry near 0, so that solves are repeatable."""
    generator = np.random.default_rng(shape)
    values = generator.choice([-1, 1], shape) * generator.uniform(0.5, 1.5, shape)
    return jnp.asarray(values, like.dtype)


def starting_point(oracle: Oracle, pilot: Pilot, x: Vector) -> Vector:
    """`x` moved into the domain, followed by a first guess at each CVaR's threshold."""
    point = oracle.domain.project(jnp.pad(x, (0, oracle.size - x.size)))
    if oracle.has_unknown or any(program.has_edge for program in oracle.programs):
        point = oracle.domain.inward(point)
    if not oracle.tails:
        return point
    losses = cvar_losses(oracle, point, pilot.rows, pilot.count)
    thresholds = finite_or(value_at_risk(losses, pilot.weights, oracle.tails)[1], 0)
    return point.at[x.size :].set(thresholds)


def measure_scales(oracle: Oracle, pilot: Pilot, point: Vector) -> Scales:
    """Estimate the variables' scales, then probe with them, and do both once more."""
    directions = noise((_PROBES, point.size), point)
    steps = jnp.pad(directions / point.size**0.5, ((1, 0), (0, 0)))

    def respond(point: Vector) -> tuple[PerMeasure, PerKink]:
        parts = [
            oracle.rowwise(p, point, oracle.hairline, pilot.rows, pilot.count)
            for p in oracle.placed()
        ]
        sizes = jnp.concatenate([part[2] for part in parts], 1)
        values = oracle.integrands(point, None, pilot.rows, pilot.count)
        return pilot.weights @ values, jnp.sum(pilot.weights[:, None] * sizes, axis=0)

    def refine(index: Array, known: Scales) -> Scales:
        first = index == 0
        offset = jnp.where(
            first, _FIRST_PROBE * point * directions[0], known.variable * steps[1]
        )
        probe = oracle.domain.project(point + offset)
        profiled = oracle.profiled(known.profile)
        sample = oracle.source.choose(jnp.where(first, pilot.count, _survey_rows(oracle)))
        most, guess = _variable_scales(profiled, pilot, sample, point, probe, known.kink)
        # A slope that grows with distance overshoots, then undershoots by as much.
        variable = jnp.where(first, guess, jnp.sqrt(guess) * jnp.sqrt(known.variable))
        variable = jnp.minimum(variable, most)
        filled = _positive_or(variable, _positive_or(known.variable, _typical(variable)))
        if oracle.tails:
            # A threshold is in the units of its loss, and not in those of the variables.
            moved = point + filled * steps[1]
            losses = pilot.weights @ jnp.abs(
                cvar_losses(oracle, moved, pilot.rows, pilot.count)
            )
            own = slice(oracle.layout.size, None)
            filled = filled.at[own].set(_positive_or(losses, filled[own]))
        variable = _positive_or(variable, filled)

        points = jax.vmap(oracle.domain.project)(point[None] + variable[None] * steps)
        values, sizes = jax.vmap(respond)(points)
        change = jnp.mean(finite_or(jnp.abs(values[1:] - values[:1]), 0), axis=0)
        own_size = jnp.abs(values[0]) + finite_or(jnp.abs(oracle.limits), 0)
        change = jnp.where(change > _ROUNDING * epsilon(point) * abs(values[0]), change, 0)
        kink, profile = _by_site(oracle, jnp.mean(finite_or(sizes, 0), axis=0))
        return Scales(
            variable, _positive_or(change, _positive_or(own_size, 1)), kink, profile
        )

    flat = jnp.ones(sum(oracle.entries), oracle.dtype)
    unknown = Scales(jnp.abs(point), jnp.ones_like(oracle.limits), oracle.hairline, flat)
    return jax.lax.fori_loop(0, 2, refine, unknown)


def _survey_rows(oracle: Oracle) -> int:
    numbers = oracle.size + oracle.limits.size
    count = min(_SURVEY_ROWS, _SURVEY_NUMBERS // numbers) if oracle.is_exact else 0
    return min(max(count, PILOT_ROWS), oracle.source.tracked)


def _by_site(oracle: Oracle, sizes: PerKink) -> tuple[PerSite, PerKink]:
    """The entries of one `abs` can differ in their units, as raw coefficients do."""
    means, shares = [sizes[:0]], [sizes[:0]]
    for span in spans(oracle.entries):
        own = sizes[span]
        means.append(_positive_or(jnp.sum(own, keepdims=True) / max(own.size, 1), 1))
        shares.append(_positive_or(own / means[-1], 1))
    return jnp.concatenate(means), jnp.concatenate(shares)


def _variable_scales(
    oracle: Oracle,
    pilot: Pilot,
    sample: Sample,
    point: Vector,
    probe: Vector,
    widths: PerSite,
) -> Float[Array, "2 n"]:
    """The least, over terms, of a term's size over its slope. Infinite where unknown.

    The first row takes the slope at `point`, and the second the steeper of two points.
    Where every term is 0, as linear ones are at 0, the limits stand in for the sizes.
    Without limits too, the slopes still give the variables' proportions.
    """
    mixes = [_mix(oracle, pilot, placed, probe, widths) for placed in oracle.placed()]
    squares = _mean_squares(oracle, sample, mixes, jnp.stack([point, probe]), widths)
    parts = []
    for term, mix, (of_values, of_slopes) in zip(oracle.terms, mixes, squares, strict=True):
        limit = term.limit
        slopes = jnp.sqrt(of_slopes.at[1].max(of_slopes[0]))
        # A limit that the start meets says nothing of how far the variables must move.
        demand = jnp.abs(limit) if term.role == "equality" else jnp.maximum(-limit, 0)
        size = jnp.linalg.norm(mix * (jnp.sqrt(of_values) + demand))
        size += jnp.linalg.norm(slopes[1] * point)
        cap = jnp.linalg.norm(mix * finite_or(limit, 0))
        sizes = jnp.stack([size, cap, jnp.ones_like(cap)])
        parts.append(ratio(sizes[:, None, None], slopes[None]))
    scales = _positive_or(jnp.stack(parts), jnp.inf)
    by_size, by_limit, by_slope = jnp.maximum(
        jnp.min(scales, axis=0), _DISAGREEMENT * jnp.max(finite_or(scales, 0), axis=0)
    )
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
    differentiate = jax.jacfwd if oracle.needs_forward_mode else jax.grad

    def summarise(rows: PyTree, weights: Weights) -> tuple[list, None]:
        def of_term(placed: Placed, mix: Array) -> tuple[Array, Array]:
            def mixed(point: Vector, row: PyTree) -> Scalar:
                rows = jax.tree.map(lambda leaf: leaf[None], row)
                return mix @ oracle.rowwise(placed, point, widths, rows, 1)[0][0]

            each_point = jax.vmap(differentiate(mixed), (0, None))
            slopes = jax.vmap(each_point, (None, 0), axis_size=oracle.chunk)(points, rows)
            values = oracle.rowwise(placed, points[0], None, rows, oracle.chunk)[0]
            return weights @ values**2, jnp.tensordot(weights, finite_or(slopes, 0) ** 2, 1)

        return list(map(of_term, oracle.placed(), mixes)), None

    return oracle.mean(sample, summarise)[0]


def _mix(
    oracle: Oracle, pilot: Pilot, placed: Placed, point: Vector, widths: PerSite
) -> Float[Array, " entries"]:
    """Random weights on a term's entries, which even out their units."""
    limit = placed.term.limit
    mix = jnp.where(jnp.isfinite(limit), noise(limit.shape, point), 0)
    if limit.size == 1:
        return mix

    def slopes(direction: Vector) -> Array:
        def values(point: Vector) -> Array:
            return oracle.rowwise(placed, point, widths, pilot.rows, pilot.count)[0]

        return pilot.weights @ jnp.abs(jax.jvp(values, (point,), (direction,))[1])

    sizes = jnp.mean(jax.vmap(slopes)(noise((_PROBES, point.size), point)), axis=0)
    return ratio(mix, finite_or(sizes, 0))


def own_sizes(
    oracle: Oracle, pilot: Pilot, point: Vector, variable: Vector
) -> tuple[PerMeasure, PerMeasure]:
    """How large the parts of each measure are at `point`.

    The first is its mean magnitude plus its response to moving the variables by their
    own size. The second also moves variables that are 0, by their scale.
    """
    step = epsilon(point) ** 0.25
    # A distant start inflates the scales, so they shrink with the point.
    variable = variable * jnp.clip(jnp.max(jnp.abs(point) / variable), step**2, 1)
    moves = (
        step
        * noise((2, _PROBES, point.size), point)
        * jnp.stack([point, variable])[:, None]
    )
    points = point[None] + jnp.pad(moves.reshape(-1, point.size), ((1, 0), (0, 0)))

    def plain(point: Vector) -> Float[Array, "rows measures"]:
        parts = [
            oracle.rowwise(p, point, None, pilot.rows, pilot.count) for p in oracle.placed()
        ]
        return jnp.concatenate([part[1] for part in parts], axis=1)

    values = jax.vmap(plain)(points)
    changes = finite_or(jnp.abs(values[1:] - values[:1]), 0) / step
    response = (
        jnp.einsum("r,prm->pm", pilot.weights, changes).reshape(2, _PROBES, -1).mean(1)
    )
    size = pilot.weights @ finite_or(jnp.abs(values[0]), 0) + response[0]
    return size, size + response[1]


def _positive_or(value: Array, otherwise: Array | float) -> Array:
    return jnp.where((value > 0) & (value < jnp.inf), value, otherwise)


def _typical(values: Vector) -> Scalar:
    """The geometric mean of the values that are known, or 1."""
    known = (values > 0) & (values < jnp.inf)
    count = jnp.sum(known).astype(values.dtype)
    return jnp.exp(ratio(jnp.sum(jnp.log(jnp.where(known, values, 1))), count))
