"""The last test of a verdict, against the user's own functions and with no derivative.

A verdict rests on planes that should lie below the exact measures. A fault in a smoothing
or a slope breaks that, and a fault in the scales hides a better point. Both show in the
values along a few rays from the point.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._duality.lagrangian import with_objective
from .._numbers import Flag, Scalar, epsilon, finite_or, only_if, select
from .._oracle.limits import PerMeasure
from .._oracle.probes import Values, values_at
from .._problem.projections import Vector
from .._rows.sample import Count
from .._smoothing.interpreter import PerSite
from .evidence import Evidence
from .optimality import Optimality
from .rays import Moves, first_moves, group_moves

# A function with a rule of the user's or an unknown operation is also probed variable by
# variable: in at most this many rounds, which together read at most this many numbers.
_MOST_ROUNDS, _MOST_NUMBERS = 64, 2**23
# Differences below this power of epsilon, times the terms' size, may be rounding.
_ROUNDING_POWER = 2 / 3
# An estimated gap may be too small by this share of the tolerance.
_ESTIMATE_SLACK = 0.1


class Audit(NamedTuple):
    is_sound: Flag
    contradicted: Bool[Array, " measures"]  # those with a value below their plane
    gap: Scalar  # the claimed one, widened to cover every value seen; infinite if unsound
    best: Vector


class _Findings(NamedTuple):
    contradicted: Bool[Array, " measures"]
    least: Scalar  # of `_merit`, with its rounding error added
    best: Vector  # where that was seen
    is_feasible: Flag  # whether any point met the constraints

    def joined(self, other: "_Findings") -> "_Findings":
        least, best = select(self.least <= other.least, self[1:3], other[1:3])
        is_feasible = self.is_feasible | other.is_feasible
        return _Findings(self.contradicted | other.contradicted, least, best, is_feasible)


def audit(
    evidence: Evidence, optimality: Optimality, claims_conflict: Flag, is_due: Flag
) -> Audit:
    """Test the claimed gap or, if a conflict is claimed, that no point is feasible."""
    at, subproblem = evidence.at, evidence.subproblem
    multipliers = evidence.certificate.multipliers
    found = _search(evidence, is_due & at.is_finite & subproblem.is_wanted)
    is_used = with_objective(multipliers, jnp.where(claims_conflict, 0, 1)) != 0
    contradicted = found.contradicted & is_used
    gain = at.exact[0] - with_objective(multipliers) @ at.floor_bias - found.least
    excused = jnp.where(optimality.is_proven, -jnp.inf, _ESTIMATE_SLACK * evidence.allowed)
    is_beaten = gain > jnp.maximum(optimality.gap, excused)
    is_met = found.is_feasible & (subproblem.floor is None)
    is_sound = ~(jnp.any(contradicted) | jnp.where(claims_conflict, is_met, is_beaten))
    return Audit(
        is_sound,
        contradicted,
        jnp.where(is_sound, jnp.maximum(optimality.gap, gain), jnp.inf),
        jnp.where(found.least < _merit(evidence, at.exact), found.best, at.point),
    )


def _merit(evidence: Evidence, values: PerMeasure) -> Scalar:
    """The augmented Lagrangian at the claimed multipliers.

    It is at least the Lagrangian, so no sound bound is above it. At a feasible point it is
    at most the objective, so a better such point shows in it.
    """
    multipliers = evidence.certificate.multipliers
    penalty = dataclasses.replace(evidence.subproblem.penalty, multipliers=multipliers)
    return values[0] + penalty.value(values[1:])


def _search(evidence: Evidence, is_due: Flag) -> _Findings:
    at, functions = evidence.at, evidence.subproblem.oracle.functions
    infinity = jnp.full((), jnp.inf, at.point.dtype)
    nothing = _Findings(
        jnp.zeros(at.exact.shape, bool), infinity, at.point, jnp.array(False)
    )
    # A proximal term excuses the problem, whose solver claims no optimum.
    if functions.pull is not None:
        return nothing

    def search() -> _Findings:
        reach = evidence.subproblem.reach(at.point)
        first = first_moves(evidence.certificate.bound.free_slope, evidence.allowed, reach)
        if not (functions.traits.has_unknown or functions.traits.has_rules):
            return _probe(evidence, first)
        numbers = evidence.sampling.count.astype(reach.dtype) * reach.size
        most = min((reach.size + 1) // 2, _MOST_ROUNDS)
        rounds = jnp.clip(_MOST_NUMBERS / numbers, 1, most).astype(jnp.int32)

        def probe(index: Count, found: _Findings) -> _Findings:
            moves = jnp.where(index < rounds, group_moves(reach, index, rounds), first)
            return found.joined(_probe(evidence, moves))

        return jax.lax.fori_loop(jnp.int32(0), rounds + 1, probe, nothing)

    return only_if(is_due, search, lambda: nothing)


def _probe(evidence: Evidence, moves: Moves) -> _Findings:
    oracle, at = evidence.subproblem.oracle, evidence.at
    points = jax.vmap(oracle.domain.project)(at.point[None] + moves)
    values, sizes = values_at(oracle, evidence.subproblem.sample, points)
    values = oracle.limits.subtract(values)
    sizes += evidence.tolerances.sizes[None] + jnp.abs(moves) @ jnp.abs(at.jacobian).T
    blur = epsilon(points) ** _ROUNDING_POWER * sizes + at.rounding[None]

    heights = at.lower - at.doubt - at.floor_bias
    excess = heights[None] + (points - at.point[None]) @ at.lower_jacobian.T - values
    if oracle.functions.traits.has_rules:
        excess = jnp.fmax(excess, _excess_of_rules(evidence, points, values))
    contradicted = jnp.any(finite_or(excess, 0) > blur, axis=0)

    merits = jax.vmap(lambda each: _merit(evidence, each))(values)
    merits += blur @ with_objective(jnp.abs(evidence.certificate.multipliers))
    merits = finite_or(merits, jnp.inf)
    best = jnp.argmin(merits)
    is_met = jnp.all(jax.vmap(oracle.limits.violations)(values[:, 1:]) == 0, axis=1)
    return _Findings(contradicted, merits[best], points[best], jnp.any(is_met))


def _excess_of_rules(
    evidence: Evidence, points: Float[Array, "points n"], exact: Values
) -> Values:
    """Kinks at the point can hide a faulty rule of the user's from the exact values.

    So the smoothed measures must also lie above their own tangents, and must come down
    to the exact ones as the bands close.
    """
    oracle, sample, at = evidence.subproblem.oracle, evidence.subproblem.sample, evidence.at

    def smoothed(widths: PerSite) -> Values:
        return oracle.limits.subtract(values_at(oracle, sample, points, widths)[0])

    closed = epsilon(points) ** _ROUNDING_POWER * at.widths
    wide, narrow = jax.lax.map(smoothed, jnp.stack([at.widths, closed]))
    tangents = at.value[None] + (points - at.point[None]) @ at.jacobian.T
    return jnp.fmax(tangents - wide, narrow - exact)
