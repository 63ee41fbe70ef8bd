"""The end of a solve: leaps to the exact answer, exact zeros, and the `Solution`."""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from ..._duality.lagrangian import with_objective
from ..._inner.subproblem import InnerResult
from ..._numbers import epsilon, select
from ..._oracle.oracle import Oracle
from ..._solution import History, Restart, Solution
from ..._verdict.report import Candidate, make_solution
from ..options import Options
from .schedule import leaps_needed, stage_after_leap, with_shared_bands
from .state import AdaptiveState, profile_of, strength_of, tolerance_met
from .ties import Active, on_kinks

# The leaps end at a relative error of this power of epsilon.
_LAST_DIGITS = 0.75


def with_leaps(
    oracle: Oracle,
    options: Options,
    old: AdaptiveState,
    new: AdaptiveState,
    found: InnerResult,
) -> AdaptiveState:
    """Start or continue the leaps. While they last, the verdict stays as it is."""
    if old.leaps is None:
        return new
    finest, scales = epsilon(found.last.point) ** _LAST_DIGITS, new.scales.measure
    further = jnp.maximum(old.tolerances.rtol / finest, 1)
    shortfall = jax.tree.map(lambda error: further * error, new.verdict.shortfall)
    # Newton's model holds the shared kinks whole, so one leap takes them all the way.
    held = oracle.functions.held_sites
    shortfall = shortfall._replace(smoothing=jnp.where(held, 0, shortfall.smoothing))
    needed = leaps_needed(shortfall)
    # A solve that is differentiated has gone nearly as far already.
    starts = new.verdict.is_met & new.settling.may_leap & ~options.sharpens
    first = jnp.where(starts, jnp.maximum(needed, 1), 0)
    leaps = select(
        old.is_leaping,
        old.leaps.after(found, scales, old.verdict.answer, oracle.limits, needed),
        old.leaps.afresh(found, scales, strength_of(new.stage, new.scales), first),
    )
    finer = new.tolerances.times(finest / new.tolerances.rtol)
    closed = jnp.minimum(old.stage.smoothing, finest)
    leapt = with_shared_bands(stage_after_leap(old.stage, shortfall), held, closed), finer
    stage, tolerances = select(leaps.left > 0, leapt, (new.stage, new.tolerances))
    verdict = select(old.is_leaping, old.verdict, new.verdict)
    return dataclasses.replace(
        new, stage=stage, tolerances=tolerances, verdict=verdict, leaps=leaps
    )


def finish(
    oracle: Oracle, state: AdaptiveState, options: Options, history: History | None
) -> Solution:
    answer, last = state.verdict.answer, state.leaps
    restart = Restart(
        # Rounding in a step can leave the point an ulp outside its set.
        point=oracle.domain.restore(answer.point),
        multipliers=answer.multipliers,
        widths=answer.widths,
        profile=profile_of(options, state.scales),
        penalty=strength_of(state.stage, state.scales) if last is None else last.penalty,
        samples=answer.samples,
        reach=state.scales.reach(answer.point),
        is_blurred=options.is_blurred(tolerance_met(options, state.sharpenings)),
    )
    best = Candidate(answer.point, answer.multipliers, answer.measures)
    widths = answer.widths
    if last is not None:
        # What belongs on a kink has followed its band down, though perhaps just outside.
        leapt = last.best, jnp.sqrt(widths) * jnp.sqrt(last.widths)
        best, widths = select(last.has_leapt, leapt, (best, widths))
    best, rival = best._replace(point=oracle.domain.restore(best.point)), None
    if oracle.functions.held_sites.any() and options.may_finish(oracle):
        profiled = oracle.with_functions(profile=restart.profile)
        is_active = with_objective(best.multipliers, 0) != 0
        violations = with_objective(oracle.limits.violations(best.measures[1:]), 0)
        active = Active(is_active, jnp.sign(best.measures) * violations, state.at.jacobian)
        rival = functools.partial(
            on_kinks, profiled, best.point, active, widths, restart.reach
        )
    return make_solution(
        oracle,
        state.verdict,
        state.work,
        history,
        restart,
        best=best,
        rival=rival,
        proven=None if last is None or oracle.functions.traits.has_rules else last.bound,
        start=state.first_point,
        scales=state.scales.measure,
        is_defined=state.at.is_defined,
        rtol=options.rtol,
        confidence=options.confidence,
        smoothing=options.floor,
        has_bad_setting=options.has_bad_setting(oracle),
    )
