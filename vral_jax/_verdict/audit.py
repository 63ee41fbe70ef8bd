"""The last test of a verdict, against the values of the user's own functions.

A verdict rests on planes that should lie below the exact measures. A fault in a smoothing
or a slope breaks that, and a fault in the scales hides a better point. Both show in the
values along a few rays from the point.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._duality.lagrangian import with_objective
from .._numbers import Flag, Scalar, epsilon, finite_or, only_if, select
from .._oracle.evaluation import Evaluation
from .._oracle.jacobians import Jacobian
from .._oracle.limits import PerMeasure
from .._oracle.probes import Points, Values, values_at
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
# A conflict's plane is followed down from this share of its height. Its multipliers are
# never exact, so it may fall by the second share of its terms' changes and still stand.
_FIRST_FALL, _UNCANCELLED = 1 / 16, 1e-2
# Users' rules are tested with bands of at least this share of their arguments' size.
_RULE_WIDTH = 1e-3

PerMeasureFlag = Bool[Array, " measures"]


class Audit(NamedTuple):
    was_held: Flag
    is_sound: Flag  # true unless the audit was held and found fault
    is_hopeless: Flag  # whether a rule of the user's is at fault, which nothing mends
    contradicted: PerMeasureFlag  # the measures with a value below their plane
    gap: Scalar  # the claimed one, widened to cover every value seen; infinite if unsound
    best: Vector


class _Findings(NamedTuple):
    least: Scalar  # of `_merit`, with its rounding error added
    best: Vector  # where that was seen
    contradicted: PerMeasureFlag
    has_faulty_rule: PerMeasureFlag
    is_feasible: Flag  # whether any point met the constraints, or their weighted sum

    def joined(self, other: "_Findings") -> "_Findings":
        least, best = select(self.least <= other.least, self[:2], other[:2])
        return _Findings(least, best, *map(jnp.logical_or, self[2:], other[2:]))


def audit(
    evidence: Evidence, optimality: Optimality, claims_conflict: Flag, is_due: Flag
) -> Audit:
    """Test the claimed gap or, if a conflict is claimed, that no point is feasible."""
    at, subproblem = evidence.at, evidence.subproblem
    multipliers = evidence.certificate.multipliers
    is_due &= at.is_finite & subproblem.is_wanted
    found = _search(evidence, claims_conflict, is_due)
    is_used = with_objective(multipliers, jnp.where(claims_conflict, 0, 1)) != 0
    contradicted = (found.contradicted | found.has_faulty_rule) & is_used
    gain = at.exact[0] - with_objective(multipliers) @ at.floor_bias - found.least
    excused = jnp.where(optimality.is_proven, -jnp.inf, _ESTIMATE_SLACK * evidence.allowed)
    is_beaten = gain > jnp.maximum(optimality.gap, excused)
    is_met = found.is_feasible & (subproblem.floor is None)
    is_sound = ~(jnp.any(contradicted) | jnp.where(claims_conflict, is_met, is_beaten))
    return Audit(
        was_held=is_due,
        is_sound=is_sound,
        is_hopeless=jnp.any(found.has_faulty_rule & is_used),
        contradicted=contradicted,
        gap=jnp.where(is_sound, jnp.maximum(optimality.gap, gain), jnp.inf),
        best=jnp.where(found.least < _merit(evidence, at.exact), found.best, at.point),
    )


def _merit(evidence: Evidence, values: PerMeasure) -> Scalar:
    """The augmented Lagrangian at the claimed multipliers.

    It is at least the Lagrangian, so no sound bound is above it. At a feasible point it is
    at most the objective, so a better such point shows in it.
    """
    multipliers = evidence.certificate.multipliers
    penalty = dataclasses.replace(evidence.subproblem.penalty, multipliers=multipliers)
    return values[0] + penalty.value(values[1:])


def _search(evidence: Evidence, claims_conflict: Flag, is_due: Flag) -> _Findings:
    at, subproblem = evidence.at, evidence.subproblem
    traits, none = subproblem.oracle.functions.traits, jnp.zeros(at.exact.shape, bool)
    infinity = jnp.full((), jnp.inf, at.point.dtype)
    nothing = _Findings(infinity, at.point, none, none, jnp.array(False))
    # A proximal term excuses the problem, whose solver claims no optimum.
    if subproblem.oracle.functions.pull is not None:
        return nothing

    def search() -> _Findings:
        reach, wide = subproblem.reach(at.point), None
        bound, conflict = evidence.certificate.bound, evidence.certificate.conflict
        slope, fall = select(
            claims_conflict,
            (conflict.free_slope, _FIRST_FALL * conflict.height),
            (bound.free_slope, evidence.allowed),
        )
        first = first_moves(slope, fall, reach)
        if not (traits.has_unknown or traits.has_rules):
            return _probe(evidence, first, None)
        if traits.has_rules:
            widths = jnp.maximum(at.widths, _RULE_WIDTH * subproblem.scales.kink)
            wide = subproblem.evaluate(at.point, widths, evidence.certificate.multipliers)
        numbers = evidence.sampling.count.astype(reach.dtype) * reach.size
        most = min((reach.size + 1) // 2, _MOST_ROUNDS)
        rounds = jnp.clip(_MOST_NUMBERS / numbers, 1, most).astype(jnp.int32)

        def probe(index: Count, found: _Findings) -> _Findings:
            moves = jnp.where(index < rounds, group_moves(reach, index, rounds), first)
            return found.joined(_probe(evidence, moves, wide))

        return jax.lax.fori_loop(jnp.int32(0), rounds + 1, probe, nothing)

    return only_if(is_due, search, lambda: nothing)


def _probe(evidence: Evidence, moves: Moves, wide: Evaluation | None) -> _Findings:
    oracle, at = evidence.subproblem.oracle, evidence.at
    points = jax.vmap(oracle.domain.project)(at.point[None] + moves)
    values, sizes = values_at(oracle, evidence.subproblem.sample, points)
    values = oracle.limits.subtract(values)
    changes = _along(abs(at.jacobian), jnp.abs(moves))
    sizes += evidence.tolerances.sizes[None] + changes
    blur = epsilon(points) ** _ROUNDING_POWER * sizes + at.rounding[None]

    def exceeds_blur(excess: Values) -> PerMeasureFlag:
        return jnp.any(finite_or(excess, 0) > blur, axis=0)

    heights = at.lower - at.doubt - at.floor_bias
    planes = heights[None] + _along(at.lower_jacobian, points - at.point[None])
    of_rules = jnp.zeros_like(values)
    if wide is not None:
        of_rules = _excess_of_rules(evidence, wide, points, values)
    merits = jax.vmap(lambda each: _merit(evidence, each))(values)
    merits += blur @ with_objective(jnp.abs(evidence.certificate.multipliers))
    merits = finite_or(merits, jnp.inf)
    best = jnp.argmin(merits)
    is_met = jnp.all(jax.vmap(oracle.limits.violations)(values[:, 1:]) == 0, axis=1)
    weights = with_objective(evidence.certificate.multipliers, 0)
    is_met |= values @ weights + (blur + _UNCANCELLED * changes) @ jnp.abs(weights) < 0
    contradicted, is_faulty = map(exceeds_blur, (planes - values, of_rules))
    return _Findings(merits[best], points[best], contradicted, is_faulty, jnp.any(is_met))


def _along(jacobian: Jacobian, moves: Moves) -> Values:
    return jax.vmap(lambda move: jacobian @ move)(moves)


def _excess_of_rules(
    evidence: Evidence, wide: Evaluation, points: Points, exact: Values
) -> Values:
    """Kinks at the point can hide a faulty rule of the user's from the exact values.

    So a measure that has one must also lie above its own tangent when its bands are
    `wide`, and come down to the exact measure as they close.
    """
    oracle, sample = evidence.subproblem.oracle, evidence.subproblem.sample

    def smoothed(widths: PerSite) -> Values:
        return oracle.limits.subtract(values_at(oracle, sample, points, widths)[0])

    closed = epsilon(points) ** _ROUNDING_POWER * evidence.at.widths
    rounded, sharp = jax.lax.map(smoothed, jnp.stack([wide.widths, closed]))
    tangents = wide.value[None] + _along(wide.jacobian, points - wide.point[None])
    has_rule = [
        jnp.full(term.size, any(program.rules for program in term.programs))
        for term in oracle.functions.terms
    ]
    excess = jnp.fmax(tangents - rounded, sharp - exact)
    return jnp.where(jnp.concatenate(has_rule)[None], excess, 0)
