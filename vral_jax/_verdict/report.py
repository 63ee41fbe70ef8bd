"""Turn a verdict into a `Solution`, in the user's names and units."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._duality.certificate import UNDERSHOOT_MARGIN
from .._duality.lagrangian import with_objective
from .._duality.tolerances import Tolerances
from .._loop.solver import Work
from .._numbers import FLOAT, Flag, Scalar, epsilon, finite_or, select
from .._oracle.exact import Moments, moments, with_best_thresholds
from .._oracle.functions import Placed
from .._oracle.limits import Limits, PerConstraint, PerMeasure
from .._oracle.oracle import Oracle
from .._problem.projections import Vector
from .._rows.sample import Sample
from .._solution import History, Restart, Solution
from .._status import Status
from .._summary import Diagnosis, Places
from .confidence import constraint_bounds, on_fresh_draws, unseen_chance
from .convexity import bends_down
from .decision import Answer, Verdict
from .evidence import ROUNDING_FLOOR

# Draws on which convexity is checked.
_PROBED_DRAWS = 2**14
# Exact zeros may cost this share of the tolerance.
_AS_GOOD = 1e-2
# They are sought within so many bands of their kinks, from the sparsest guess down.
_BANDS = (1000.0, 30.0, 1.0, 0.0)

Rival = Callable[[Scalar], Vector]


class Candidate(NamedTuple):
    """A point that might be returned in place of a solved answer's own."""

    point: Vector
    multipliers: PerConstraint
    measures: PerMeasure  # exact, and less their limits

    def beats(
        self, other: "Candidate", answer: Answer, limits: Limits, margin: PerMeasure
    ) -> Flag:
        """Whether it keeps the `answer`'s promise, and is no worse by a `margin`."""
        prices = jnp.maximum(jnp.abs(self.multipliers), jnp.abs(answer.multipliers))
        prices *= UNDERSHOOT_MARGIN
        ours, theirs = (prices @ limits.violations(c.measures[1:]) for c in (self, other))
        rise = self.measures[0] + ours - other.measures[0] - theirs
        objective, violations = self.measures[0], limits.violations(self.measures[1:])
        gap = jnp.maximum(objective - answer.lower_bound, ours)
        is_within = answer.promise.error(objective, gap, violations) <= 1
        return is_within & (rise <= with_objective(prices) @ margin)


def make_solution(
    oracle: Oracle,
    verdict: Verdict,
    work: Work,
    history: History | None,
    restart: Restart,
    *,
    best: Candidate,
    rival: Rival | None,
    proven: Scalar | None,
    start: Vector,
    scales: PerMeasure,
    is_defined: Bool[Array, " measures"],
    rtol: Scalar,
    confidence: Scalar,
    smoothing: Scalar | None,
    has_bad_setting: Flag,
) -> Solution:
    """The `best` point is returned, unless a `rival` with exact zeros is as good.

    `proven` is a lower bound that was found after the verdict.
    """
    answer, point, readings = (
        verdict.answer,
        oracle.rounded(best.point),
        jnp.ones((), FLOAT),
    )
    answer = dataclasses.replace(
        answer, promise=_allowing_rounding(oracle, answer, rtol, scales[0])
    )
    is_solved = verdict.status == Status.solved
    sample = oracle.reader.choose(oracle.reader.source.size or answer.samples)
    if oracle.reader.is_exact:
        point, at, readings = _measured(oracle, sample, answer, is_solved, best, rival)
    else:
        at = on_fresh_draws(oracle, point, sample.count, ~is_solved)
        at = select(is_solved, verdict.sampling.fresh, at)
    measures, has_nan = at.mean, at.has_nan
    # With a sampler the gap is that of the solved sample, free of the fresh one's noise.
    objective = measures[0] if oracle.reader.is_exact else answer.measures[0]
    is_off_kinks = readings == len(_BANDS)
    readings *= 2 if oracle.size > oracle.layout.size else 1
    rows_read = work.rows_read + readings * sample.count.astype(FLOAT)
    samples = jnp.maximum(work.samples, sample.count)
    probed = sample.count if oracle.reader.is_exact else jnp.int32(_PROBED_DRAWS)
    bent = bends_down(oracle, probed, point, start, restart.reach, scales)
    # Of the verdicts, only these two rest on values alone.
    is_seen = (verdict.status == Status.unbounded) | (verdict.status == Status.nonfinite)
    lower_bound, is_proven = answer.lower_bound, answer.is_proven
    if proven is not None:
        least = jnp.where(is_proven, lower_bound, objective - answer.allowed)
        lower_bound = jnp.where(proven > least, proven, lower_bound)
        is_proven |= proven > least
    lower_bound = _rounded_down(
        oracle, jnp.where(jnp.any(bent), -jnp.inf, lower_bound), answer, is_solved
    )
    gap, bounds = (
        jnp.maximum(objective - lower_bound, 0),
        constraint_bounds(oracle, at, confidence),
    )

    # `solved` must hold for the very numbers that are returned. With a chosen smoothing it
    # describes another problem than theirs.
    error = answer.promise.error(objective, gap, bounds)
    error = jnp.where(
        jnp.abs(objective) <= float(jnp.finfo(oracle.result_dtype).max), error, jnp.inf
    )
    is_denied = is_solved & ~(error <= 1) & (smoothing is None)
    status = Status.where(
        is_denied | jnp.any(bent) & ~is_seen, Status.stalled, verdict.status
    )
    draws = verdict.sampling.checked.astype(FLOAT)
    return Solution(
        x=oracle.layout.unflatten(point),
        objective=measures[0],
        constraints=oracle.limits.by_name(measures[1:]),
        multipliers=oracle.limits.by_name(best.multipliers),
        objective_error=at.error[0],
        constraint_errors=oracle.limits.by_name(at.error[1:]),
        constraint_bounds=oracle.limits.by_name(bounds),
        gap=gap,
        lower_bound=lower_bound,
        gap_is_proven=is_proven & ~has_nan & ~jnp.any(bent),
        status=Status.where(has_nan, Status.nonfinite, status),
        history=history,
        num_steps=work.steps,
        num_samples=samples,
        num_passes=rows_read / samples.astype(FLOAT),
        _restart=restart,
        _diagnosis=diagnosis_of(
            oracle,
            conflict=answer.conflict,
            bent=bent,
            undefined=~is_defined,
            contradicted=verdict.contradicted,
            rtol=rtol,
            smoothing=smoothing,
            error=jnp.where(is_denied, error, answer.error),
            has_nan=has_nan,
            has_bad_setting=has_bad_setting,
            is_off_kinks=is_off_kinks,
            is_lost_in_rounding=is_denied & ~jnp.any(bent) if oracle.is_rounded else None,
            unseen_chance=None
            if oracle.reader.is_exact
            else unseen_chance(draws, confidence),
        ),
    )


def diagnosis_of(
    oracle: Oracle,
    *,
    conflict: Bool[Array, " constraints"],
    bent: Bool[Array, " measures"],
    undefined: Bool[Array, " measures"],
    contradicted: Bool[Array, " measures"],
    **others: Any,
) -> Diagnosis:
    return Diagnosis(
        conflict=oracle.limits.by_name(conflict),
        limits=oracle.limits.by_name(oracle.limits.value[1:]),
        is_empty=oracle.domain.is_empty(),
        is_fixed_length=jnp.array(False),
        is_in_sample=jnp.array((oracle.reader.source.size or 0) > 1),
        not_convex=_by_label(oracle, lambda p: jnp.any(bent[p.measures])),
        undefined=_by_label(oracle, lambda p: jnp.any(undefined[p.measures])),
        unseen_kinks={
            f"{name} in {term.label}": jnp.array(True)
            for term in oracle.functions.terms
            for program in term.programs
            for name in program.unknown
        },
        contradicted=_by_label(oracle, lambda p: jnp.any(contradicted[p.measures])),
        suspects=_suspects(oracle, contradicted),
        invalid_given=oracle.survey.invalid if oracle.survey else {},
        empty_given=oracle.survey.empty if oracle.survey else {},
        **others,
    )


def _allowing_rounding(
    oracle: Oracle, answer: Answer, rtol: Scalar, scale: Scalar
) -> Tolerances:
    """The whole tolerance. An objective that counts as 0 may rise as x is rounded."""
    promise = answer.promise
    if oracle.is_rounded:
        promise = promise.times(rtol / promise.rtol)
    # Terms that cancel exactly do not show in the sizes, but they do in the scale.
    noise = jnp.minimum(ROUNDING_FLOOR * epsilon(scale) * scale, promise.rtol)
    floor = jnp.maximum(promise.objective_floor, noise)
    if oracle.is_rounded:
        blur = oracle.rounding(jnp.maximum(promise.sizes[0], scale))
        is_zero = jnp.abs(answer.measures[0]) <= floor
        floor += jnp.where(is_zero, jnp.minimum(blur, promise.rtol * scale), 0)
    return dataclasses.replace(promise, objective_floor=floor)


def _rounded_down(oracle: Oracle, bound: Scalar, answer: Answer, is_solved: Flag) -> Scalar:
    """A lower bound that stays one in the caller's precision.

    Limits that only their rounding makes infeasible fail with vast multipliers, which
    would prove any bound.
    """
    if not oracle.is_rounded:
        return bound
    priced = jnp.abs(answer.multipliers) @ finite_or(answer.promise.sizes[1:], 0)
    return bound - oracle.rounding(
        finite_or(jnp.abs(bound), 0) + jnp.where(is_solved, 0, priced)
    )


def _measured(
    oracle: Oracle,
    sample: Sample,
    answer: Answer,
    is_solved: Flag,
    best: Candidate,
    rival: Rival | None,
) -> tuple[Vector, Moments, Scalar]:
    """The point to return, its measures, and how many points were measured."""

    def measure(point: Vector) -> Moments:
        point = with_best_thresholds(oracle, sample, oracle.rounded(point))
        return moments(oracle, sample, point)[0].without_noise()

    one = jnp.ones((), FLOAT)
    if rival is None:
        return oracle.rounded(best.point), measure(best.point), one
    none = jnp.zeros_like(best.measures)
    margin = _AS_GOOD * none.at[0].set(answer.allowed)
    if oracle.is_rounded:
        margin += oracle.rounding(answer.promise.sizes)
    bands = jnp.where(is_solved, jnp.array(_BANDS, one.dtype), 0)

    def is_refused(state: tuple) -> Flag:
        point, at, count = state
        tried = Candidate(point, best.multipliers, at.mean)
        is_kept = tried.beats(best, answer, oracle.limits, margin)
        return (count == 0) | ~is_kept & (count < len(bands)) & jnp.any(point != best.point)

    def try_next(state: tuple) -> tuple:
        point = rival(bands[state[2]])
        return point, measure(point), state[2] + 1

    start = best.point, Moments.blank(none), jnp.int32(0)
    point, at, count = jax.lax.while_loop(is_refused, try_next, start)
    return oracle.rounded(point), at, count.astype(one.dtype)


def with_places(solution: Solution, oracle: Oracle) -> Solution:
    """Note the lines of source, which a compiled program shares with others."""
    by_function = {
        term.label: list(
            dict.fromkeys(str(s.origin) for p in term.programs for s in p.rough)
        )
        for term in oracle.functions.terms
    }
    diagnosis = solution._diagnosis._replace(places=Places(by_function))
    return dataclasses.replace(solution, _diagnosis=diagnosis)


def _suspects(oracle: Oracle, contradicted: Bool[Array, " measures"]) -> dict[str, Flag]:
    """The user's own rules, flagged if they lie in a measure that the audit faulted."""
    suspects = {}
    for placed in oracle.functions.placed():
        for rule in (rule for program in placed.term.programs for rule in program.rules):
            is_faulted = jnp.any(contradicted[placed.measures])
            suspects[rule] = suspects.get(rule, False) | is_faulted
    return suspects


def _by_label(oracle: Oracle, holds: Callable[[Placed], Flag]) -> dict[str, Flag]:
    return {p.term.label: holds(p) for p in oracle.functions.placed()}
