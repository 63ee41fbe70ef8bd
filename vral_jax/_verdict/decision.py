"""After each outer step: is the solve over, how did it end, and what is its answer?"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._duality.lagrangian import with_objective
from .._duality.tolerances import Tolerances
from .._inner.subproblem import InnerResult, Subproblem
from .._numbers import Flag, Scalar, select
from .._oracle.evaluation import Evaluation
from .._oracle.limits import PerConstraint, PerMeasure
from .._oracle.probes import Points, Values, values_at
from .._problem.projections import Vector
from .._rows.sample import Count
from .._smoothing.interpreter import PerSite
from .._status import Status
from .audit import Audit, Claim, audit
from .confidence import Sampling, assess_sample, confirmed
from .evidence import Evidence, Streak
from .infeasibility import Conflict, find_conflict
from .optimality import Optimality, assess_optimality, is_feasible, is_unbounded
from .shortfall import Patience, Shortfall, measure_shortfall

# Steps that may be refuted, each followed by narrower bands, before the solve ends.
_REFUTATIONS = 6


class Standard(NamedTuple):
    """What a step is judged against."""

    tolerances: Tolerances
    confidence: Scalar
    most_samples: int
    bottom: Scalar  # an objective below this is taken to fall without end
    is_last_step: Flag
    is_finest: Flag  # whether no tighter tolerances will follow once these are met


class Answer(eqx.Module):
    """A point with its certificate. `error` is at most 1 if it is within tolerance."""

    point: Vector
    multipliers: PerConstraint
    widths: PerSite
    samples: Count
    error: Scalar
    promise: Tolerances  # what `solved` allows
    measures: PerMeasure  # exact, and less their limits
    lower_bound: Scalar
    is_proven: Flag
    conflict: Bool[Array, " constraints"]  # those that together prove infeasibility

    @property
    def allowed(self) -> Scalar:
        """The objective's tolerance."""
        return self.promise.objective(self.measures[0])


class Verdict(eqx.Module):
    status: Status
    done: Flag
    answer: Answer  # the best so far
    gap: Scalar
    is_met: Flag  # whether this very step is within its tolerances
    sampling: Sampling
    shortfall: Shortfall
    patience: Patience
    steady_gap: Streak
    steady_conflict: Streak
    refutations: Streak
    is_refuted: Flag  # whether this step must be redone, with narrower bands
    is_jammed: Flag  # whether the next step must start afresh, further inside the domain
    was_jammed: Flag
    is_recalled: Flag  # whether it must go back to the start, and seek only feasibility
    contradicted: Bool[Array, " measures"]  # those that the audit found fault with
    restart: Vector  # where the next step starts

    @property
    def is_moved(self) -> Flag:
        return self.is_refuted | self.is_jammed | self.is_recalled


def opening_verdict(
    at: Evaluation, samples: Count, tolerances: Tolerances, invalid: Flag, empty: Flag
) -> Verdict:
    """Traced numbers escape the checks that raise, so bad ones end the solve here."""
    infinity, count = jnp.full((), jnp.inf, at.point.dtype), jnp.int32(0)
    zeros, no = jnp.zeros_like(at.exact), jnp.array(False)
    status = Status.where(invalid, Status.nonfinite, Status.out_of_budget)
    none = jnp.zeros(zeros.shape, bool)
    return Verdict(
        status=Status.where(empty, Status.infeasible, status),
        done=invalid | empty,
        answer=Answer(
            point=at.point,
            multipliers=zeros[1:],
            widths=at.widths,
            samples=samples,
            error=infinity,
            promise=tolerances,
            measures=zeros + infinity,
            lower_bound=-infinity,
            is_proven=no,
            conflict=none[1:],
        ),
        gap=infinity,
        is_met=no,
        sampling=Sampling.unknown(zeros[1:]),
        shortfall=Shortfall(jnp.zeros_like(at.widths), zeros[1:], zeros[0]),
        patience=Patience.full(zeros),
        steady_gap=count,
        steady_conflict=count,
        refutations=count,
        is_refuted=no,
        is_jammed=no,
        was_jammed=no,
        is_recalled=no,
        contradicted=none,
        restart=at.point,
    )


def judge(
    before: Verdict, subproblem: Subproblem, result: InnerResult, standard: Standard
) -> Verdict:
    evidence, optimality = _weigh(before, subproblem, result, standard)
    at, sampling = evidence.at, evidence.sampling
    conflict = find_conflict(evidence, before.steady_conflict)
    shortfall = measure_shortfall(evidence, conflict)
    patience = before.patience.after(evidence, optimality.error, shortfall)
    is_out_of_draws = ~sampling.is_enough & (sampling.count == standard.most_samples)
    is_out_of_draws &= (optimality.error <= 1) & ~evidence.is_early

    is_claimed = optimality.is_met | conflict.is_found
    is_ending = patience.is_spent | is_out_of_draws | standard.is_last_step
    is_due = (is_claimed | is_ending) & at.is_finite & subproblem.is_wanted
    found = audit(_claim(evidence, optimality, conflict.is_found), is_due)
    is_refuted = is_claimed & ~found.is_sound | at.is_spoilt
    refutations = before.refutations + is_refuted.astype(jnp.int32)
    is_stuck = jnp.isfinite(result.remaining) | ~result.converged
    is_jammed = patience.is_spent | patience.is_tried & is_stuck & (conflict.steady == 0)
    is_jammed &= ~before.was_jammed & subproblem.oracle.functions.traits.has_edge
    is_stalled = jnp.where(is_refuted, refutations >= _REFUTATIONS, patience.is_spent)
    is_stalled = is_stalled & ~is_jammed | found.is_hopeless
    is_undefined = ~at.is_finite & (is_stalled | ~at.is_spoilt)

    is_solved, is_infeasible = (
        claim & found.is_sound for claim in (optimality.is_met, conflict.is_found)
    )
    is_endless = is_unbounded(evidence, standard.bottom)
    is_news = is_claimed | is_endless | ~found.is_sound
    # A verdict stands even if the steps that were to sharpen it fail.
    was_infeasible = (before.status == Status.infeasible) & ~is_news
    was_solved = (before.status == Status.solved) & ~is_solved
    # So far out, rounding hides a conflict. So the limits are tried again near the start.
    was_endless = before.status == Status.unbounded
    status = _first_that_holds(
        (was_endless & ~is_infeasible, Status.unbounded),
        (was_infeasible, Status.infeasible),
        (is_undefined, Status.nonfinite),
        (is_solved, Status.solved),
        (is_infeasible, Status.infeasible),
        (is_endless, Status.unbounded),
        (is_stalled, Status.stalled),
    )
    is_recalled = (status == Status.unbounded) & ~was_endless & (at.exact.size > 1)
    is_open = (status == Status.out_of_budget) | is_infeasible & ~conflict.is_pinned
    is_over = jnp.where(is_solved, standard.is_finest, ~is_open | is_stalled)
    is_tried = is_feasible(evidence) | is_infeasible | is_stalled | is_undefined
    is_over = jnp.where(was_endless, is_tried, is_over & ~is_recalled)
    # What is promised stays the same while the answer is sharpened.
    is_promised = before.status == Status.solved
    promise = select(is_promised, before.answer.promise, standard.tolerances)
    answer = _answer(evidence, optimality, conflict, found, promise)
    keeps_old = was_infeasible | was_solved | was_endless & ~is_infeasible
    keeps_old |= (before.answer.error < answer.error) & ~is_news
    is_fresh = is_refuted | is_jammed | is_solved | is_recalled
    # Narrower bands mend a function that smoothing has bent or spoilt.
    narrower = jax.tree.map(jnp.zeros_like, shortfall)._replace(
        smoothing=jnp.ones_like(at.widths)
    )
    return Verdict(
        status=Status.where(was_solved, Status.solved, status),
        done=is_over | is_out_of_draws,
        answer=select(keeps_old, before.answer, answer),
        gap=jnp.maximum(found.gap, 0) + sampling.gap,
        is_met=is_solved,
        sampling=sampling,
        shortfall=select(is_refuted, narrower, shortfall),
        patience=select(is_fresh, Patience.full(at.exact), patience),
        steady_gap=optimality.steady,
        steady_conflict=conflict.steady,
        refutations=refutations,
        is_refuted=is_refuted,
        is_jammed=is_jammed,
        was_jammed=before.was_jammed | is_jammed,
        is_recalled=is_recalled,
        contradicted=found.contradicted,
        restart=jnp.where(is_refuted, found.best, at.point),
    )


def _weigh(
    before: Verdict, subproblem: Subproblem, result: InnerResult, standard: Standard
) -> tuple[Evidence, Optimality]:
    """With a sampler, an answer to the sample must also hold on fresh draws."""
    oracle, tolerances, confidence = subproblem.oracle, *standard[:2]
    sampling = assess_sample(
        before.sampling, subproblem, result, tolerances, confidence, standard.most_samples
    )
    evidence = Evidence(subproblem, result, tolerances.in_sample(oracle), sampling)
    optimality = assess_optimality(evidence, before.steady_gap)
    is_candidate = optimality.is_met & subproblem.is_wanted
    sampling = confirmed(
        sampling,
        oracle,
        result.last,
        tolerances,
        confidence,
        standard.most_samples,
        is_candidate,
    )
    is_met = is_candidate & sampling.is_enough
    return evidence._replace(sampling=sampling), optimality._replace(is_met=is_met)


def _claim(evidence: Evidence, optimality: Optimality, is_conflict: Flag) -> Claim:
    at, subproblem, certificate = evidence.at, evidence.subproblem, evidence.certificate
    oracle, multipliers = subproblem.oracle, certificate.multipliers

    def values(points: Points, widths: PerSite | None) -> tuple[Values, Values]:
        found, sizes = values_at(oracle, subproblem.sample, points, widths)
        return oracle.limits.subtract(found), sizes

    def tangent(widths: PerSite) -> tuple:
        wide = subproblem.evaluate(at.point, widths, multipliers)
        return wide.value, wide.jacobian

    residuals = certificate.conflict.free_slope, certificate.bound.free_slope
    return Claim(
        oracle=oracle,
        values_at=values,
        tangent_at=tangent,
        rows=evidence.sampling.count,
        point=at.point,
        exact=at.exact,
        heights=at.lower - at.doubt - at.floor_bias,
        jacobian=at.lower_jacobian,
        widths=at.widths,
        arguments=subproblem.scales.kink,
        penalty=dataclasses.replace(subproblem.penalty, multipliers=multipliers),
        sizes=evidence.tolerances.sizes,
        rounding=at.rounding,
        reach=subproblem.reach(at.point),
        is_conflict=is_conflict,
        is_smoothed=subproblem.floor is not None,
        objective=at.exact[0] - with_objective(multipliers) @ at.floor_bias,
        gap=optimality.gap,
        is_proven=optimality.is_proven,
        allowed=evidence.allowed,
        height=certificate.conflict.height,
        residual=jnp.where(is_conflict, *residuals),
    )


def _first_that_holds(*cases: tuple[Flag, Status]) -> Status:
    status = Status.out_of_budget
    for holds, case in reversed(cases):
        status = Status.where(holds, case, status)
    return status


def _answer(
    evidence: Evidence,
    optimality: Optimality,
    conflict: Conflict,
    found: Audit,
    promise: Tolerances,
) -> Answer:
    at, sampling, subproblem = evidence.at, evidence.sampling, evidence.subproblem
    multipliers, is_exact = (
        evidence.certificate.multipliers,
        subproblem.oracle.reader.is_exact,
    )
    bound = at.exact[0] - found.gap
    bound -= sampling.gap + with_objective(multipliers) @ at.floor_bias
    error = jnp.maximum(optimality.error, sampling.error)
    is_proven = optimality.is_proven & sampling.is_enough & is_exact
    return Answer(
        point=at.point,
        multipliers=multipliers,
        widths=at.widths,
        samples=sampling.count,
        error=jnp.where(found.is_sound & ~evidence.is_early, error, jnp.inf),
        promise=promise,
        measures=at.exact,
        lower_bound=jnp.where(sampling.is_representative, bound, -jnp.inf),
        is_proven=is_proven & found.was_held & found.is_sound,
        conflict=conflict.is_found & found.is_sound & conflict.members,
    )
