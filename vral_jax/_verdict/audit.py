"""The last test of a verdict, against the user's own functions and with no derivative.

A verdict rests on planes that should lie below the exact measures. A fault in a smoothing
or a slope breaks that, and a fault in the scales hides a better point. Both show in the
values along a few rays from the point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._duality.certificate import HORIZON, Tolerances
from .._duality.lagrangian import Penalty
from .._inner.subproblem import Subproblem
from .._numbers import Flag, Scalar, epsilon, finite_or, only_if, ratio, select
from .._oracle.evaluation import Evaluation
from .._oracle.oracle import PerMeasure
from .._oracle.probes import Values, values_at
from .._oracle.scales import noise
from .._problem.projections import Vector
from .._rows.samples import Count

# Distances along a ray, as multiples of each variable's reach.
_DISTANCES = 16.0 ** np.arange(-6, 2)
# Downhill, the distances at which the plane has fallen by these multiples of the tolerance.
_FALLS = 4.0 ** np.arange(8)
# A function with a rule of the user's or an unknown operation is also probed variable by
# variable: in at most this many rounds, which together read at most this many numbers.
_MOST_ROUNDS, _MOST_NUMBERS = 64, 2**23
# Differences below this power of epsilon, times the terms' size, may be rounding.
_ROUNDING_POWER = 2 / 3

Moves = Float[Array, "rays distances n"]


class Claim(NamedTuple):
    """What is said of the point `at`: planes, weighted by `weights`, lie below it."""

    at: Evaluation
    weights: PerMeasure
    free_slope: Vector
    penalty: Penalty  # at the claimed multipliers
    tolerances: Tolerances


class Findings(NamedTuple):
    contradicted: Bool[Array, " measures"]  # those with a value below their plane
    # The least augmented Lagrangian seen, plus its rounding error. That is at least the
    # Lagrangian, and at a feasible point at most the objective.
    least: Scalar
    best: Vector  # where it was seen
    is_feasible: Flag  # whether any point met the constraints

    @classmethod
    def none(cls, at: Evaluation) -> "Findings":
        infinity = jnp.full((), jnp.inf, at.point.dtype)
        return cls(jnp.zeros(at.exact.shape, bool), infinity, at.point, jnp.array(False))

    def joined(self, other: "Findings") -> "Findings":
        least, best = select(self.least <= other.least, self[1:3], other[1:3])
        is_feasible = self.is_feasible | other.is_feasible
        return Findings(self.contradicted | other.contradicted, least, best, is_feasible)


def audit(subproblem: Subproblem, claim: Claim, is_due: Flag) -> Findings:
    """A proximal term excuses the problem, whose solver claims no optimum."""
    oracle, none = subproblem.oracle, Findings.none(claim.at)
    if oracle.pull is not None:
        return none
    reach = subproblem.reach(claim.at.point)

    def briefly() -> Findings:
        return _probe(subproblem, claim, _first_moves(claim, reach))

    def thoroughly() -> Findings:
        numbers = subproblem.sample.count.astype(reach.dtype) * reach.size
        most = min((reach.size + 1) // 2, _MOST_ROUNDS)
        rounds = jnp.clip(_MOST_NUMBERS / numbers, 1, most).astype(jnp.int32)
        first = _first_moves(claim, reach)

        def probe(index: Count, found: Findings) -> Findings:
            moves = jnp.where(index < rounds, _group_moves(reach, index, rounds), first)
            return found.joined(_probe(subproblem, claim, moves))

        return jax.lax.fori_loop(jnp.int32(0), rounds + 1, probe, none)

    is_suspect = oracle.has_unknown or any(program.rules for program in oracle.programs)
    return only_if(is_due, thoroughly if is_suspect else briefly, lambda: none)


def _first_moves(claim: Claim, reach: Vector) -> Moves:
    """Both ways in a random direction, and downhill with and without the scales."""
    at, slope = claim.at, claim.free_slope
    downhill = -jnp.stack([slope * reach**2, slope])
    lengths = ratio(claim.tolerances.objective(at.exact[0]), -downhill @ slope)
    falls = jnp.asarray(_FALLS, reach.dtype)[None, :, None]
    moves = finite_or(falls * (lengths[:, None] * downhill)[:, None], 0)
    farthest = HORIZON * jnp.maximum(reach, 1)[None, None]
    random = _both_ways((reach * noise(reach.shape, reach))[None])
    return jnp.concatenate([random, jnp.clip(moves, -farthest, farthest)])


def _group_moves(reach: Vector, index: Count, rounds: Count) -> Moves:
    """The variables are dealt into two groups a round: singly, if there are few enough."""
    group = jnp.arange(reach.size, dtype=jnp.int32) % (2 * rounds)
    members = jnp.stack([group == 2 * index, group == 2 * index + 1])
    return _both_ways(jnp.where(members, (reach * noise(reach.shape, reach))[None], 0))


def _both_ways(directions: Float[Array, "lines n"]) -> Moves:
    distances = jnp.asarray(_DISTANCES, directions.dtype)[None, :, None]
    return jnp.concatenate([directions, -directions])[:, None] * distances


def _probe(subproblem: Subproblem, claim: Claim, moves: Moves) -> Findings:
    oracle, at = subproblem.oracle, claim.at
    moves = jax.lax.collapse(moves, 0, 2)
    points = jax.vmap(oracle.domain.project)(at.point[None] + moves)
    values, sizes = values_at(oracle, subproblem.sample, points)
    values = jax.vmap(oracle.less_limits)(values)
    sizes += claim.tolerances.sizes[None] + jnp.abs(moves) @ jnp.abs(at.jacobian).T
    blur = epsilon(points) ** _ROUNDING_POWER * sizes + at.rounding[None]
    steps = points - at.point[None]

    planes = (at.lower - at.doubt - at.floor_bias)[None] + steps @ at.lower_jacobian.T
    excess = planes - values
    if any(program.rules for program in oracle.programs):
        excess = jnp.fmax(excess, _excess_of_rules(subproblem, at, points, values))
    contradicted = jnp.any(finite_or(excess, 0) > blur, axis=0) & (claim.weights != 0)

    g, is_defined = values[:, 1:], jnp.all(jnp.isfinite(values), axis=1)
    merits = values[:, 0] + jax.vmap(claim.penalty.value)(g)
    merits += finite_or(blur, 0) @ jnp.abs(claim.weights.at[0].set(1))
    merits = jnp.where(is_defined, finite_or(merits, jnp.inf), jnp.inf)
    best = jnp.argmin(merits)
    is_met = jnp.all(jax.vmap(oracle.violations)(g) == 0, axis=1)
    return Findings(contradicted, merits[best], points[best], jnp.any(is_met & is_defined))


def _excess_of_rules(
    subproblem: Subproblem, at: Evaluation, points: Float[Array, "points n"], exact: Values
) -> Values:
    """Kinks at the point can hide a faulty rule of the user's from the exact values.

    So the smoothed measures must also lie above their own tangents, and must come down
    to the exact ones as the bands close.
    """
    oracle = subproblem.oracle

    def smoothed(widths: Array) -> Values:
        values = values_at(oracle, subproblem.sample, points, widths)[0]
        return jax.vmap(oracle.less_limits)(values)

    closed = epsilon(points) ** _ROUNDING_POWER * at.widths
    wide, narrow = jax.lax.map(smoothed, jnp.stack([at.widths, closed]))
    tangents = at.value[None] + (points - at.point[None]) @ at.jacobian.T
    return jnp.fmax(tangents - wide, narrow - exact)
