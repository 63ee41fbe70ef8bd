"""After each outer step: is the solve over, how did it end, and what is its answer?"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._duality.certificate import UNDERSHOOT_MARGIN, Bound, Certificate, Tolerances
from .._duality.lagrangian import PerConstraint, with_objective
from .._inner.subproblem import InnerResult, Subproblem
from .._numbers import Flag, Scalar, epsilon, ratio, select
from .._oracle.oracle import PerMeasure
from .._outer.adaptive.schedule import Progress
from .._problem.projections import Vector
from .._rows.samples import Count
from .._status import Status
from .audit import Claim, audit
from .confidence import Sampling, assess_sample, confirmed

# Outer steps without progress after which the solve has stalled. A step after which
# the schedule has nothing left to tighten counts several times.
_PATIENCE = 24
_SETTLED_WEIGHT = 4
# Errors that keep less than this share from one step to the next are falling.
_FALLING = 2 / 3
# Verdicts that the audit may refute, each followed by narrower bands, before it ends.
_REFUTATIONS = 6
# An estimated gap may be too small by this share of the tolerance.
_ESTIMATE_SLACK = 0.1
# Steps in a row for which evidence short of a proof must hold.
_STEADY_GAP = 2
_STEADY_CONFLICT = 3
# An infeasible solve goes on until its least violation is known to this share. A
# constraint with less than this share of the proof is not named as part of it.
_CONFLICT_ACCURACY = 1e-3
# Smoothing errors below this many rounding errors are not worth reducing.
_ROUNDING_FLOOR = 10.0

Streak = Int[Array, ""]


class Answer(eqx.Module):
    """A point with its certificate. `error` is at most 1 if it is within tolerance."""

    point: Vector
    multipliers: PerConstraint
    samples: Count
    error: Scalar
    ceilings: PerMeasure  # on the measures less their limits, if it is within tolerance
    objective: Scalar
    lower_bound: Scalar
    is_proven: Flag
    conflict: Bool[Array, " constraints"]  # those that together prove infeasibility


class Verdict(eqx.Module):
    status: Status
    done: Flag
    answer: Answer  # the best so far
    gap: Scalar
    sampling: Sampling
    constraint_error: PerConstraint
    to_tighten: Scalar  # the errors of smoothing and of the constraints
    error_to_beat: Scalar
    idle: Streak
    steady_gap: Streak
    steady_conflict: Streak
    refutations: Streak
    is_refuted: Flag  # whether the audit refuted this step's verdict
    contradicted: Bool[Array, " measures"]
    restart: Vector  # where the next step starts


class _Optimality(NamedTuple):
    solved: Flag
    is_proven: Flag
    gap: Scalar
    error: Scalar
    steady: Streak


class _Conflict(NamedTuple):
    is_found: Flag
    is_pinned: Flag  # whether the least violation is known
    members: Bool[Array, " constraints"]
    allowance: Scalar  # the smoothing error that the proof can bear
    steady: Streak


def opening_verdict(
    point: Vector,
    multipliers: PerConstraint,
    samples: Count,
    invalid: Flag,
    empty: Flag,
) -> Verdict:
    """Traced numbers escape the checks that raise, so bad ones end the solve here."""
    infinity, count = jnp.full((), jnp.inf, point.dtype), jnp.int32(0)
    status = Status.where(invalid, Status.nonfinite, Status.out_of_budget)
    none = jnp.zeros(multipliers.shape, bool)
    return Verdict(
        status=Status.where(empty, Status.infeasible, status),
        done=invalid | empty,
        answer=Answer(
            point,
            multipliers,
            samples,
            infinity,
            with_objective(multipliers),
            infinity,
            -infinity,
            jnp.array(False),
            none,
        ),
        gap=infinity,
        sampling=Sampling.unknown(multipliers),
        constraint_error=jnp.zeros_like(multipliers),
        to_tighten=infinity,
        error_to_beat=infinity,
        idle=count,
        steady_gap=count,
        steady_conflict=count,
        refutations=count,
        is_refuted=jnp.array(False),
        contradicted=jnp.zeros(multipliers.size + 1, bool),
        restart=point,
    )


def judge(
    before: Verdict,
    subproblem: Subproblem,
    result: InnerResult,
    tolerances: Tolerances,
    confidence: Scalar,
    most_samples: int,
    bottom: Scalar,
    is_last: Flag,
) -> tuple[Verdict, Progress, Certificate]:
    oracle, at, count = subproblem.oracle, result.last, subproblem.sample.count
    certificate = Certificate.of(oracle, at, result.multipliers, subproblem.reach(at.point))
    sampling = assess_sample(
        before.sampling,
        subproblem,
        result,
        certificate,
        tolerances,
        confidence,
        most_samples,
    )
    whole, tolerances = tolerances, tolerances.in_sample(oracle)
    optimality = _optimality(before, subproblem, result, certificate, tolerances, sampling)
    is_early = jnp.any(subproblem.too_wide)
    is_candidate = optimality.solved & ~is_early & subproblem.is_wanted
    sampling = confirmed(sampling, oracle, at.point, whole, confidence, is_candidate)
    optimality = optimality._replace(solved=is_candidate & sampling.is_enough)
    conflict = _conflict(before, subproblem, result, sampling)

    slack = tolerances.constraints + at.rounding[1:] + sampling.margins
    unbounded = sampling.is_representative & (at.exact[0] < bottom)
    unbounded &= jnp.isinf(certificate.bound.drop) & jnp.all(certificate.violation <= slack)
    advancing = ~sampling.is_enough | is_early | (optimality.error < before.error_to_beat)
    ran_away = subproblem.has_run_away(at)
    advancing |= ran_away
    smoothing_error = _smoothing_error(result, certificate, tolerances, conflict)
    if subproblem.floor is not None:
        smoothing_error = subproblem.too_wide.astype(oracle.dtype)
    excess, cost = _residuals(subproblem, result, certificate, tolerances)
    constraint_error = jnp.maximum(excess, UNDERSHOOT_MARGIN * cost)
    to_tighten = jnp.sum(smoothing_error) + jnp.max(constraint_error, initial=0)
    # The gap may show no progress until the last step, while its parts fall steadily.
    is_falling = to_tighten < _FALLING * before.to_tighten
    is_stuck = (to_tighten <= 1) | ~result.converged
    idle = before.idle + jnp.where(is_stuck, _SETTLED_WEIGHT, jnp.where(is_falling, 0, 1))
    idle = jnp.where(advancing, 0, idle).astype(before.idle.dtype)
    stalled = idle >= _PATIENCE
    exhausted = ~sampling.is_enough & (count == most_samples) & (optimality.error <= 1)
    exhausted &= ~is_early

    is_claimed = optimality.solved | conflict.is_found
    is_due = (is_claimed | stalled | exhausted | is_last) & at.is_finite
    claim = Claim(
        at,
        with_objective(result.multipliers, jnp.where(conflict.is_found, 0, 1)),
        certificate.bound.free_slope,
        dataclasses.replace(subproblem.penalty, multipliers=result.multipliers),
        tolerances,
    )
    findings = audit(subproblem, claim, is_due & subproblem.is_wanted)
    floor_bias = with_objective(result.multipliers) @ at.floor_bias
    excused = jnp.where(optimality.is_proven, 0, _ESTIMATE_SLACK)
    gap = jnp.maximum(optimality.gap, excused * tolerances.objective(at.exact[0]))
    is_beaten = findings.least < certificate.objective - floor_bias - gap
    is_met = findings.is_feasible & (subproblem.floor is None)
    is_faulty = jnp.any(findings.contradicted) | jnp.where(
        conflict.is_found, is_met, is_beaten
    )
    is_refuted = is_claimed & is_faulty
    refutations = before.refutations + is_refuted.astype(jnp.int32)
    stalled = jnp.where(is_refuted, refutations >= _REFUTATIONS, stalled)
    optimality = optimality._replace(
        solved=optimality.solved & ~is_faulty,
        is_proven=optimality.is_proven & ~is_faulty & (not oracle.has_unknown),
        gap=jnp.where(
            is_faulty,
            jnp.inf,
            jnp.maximum(
                optimality.gap, certificate.objective - floor_bias - findings.least
            ),
        ),
        error=jnp.where(is_faulty, jnp.inf, optimality.error),
    )
    conflict = conflict._replace(is_found=conflict.is_found & ~is_faulty)
    idle = jnp.where(is_refuted, 0, idle)
    smoothing_error += is_refuted.astype(oracle.dtype)
    is_better = findings.least < at.exact[0] + claim.penalty.value(at.exact[1:])

    status = Status.where(stalled, Status.stalled, Status.out_of_budget)
    status = Status.where(unbounded, Status.unbounded, status)
    status = Status.where(conflict.is_found, Status.infeasible, status)
    status = Status.where(optimality.solved, Status.solved, status)
    decided = optimality.solved | unbounded
    # A proof stands even if the steps that were to sharpen it fail.
    was_infeasible = (before.status == Status.infeasible) & ~(
        decided | conflict.is_found | is_faulty
    )
    gap = jnp.maximum(optimality.gap, 0) + sampling.gap
    lower_bound = certificate.objective - optimality.gap - sampling.gap
    lower_bound -= floor_bias
    ceilings = at.rounding + jnp.append(
        at.exact[0] + tolerances.objective(at.exact[0]) - optimality.gap,
        tolerances.constraints,
    )
    answer = Answer(
        point=at.point,
        multipliers=result.multipliers,
        samples=count,
        error=jnp.where(is_early, jnp.inf, jnp.maximum(optimality.error, sampling.error)),
        ceilings=jnp.where(subproblem.floor is None and oracle.is_exact, ceilings, jnp.inf),
        objective=certificate.objective,
        lower_bound=jnp.where(sampling.is_representative, lower_bound, -jnp.inf),
        is_proven=optimality.is_proven & sampling.is_enough & oracle.is_exact,
        conflict=conflict.is_found & conflict.members,
    )
    keeps_old = (before.answer.error < answer.error) & ~(
        decided | conflict.is_found | is_faulty
    )
    status = Status.where(at.is_finite, status, Status.nonfinite)
    must_narrow = (conflict.steady > 0) | (subproblem.floor is not None) | is_refuted
    progress = Progress(
        needs_samples=~sampling.is_enough & (count < most_samples) & ~conflict.is_found,
        sampling_error=sampling.error,
        converged=result.converged | is_refuted,
        ran_away=ran_away,
        smoothing_error=smoothing_error,
        multiplier_growth=ratio(result.multipliers, subproblem.penalty.multipliers),
        multiplier_error=jnp.where(must_narrow, 0, jnp.sum(cost)),
        constraint_error=constraint_error,
        previous_constraint_error=before.constraint_error,
    )
    verdict = Verdict(
        status=Status.where(was_infeasible, Status.infeasible, status),
        done=decided
        | was_infeasible
        | conflict.is_found & conflict.is_pinned
        | stalled
        | exhausted
        | ~at.is_finite,
        answer=select(keeps_old | was_infeasible, before.answer, answer),
        gap=gap,
        sampling=sampling,
        constraint_error=progress.constraint_error,
        to_tighten=to_tighten,
        error_to_beat=jnp.where(
            advancing & sampling.is_enough | is_refuted,
            optimality.error / 2,
            before.error_to_beat,
        ),
        idle=idle,
        steady_gap=optimality.steady,
        steady_conflict=conflict.steady,
        refutations=refutations,
        is_refuted=is_refuted,
        contradicted=findings.contradicted,
        restart=jnp.where(is_refuted & is_better, findings.best, at.point),
    )
    return verdict, progress, certificate


def _optimality(
    before: Verdict,
    subproblem: Subproblem,
    result: InnerResult,
    certificate: Certificate,
    tolerances: Tolerances,
    sampling: Sampling,
) -> _Optimality:
    """Solved by proof if the bound closes, and otherwise by an estimate."""

    def closes(gap: Scalar) -> Flag:
        return sampling.is_enough & (certificate.error(gap, tolerances) <= 1)

    remaining = result.remaining
    if subproblem.oracle.has_unknown:
        # Newton's model cannot see past a kink that is not smoothed, but a plane can.
        remaining = jnp.maximum(remaining, certificate.bound.near_drop)
    bound, estimate = certificate.proven_gap, certificate.estimated_gap(remaining)
    steady = _streak(closes(estimate), before.steady_gap)
    solved = closes(bound) | closes(certificate.estimated_gap()) | (steady >= _STEADY_GAP)
    is_proven = closes(bound) | (bound <= estimate) & jnp.isfinite(bound)
    gap = jnp.where(is_proven, bound, estimate)
    return _Optimality(solved, is_proven, gap, certificate.error(gap, tolerances), steady)


def _conflict(
    before: Verdict, subproblem: Subproblem, result: InnerResult, sampling: Sampling
) -> _Conflict:
    """Infeasible if the constraints alone, weighted by their multipliers, stay above 0."""
    at, weights = result.last, jnp.abs(result.multipliers)
    reach = subproblem.reach(at.point)
    bound = Bound.of(subproblem.oracle, at, with_objective(result.multipliers, 0), reach)
    blur = _ROUNDING_FLOOR * epsilon(reach) * subproblem.scales.measure[1:]
    height = bound.height - weights @ (sampling.margins + blur)
    # In an unbounded domain, look as far as the precision of the slope allows.
    drop = jnp.minimum(bound.drop, bound.near_drop / epsilon(height) ** 0.4)
    holds = sampling.is_representative & (height > drop)
    steady = _streak(holds, before.steady_conflict)
    cost = result.multipliers @ at.exact[1:]
    shares = weights * subproblem.scales.measure[1:]
    return _Conflict(
        is_found=holds & ((height > bound.drop) | (steady >= _STEADY_CONFLICT)),
        is_pinned=cost - (bound.height - drop) <= _CONFLICT_ACCURACY * cost,
        members=shares > _CONFLICT_ACCURACY * jnp.max(shares, initial=0),
        allowance=jnp.where(holds, _CONFLICT_ACCURACY * cost, 0),
        steady=steady,
    )


def _smoothing_error(
    result: InnerResult,
    certificate: Certificate,
    tolerances: Tolerances,
    conflict: _Conflict,
) -> Array:
    rounding = with_objective(jnp.abs(result.multipliers)) @ result.last.rounding
    allowed = jnp.maximum(tolerances.objective(certificate.objective), conflict.allowance)
    allowed = jnp.maximum(allowed, _ROUNDING_FLOOR * rounding)
    # A band is also too wide if it alone can explain a violation.
    bias = jnp.abs(result.last.width_slope[1:])
    violation = jnp.maximum(certificate.violation - result.last.rounding[1:], 0)
    explained = jnp.where(violation <= jnp.sum(bias, axis=1), violation, 0)
    blame = ratio(explained / tolerances.constraints, jnp.sum(bias, axis=1))
    blame = jnp.max(blame[:, None] * bias, axis=0, initial=0)
    return jnp.maximum(certificate.smoothing_error / allowed, blame)


def _residuals(
    subproblem: Subproblem,
    result: InnerResult,
    certificate: Certificate,
    tolerances: Tolerances,
) -> tuple[PerConstraint, PerConstraint]:
    """Each against its own tolerance and, at its price, against the objective's."""
    at, penalty = result.last, subproblem.penalty
    # Smoothing can make a feasible problem infeasible, which no penalty would mend.
    residual = penalty.residual(at.value[1:])
    bias = jnp.where(residual > 0, jnp.sum(jnp.abs(at.width_slope[1:]), axis=1), 0)
    residual = jnp.maximum(jnp.abs(residual) - bias - at.rounding[1:], 0)
    price = jnp.maximum(jnp.abs(result.multipliers), jnp.abs(penalty.multipliers))
    cost = price * residual / tolerances.objective(certificate.objective)
    return residual / tolerances.constraints, cost


def _streak(holds: Flag, before: Streak) -> Streak:
    return jnp.where(holds, before + 1, 0)
