"""The bookkeeping of VR-AL under an `AdaptiveSchedule`, which judges every step."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..._duality.lagrangian import Penalty
from ..._duality.tolerances import Tolerances, sizes_at
from ..._inner.newton.iteration import minimise
from ..._inner.newton.solvers import AbstractNewton
from ..._inner.subproblem import InnerResult, Subproblem
from ..._loop.solver import Iterate, Work, first_iterate
from ..._numbers import Flag, Scalar, ratio, select
from ..._oracle.evaluation import Evaluation
from ..._oracle.limits import PerConstraint
from ..._oracle.oracle import Oracle
from ..._oracle.pilot import pilot_of
from ..._oracle.scales.probing import measure_scales
from ..._oracle.scales.sizes import Scales
from ..._oracle.shares import first_rows, with_shares
from ..._problem.domain import Domain, Inset
from ..._problem.projections import Vector
from ..._rows.sample import Count
from ..._smoothing.interpreter import PerKink, PerSite
from ..._solution import History, Restart, Solution
from ..._status import Status
from ..._verdict.decision import Standard, Verdict, judge, opening_verdict
from ..._verdict.report import make_solution
from .schedule import (
    AdaptiveSchedule,
    Progress,
    Stage,
    first_stage,
    is_valid,
    next_stage,
    stage_after_jam,
    stage_for_limits_alone,
)

# The first sample has this many rows for each variable, so that it is rarely degenerate.
_ROWS_PER_VARIABLE = 10
# The bottom is this many times the objective's scale below 0, by the bytes of a float.
_DEPTH = {4: 1e6, 8: 1e13}
# Step 1 stops when its own error is this share of the outer step's other errors.
_ACCURACY = 0.15
# A derivative is right only once the bands hold no row but those that are on a kink. So a
# solve that is differentiated goes on: this often, its tolerance falls by this factor, by
# the bytes of a float. Each tolerance that it meets leaves an answer to fall back on.
# In float32, bands that are any narrower spoil the derivative's linear solve.
_SHARPENINGS, _SHARPER = 2, {4: 0.15, 8: 3e-3}


class Options(NamedTuple):
    schedule: AdaptiveSchedule
    rtol: Scalar
    confidence: Scalar
    floor: Scalar | None  # the smoothing at which the user stops
    most_samples: int
    most_steps: int
    sharpens: Flag  # whether to go beyond `rtol`, for the sake of derivatives

    def widths(self, stage: Stage, scales: Scales) -> PerSite:
        widths = stage.smoothing * scales.kink
        return widths if self.floor is None else jnp.maximum(widths, self.floor)

    def profile(self, scales: Scales) -> PerKink | None:
        """A user's smoothing is the same for every kink."""
        return scales.profile if self.floor is None else None

    def has_bad_setting(self, oracle: Oracle) -> Flag:
        """Options escape their checks when they are traced."""
        shares = jnp.stack([self.rtol, self.confidence])
        valid = jnp.all((shares > 0) & (shares < 1)) & is_valid(self.schedule)
        valid &= self.floor is None or self.floor > 0
        return ~valid | oracle.has_bad_setting()


class AdaptiveState(eqx.Module):
    at: Evaluation
    multipliers: PerConstraint
    stage: Stage
    scales: Scales
    tolerances: Tolerances
    sharpenings: Count  # that are left
    verdict: Verdict
    first_point: Vector
    bottom: Scalar  # an objective below this is taken to fall without end
    work: Work

    @property
    def done(self) -> Flag:
        return self.verdict.done

    @property
    def answer(self) -> Iterate:
        return Iterate(self.verdict.answer.point, self.verdict.answer.multipliers)


def first_state(
    oracle: Oracle, start: PyTree | Solution, options: Options
) -> AdaptiveState:
    point = first_iterate(oracle, start).point
    scales, pilot = measure_scales(oracle, point), pilot_of(oracle)
    objective = pilot.weights @ oracle.functions.integrands(point, None, pilot)[:, 0]
    multipliers = jnp.zeros_like(scales.measure[1:])
    samples = _first_samples(oracle, options.most_samples)
    stage = first_stage(options.schedule, samples, multipliers, scales.kink)
    if isinstance(start, Solution):
        point, multipliers, stage = _resume(
            oracle, start, scales, (point, multipliers, stage)
        )
    at = Evaluation.blank(oracle, point, options.widths(stage, scales))
    invalid, empty = options.has_bad_setting(oracle), oracle.domain.is_empty()
    return AdaptiveState(
        at=at,
        multipliers=multipliers,
        stage=stage,
        scales=scales,
        # Until the first step has measured them at its answer, the scales stand in.
        tolerances=Tolerances.at(oracle, options.rtol, scales.measure, scales.measure),
        sharpenings=jnp.where(options.sharpens, jnp.int32(_SHARPENINGS), 0),
        verdict=opening_verdict(at, stage.samples, invalid, empty),
        first_point=point,
        bottom=jnp.minimum(objective, 0) - _DEPTH[point.dtype.itemsize] * scales.measure[0],
        work=Work.none(oracle.dtype),
    )


@dataclasses.dataclass
class AdaptiveStep:
    """One outer step. Its two parts share a sample, so Mₖ = Nₖ."""

    oracle: Oracle
    state: AdaptiveState
    options: Options
    inner: AbstractNewton

    def __post_init__(self) -> None:
        oracle, state, most = self.oracle, self.state, self.options.most_samples
        count = jnp.where(state.done, 1, jnp.minimum(state.stage.samples, most))
        sample = with_shares(oracle, oracle.reader.keep(count, most))
        is_final = sample.count == most
        if not oracle.reader.is_exact:
            is_final |= state.verdict.sampling.may_suffice(sample.count)
        strength = _strength(state.stage, state.scales)
        self.penalty = Penalty(state.multipliers, strength, oracle.limits.is_equality)
        self.subproblem = Subproblem(
            oracle=oracle.with_functions(profile=self.options.profile(state.scales)),
            domain=self._domain(),
            sample=sample,
            penalty=self.penalty,
            widths=self.options.widths(state.stage, state.scales),
            floor=self.options.floor,
            start=state.at,
            knows_start=(sample.count == state.verdict.sampling.count)
            & ~state.verdict.is_moved,
            scales=state.scales,
            tolerances=state.tolerances.in_sample(oracle),
            accuracy=jnp.asarray(_ACCURACY, oracle.dtype),
            is_final=is_final,
            is_wanted=~state.done,
        )

    def _domain(self) -> Domain:
        domain, state = self.oracle.domain, self.state
        if not self.oracle.functions.traits.has_edge:
            return domain
        return Inset(domain.regions, domain.sizes, state.first_point, state.stage.inset)

    def minimise(self) -> InnerResult:
        return minimise(self.subproblem, self.inner)

    def measure(self, found: InnerResult) -> Evaluation:
        return found.last

    def conclude(
        self, found: InnerResult, at: Evaluation, multipliers: PerConstraint
    ) -> tuple[AdaptiveState, History]:
        """Judge the step, and set up the next."""
        oracle, state, options = self.oracle, self.state, self.options
        sizes = sizes_at(oracle, at, state.scales, state.first_point)
        standard = Standard(
            tolerances=Tolerances.at(oracle, state.tolerances.rtol, *sizes, at.rounding[0]),
            confidence=options.confidence,
            most_samples=options.most_samples,
            bottom=state.bottom,
            is_last_step=state.work.steps + 1 == options.most_steps,
            is_finest=state.sharpenings == 0,
        )
        verdict = judge(state.verdict, self.subproblem, found, standard)
        progress = self._progress(found, verdict)
        stage = next_stage(state.stage, progress)
        # Multipliers from where the scales were wrong would drive the point further off.
        is_reset = progress.ran_away
        scales = state.scales.grown_to(at.point)
        point, is_fresh = verdict.restart, at.is_spoilt
        if oracle.functions.traits.has_edge:
            is_jammed = verdict.is_jammed
            stage = select(is_jammed, stage_after_jam(options.schedule, stage), stage)
            point += jnp.where(is_jammed, stage.inset * (state.first_point - point), 0)
            is_reset, is_fresh = is_reset | is_jammed, is_fresh | is_jammed
        if oracle.limits.size > 1:
            alone = stage_for_limits_alone(options.schedule, stage)
            back = state.first_point, alone, scales.as_measured()
            point, stage, scales = select(verdict.is_recalled, back, (point, stage, scales))
            is_reset, is_fresh = (v | verdict.is_recalled for v in (is_reset, is_fresh))
        widths = jnp.where(is_fresh, options.widths(stage, scales), at.widths)
        multipliers = jnp.where(is_reset, 0, multipliers)
        factor = jnp.where(verdict.is_met, _SHARPER[point.dtype.itemsize], 1)
        new = dataclasses.replace(
            state,
            at=dataclasses.replace(at, point=point, widths=widths),
            multipliers=jnp.where(at.is_spoilt, state.multipliers, multipliers),
            stage=stage._replace(samples=jnp.minimum(stage.samples, options.most_samples)),
            scales=scales,
            tolerances=standard.tolerances.times(factor.astype(oracle.dtype)),
            sharpenings=state.sharpenings - verdict.is_met.astype(jnp.int32),
            verdict=verdict,
            work=self._work(found, verdict),
        )
        return new, self._record(found, verdict)

    def _progress(self, found: InnerResult, verdict: Verdict) -> Progress:
        sampling = verdict.sampling
        can_grow = sampling.count < self.options.most_samples
        is_open = verdict.status != Status.infeasible
        at, inset_error = found.last, self.state.stage.inset
        if self.oracle.functions.traits.has_edge:
            inset_error *= self.subproblem.gradient(at) @ (
                self.state.first_point - at.point
            )
            inset_error /= self.state.tolerances.objective(at.exact[0])
        is_sunk = sampling.is_representative & (at.exact[0] < self.state.bottom)
        return Progress(
            needs_samples=~sampling.is_enough & can_grow & is_open,
            sampling_error=sampling.error,
            converged=found.converged | verdict.is_refuted,
            ran_away=self.subproblem.has_run_away(at),
            sunk_growth=jnp.where(is_sunk, self.state.scales.growth(at.point), 0),
            multiplier_growth=ratio(found.certificate.multipliers, self.state.multipliers),
            shortfall=verdict.shortfall,
            earlier=self.state.verdict.shortfall,
            inset_error=inset_error,
        )

    def _work(self, found: InnerResult, verdict: Verdict) -> Work:
        work, count, checked = (
            self.state.work,
            verdict.sampling.count,
            verdict.sampling.checked,
        )
        drawn = jnp.where(count == self.state.verdict.sampling.count, 0, count)
        if self.oracle.reader.is_exact:
            drawn = jnp.maximum(count - work.samples, 0)
        rows_read = found.rows_read + checked.astype(self.oracle.dtype)
        return work.plus_step(self.oracle, drawn + checked, rows_read)

    def _record(self, found: InnerResult, verdict: Verdict) -> History:
        count = verdict.sampling.count
        return History(
            objective=found.certificate.objective,
            violation=jnp.max(found.certificate.violation, initial=0),
            gap=verdict.gap,
            samples=count,
            penalty=jnp.max(self.penalty.strength, initial=0),
            smoothing=jnp.max(self.subproblem.widths, initial=0),
            iterations=found.iterations,
            passes=found.rows_read / count.astype(self.oracle.dtype),
        )


def finish(
    oracle: Oracle, state: AdaptiveState, options: Options, history: History | None
) -> Solution:
    answer = state.verdict.answer
    restart = Restart(
        # Rounding in a step can leave the point an ulp outside its set.
        point=oracle.domain.restore(answer.point),
        multipliers=answer.multipliers,
        widths=answer.widths,
        profile=options.profile(state.scales),
        penalty=_strength(state.stage, state.scales),
        samples=answer.samples,
        reach=state.scales.reach(answer.point),
    )
    return make_solution(
        oracle,
        state.verdict,
        state.work,
        history,
        restart,
        start=state.first_point,
        scales=state.scales.measure,
        is_defined=state.at.is_defined,
        rtol=options.rtol,
        confidence=options.confidence,
        smoothing=options.floor,
        has_bad_setting=options.has_bad_setting(oracle),
    )


def _first_samples(oracle: Oracle, most: int) -> Count:
    """A size from which fourfold growth lands on the most samples there can be."""
    least = max(_ROWS_PER_VARIABLE * oracle.size, oracle.reader.chunk // 4, 256)
    count = most
    while count // 4 >= least:
        count = -(-count // 4)
    return jnp.int32(first_rows(oracle, count, most))


def _strength(stage: Stage, scales: Scales) -> PerConstraint:
    """The penalty in the user's units."""
    return stage.penalty * (scales.measure[0] / scales.measure[1:]) / scales.measure[1:]


def _resume(oracle: Oracle, earlier: Solution, scales: Scales, cold: tuple) -> tuple:
    """Take up an earlier solve, if it had this problem's structure and went well."""
    point, multipliers, stage = cold
    restart = earlier._restart
    ours = oracle.limits.by_name(multipliers), stage.smoothing, point
    theirs = earlier.multipliers, restart.widths, restart.point
    if jax.tree.map(jnp.shape, ours) != jax.tree.map(jnp.shape, theirs):
        return cold
    size = oracle.layout.size
    warm = (
        point.at[size:].set(restart.point[size:]),
        restart.multipliers,
        stage._replace(
            samples=jnp.int32(oracle.reader.source.size)
            if oracle.reader.is_exact
            else restart.samples,
            penalty=stage.penalty * restart.penalty / _strength(stage, scales),
            smoothing=restart.widths / scales.kink,
        ),
    )
    usable = (earlier.status == Status.solved) | (earlier.status == Status.out_of_budget)
    return select(usable, warm, cold)
