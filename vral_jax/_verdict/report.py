"""Turn a verdict into a `Solution`, in the user's names and units."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._loop.solver import Work
from .._numbers import Flag, Scalar, select
from .._oracle.exact import moments, with_best_thresholds
from .._oracle.functions import Placed
from .._oracle.limits import PerMeasure
from .._oracle.oracle import Oracle
from .._problem.projections import Vector
from .._solution import History, Restart, Solution
from .._status import Status
from .._summary import Diagnosis, Places
from .confidence import constraint_bounds, on_fresh_draws
from .convexity import bends_down
from .decision import Verdict

# Draws on which convexity is checked.
_PROBED_DRAWS = 2**14


def make_solution(
    oracle: Oracle,
    verdict: Verdict,
    work: Work,
    history: History | None,
    restart: Restart,
    *,
    start: Vector,
    scales: PerMeasure,
    is_defined: Bool[Array, " measures"],
    rtol: Scalar,
    confidence: Scalar,
    smoothing: Scalar | None,
    has_bad_setting: Flag,
) -> Solution:
    answer = verdict.answer
    point, sample = (
        restart.point,
        oracle.reader.choose(oracle.reader.source.size or answer.samples),
    )
    if oracle.reader.is_exact:
        at = moments(oracle, sample, with_best_thresholds(oracle, sample, point))[0]
        at = at.without_noise()
    else:
        is_known = verdict.status == Status.solved
        at = on_fresh_draws(oracle, point, sample.count, ~is_known)
        at = select(is_known, verdict.sampling.fresh, at)
    measures, has_nan = at.mean, at.has_nan
    # With a sampler the gap is that of the solved sample, free of the fresh one's noise.
    objective = measures[0] if oracle.reader.is_exact else answer.objective
    readings = 2 if oracle.size > oracle.layout.size else 1
    rows_read = work.rows_read + readings * sample.count.astype(oracle.dtype)
    samples = jnp.maximum(work.samples, sample.count)
    # `solved` must hold for the very numbers that are returned.
    refuted = (verdict.status == Status.solved) & ~jnp.all(measures <= answer.ceilings)
    probed = sample.count if oracle.reader.is_exact else jnp.int32(_PROBED_DRAWS)
    bent = bends_down(oracle, probed, point, start, restart.reach, scales)
    # Of the verdicts, only these two rest on values alone.
    is_seen = (verdict.status == Status.unbounded) | (verdict.status == Status.nonfinite)
    status = Status.where(
        refuted | jnp.any(bent) & ~is_seen, Status.stalled, verdict.status
    )
    lower_bound = jnp.where(jnp.any(bent), -jnp.inf, answer.lower_bound)
    return Solution(
        x=oracle.layout.unflatten(point),
        objective=measures[0],
        constraints=oracle.limits.by_name(measures[1:]),
        multipliers=oracle.limits.by_name(answer.multipliers),
        objective_error=at.error[0],
        constraint_errors=oracle.limits.by_name(at.error[1:]),
        constraint_bounds=oracle.limits.by_name(constraint_bounds(oracle, at, confidence)),
        gap=jnp.maximum(objective - lower_bound, 0),
        lower_bound=lower_bound,
        gap_is_proven=answer.is_proven & ~has_nan & ~jnp.any(bent),
        status=Status.where(has_nan, Status.nonfinite, status),
        history=history,
        num_steps=work.steps,
        num_samples=samples,
        num_passes=rows_read / samples.astype(oracle.dtype),
        _restart=restart,
        _diagnosis=Diagnosis(
            conflict=oracle.limits.by_name(answer.conflict),
            limits=oracle.limits.by_name(oracle.limits.value[1:]),
            rtol=rtol,
            smoothing=smoothing,
            error=answer.error,
            has_nan=has_nan,
            is_empty=oracle.domain.is_empty(),
            has_bad_setting=has_bad_setting,
            is_fixed_length=jnp.array(False),
            is_in_sample=jnp.array((oracle.reader.source.size or 0) > 1),
            not_convex=_by_label(oracle, lambda p: jnp.any(bent[p.measures])),
            undefined=_by_label(oracle, lambda p: ~jnp.all(is_defined[p.measures])),
            unseen_kinks={
                f"{name} in {term.label}": jnp.array(True)
                for term in oracle.functions.terms
                for program in term.programs
                for name in program.unknown
            },
            contradicted=_by_label(
                oracle, lambda p: jnp.any(verdict.contradicted[p.measures])
            ),
            suspects=_suspects(oracle, verdict.contradicted),
            invalid_given=oracle.survey.invalid if oracle.survey else {},
            empty_given=oracle.survey.empty if oracle.survey else {},
        ),
    )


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
