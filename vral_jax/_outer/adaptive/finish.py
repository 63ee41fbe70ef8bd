"""The end of a solve: leaps to the exact answer, exact zeros, and the `Solution`."""

import dataclasses

import jax
import jax.numpy as jnp

from ..._inner.newton.kinks import KinkModel
from ..._inner.newton.variables import Seats
from ..._inner.subproblem import InnerResult
from ..._numbers import epsilon, is_rounding, select
from ..._oracle.curvature.shared import SharedPart
from ..._oracle.oracle import Oracle
from ..._problem.projections import Vector
from ..._smoothing.interpreter import PerSite
from ..._solution import History, Restart, Solution
from ..._status import Status
from ..._verdict.report import Candidate, make_solution
from .leaps import Leaps
from .schedule import stage_after_leap
from .state import AdaptiveState, Options, strength_of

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
    at, multipliers = found.last, found.certificate.multipliers
    finest = epsilon(at.point) ** _LAST_DIGITS
    further = jnp.maximum(old.tolerances.rtol / finest, 1)
    shortfall = jax.tree.map(lambda error: further * error, new.verdict.shortfall)
    is_exact = shortfall.total <= 1
    # A solve that is differentiated has gone nearly as far already.
    starts = new.verdict.is_met & new.settling.is_settled & ~is_exact & ~options.sharpens
    leaps = select(
        old.is_leaping,
        old.leaps.after(at, multipliers, old.verdict.answer, oracle.limits, is_exact),
        Leaps.at(at, multipliers, strength_of(new.stage, new.scales), starts),
    )
    finer = new.tolerances.times(finest / new.tolerances.rtol)
    leapt = stage_after_leap(old.stage, shortfall), finer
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
        profile=options.profile(state.scales),
        penalty=strength_of(state.stage, state.scales) if last is None else last.penalty,
        samples=answer.samples,
        reach=state.scales.reach(answer.point),
    )
    best, widths = (
        Candidate(answer.point, answer.multipliers, answer.measures),
        answer.widths,
    )
    if last is not None:
        best, widths = select(last.has_leapt, last[:2], (best, widths))
    best, rival = best._replace(point=oracle.domain.restore(best.point)), None
    if oracle.functions.held_sites.any() and options.may_finish(oracle):
        profiled = oracle.with_functions(profile=restart.profile)
        rival = _on_kinks(profiled, best.point, widths, restart.reach)
        rival = jnp.where(state.verdict.status == Status.solved, rival, best.point)
    return make_solution(
        oracle,
        state.verdict,
        state.work,
        history,
        restart,
        best=best,
        rival=rival,
        start=state.first_point,
        scales=state.scales.measure,
        is_defined=state.at.is_defined,
        rtol=options.rtol,
        confidence=options.confidence,
        smoothing=options.floor,
        has_bad_setting=options.has_bad_setting(oracle),
    )


def _on_kinks(oracle: Oracle, point: Vector, widths: PerSite, reach: Vector) -> Vector:
    """Each variable that lies in the band of a kink of its own is put on that kink."""
    shared = SharedPart(oracle, point, widths, holds_kinks=True)
    kinks = shared.held_kinks(jax.tree.map(jnp.ones_like, shared.linearised()[0]))
    seats = Seats.of(KinkModel.of(kinks, widths, widths), reach)
    is_inside = (seats.hold > 0) & (jnp.abs(seats.offset) < seats.band)
    moved = point - seats.offset
    moved = jnp.where(is_rounding(jnp.abs(moved), jnp.abs(point)), 0, moved)
    return oracle.domain.restore(jnp.where(is_inside, moved, point))
