"""The bookkeeping of VR-AL under an `AdaptiveSchedule`, which judges every step."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..._duality.certificate import Tolerances
from ..._duality.lagrangian import Penalty, PerConstraint
from ..._inner.newton.iteration import AbstractNewton
from ..._inner.subproblem import InnerResult, Subproblem
from ..._loop.solver import Iterate, Work, first_iterate
from ..._numbers import Flag, Scalar, select
from ..._oracle.evaluation import Evaluation
from ..._oracle.oracle import Oracle
from ..._oracle.scales import Pilot, Scales, measure_scales, own_sizes
from ..._problem.projections import Vector
from ..._rows.samples import Count
from ..._smoothing.interpreter import PerKink, PerSite
from ..._solution import History, Restart, Solution
from ..._status import Status
from ..._verdict.decision import Verdict, judge, opening_verdict
from ..._verdict.report import make_solution
from .schedule import AdaptiveSchedule, Stage

# The first sample has this many rows for each variable, so that it is rarely degenerate.
_ROWS_PER_VARIABLE = 10
# The bottom is this many times the objective's scale below 0, by the bytes of a float.
_DEPTH = {4: 1e6, 8: 1e13}
# Below it, multipliers are raised by this factor, to push the point into the constraints.
_OVERPRICING = 2.0


class Options(NamedTuple):
    schedule: AdaptiveSchedule
    rtol: Scalar
    confidence: Scalar
    floor: Scalar | None  # the smoothing at which the user stops
    most_samples: int
    most_steps: int

    def widths(self, stage: Stage, scales: Scales) -> PerSite:
        widths = stage.smoothing * scales.kink
        return widths if self.floor is None else jnp.maximum(widths, self.floor)

    def profile(self, scales: Scales) -> PerKink | None:
        """A user's smoothing is the same for every kink."""
        return scales.profile if self.floor is None else None

    def has_bad_setting(self, oracle: Oracle) -> Flag:
        """Options escape their checks when they are traced."""
        shares = jnp.stack([self.rtol, self.confidence])
        valid = jnp.all((shares > 0) & (shares < 1)) & self.schedule._is_valid()
        valid &= self.floor is None or self.floor > 0
        return ~valid | oracle.has_bad_setting()


class AdaptiveState(eqx.Module):
    at: Evaluation
    multipliers: PerConstraint
    stage: Stage
    scales: Scales
    tolerances: Tolerances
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
    pilot, point = Pilot.of(oracle), first_iterate(oracle, start).point
    scales = measure_scales(oracle, pilot, point)
    values = pilot.weights @ oracle.integrands(point, None, pilot.rows, pilot.count)
    multipliers = jnp.zeros_like(scales.measure[1:])
    stage = options.schedule._first(
        _first_samples(oracle, options.most_samples), multipliers, scales.kink
    )
    if isinstance(start, Solution):
        point, multipliers, stage = _resume(
            oracle, start, scales, (point, multipliers, stage)
        )
    return AdaptiveState(
        at=Evaluation.blank(oracle, point, options.widths(stage, scales)),
        multipliers=multipliers,
        stage=stage,
        scales=scales,
        # Until the first step has measured them at its answer, the scales stand in.
        tolerances=Tolerances.at(oracle, options.rtol, scales.measure, scales.measure),
        verdict=opening_verdict(
            point,
            multipliers,
            stage.samples,
            invalid=options.has_bad_setting(oracle),
            empty=oracle.domain.is_empty(),
        ),
        first_point=point,
        bottom=jnp.minimum(values[0], 0) - _DEPTH[point.dtype.itemsize] * scales.measure[0],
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
        sample = oracle.source.keep(count, oracle.chunk, most)
        is_final = sample.count == most
        if not oracle.is_exact:
            is_final |= state.verdict.sampling.may_suffice(sample.count)
        strength = _strength(state.stage, state.scales)
        self.penalty = Penalty(state.multipliers, strength, jnp.asarray(oracle.is_equality))
        self.subproblem = Subproblem(
            oracle=oracle.profiled(self.options.profile(state.scales)),
            sample=sample,
            penalty=self.penalty,
            widths=self.options.widths(state.stage, state.scales),
            floor=self.options.floor,
            start=state.at,
            knows_start=(sample.count == state.verdict.sampling.count)
            & ~state.verdict.is_refuted,
            scales=state.scales,
            tolerances=state.tolerances.in_sample(oracle),
            accuracy=state.stage.accuracy,
            is_final=is_final,
            is_wanted=~state.done,
        )

    def minimise(self) -> InnerResult:
        return self.inner._minimise(self.subproblem)

    def measure(self, found: InnerResult) -> Evaluation:
        return found.last

    def conclude(
        self, found: InnerResult, at: Evaluation, multipliers: PerConstraint
    ) -> tuple[AdaptiveState, History]:
        """Judge the step, and set up the next."""
        oracle, state, options = self.oracle, self.state, self.options
        subproblem, count = self.subproblem, self.subproblem.sample.count
        sizes = own_sizes(oracle, Pilot.of(oracle), at.point, state.scales.variable)
        tolerances = Tolerances.at(oracle, options.rtol, *sizes)
        verdict, progress, certificate = judge(
            state.verdict,
            subproblem,
            found,
            tolerances,
            options.confidence,
            options.most_samples,
            state.bottom,
            is_last=state.work.steps + 1 == options.most_steps,
        )
        stage = options.schedule._next(state.stage, progress)
        # Multipliers from where the scales were wrong would drive the point further off.
        factor = jnp.where(progress.ran_away, 0, 1)
        is_sunk = (at.exact[0] < state.bottom) & ~jnp.asarray(oracle.is_equality)
        factor = jnp.where(is_sunk, _OVERPRICING, factor).astype(oracle.dtype)
        drawn = jnp.where(count == state.verdict.sampling.count, 0, count)
        if oracle.is_exact:
            drawn = jnp.maximum(count - state.work.samples, 0)
        checked = verdict.sampling.checked
        rows_read = found.rows_read + checked.astype(oracle.dtype)
        new = AdaptiveState(
            at=dataclasses.replace(at, point=verdict.restart),
            multipliers=factor * multipliers,
            stage=stage._replace(samples=jnp.minimum(stage.samples, options.most_samples)),
            scales=state.scales.grown_to(at.point),
            tolerances=tolerances,
            verdict=verdict,
            first_point=state.first_point,
            bottom=state.bottom,
            work=state.work.plus_step(oracle, drawn + checked, rows_read),
        )
        record = History(
            objective=certificate.objective,
            violation=jnp.max(certificate.violation, initial=0),
            gap=verdict.gap,
            samples=count,
            penalty=jnp.max(self.penalty.strength, initial=0),
            smoothing=jnp.max(subproblem.widths, initial=0),
            iterations=found.iterations,
            passes=found.rows_read / count.astype(oracle.dtype),
        )
        return new, record


def finish(
    oracle: Oracle, state: AdaptiveState, options: Options, history: History | None
) -> Solution:
    answer = state.verdict.answer
    restart = Restart(
        # Rounding in a step can leave the point an ulp outside its set.
        point=oracle.domain.restore(answer.point),
        multipliers=answer.multipliers,
        widths=state.at.widths,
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
        is_defined=state.at.is_defined,
        rtol=options.rtol,
        confidence=options.confidence,
        smoothing=options.floor,
        has_bad_setting=options.has_bad_setting(oracle),
    )


def _first_samples(oracle: Oracle, most: int) -> Count:
    """A size from which fourfold growth lands on the most samples there can be."""
    least = max(_ROWS_PER_VARIABLE * oracle.size, oracle.chunk // 4, 256)
    count = most
    while count // 4 >= least:
        count = -(-count // 4)
    return jnp.int32(count)


def _strength(stage: Stage, scales: Scales) -> PerConstraint:
    """The penalty in the user's units."""
    return stage.penalty * (scales.measure[0] / scales.measure[1:]) / scales.measure[1:]


def _resume(oracle: Oracle, earlier: Solution, scales: Scales, cold: tuple) -> tuple:
    """Take up an earlier solve, if it had this problem's structure and went well."""
    point, multipliers, stage = cold
    restart = earlier._restart
    ours = oracle.by_name(multipliers), stage.smoothing, point
    theirs = earlier.multipliers, restart.widths, restart.point
    if jax.tree.map(jnp.shape, ours) != jax.tree.map(jnp.shape, theirs):
        return cold
    size = oracle.layout.size
    warm = (
        point.at[size:].set(restart.point[size:]),
        restart.multipliers,
        stage._replace(
            samples=jnp.int32(oracle.source.size) if oracle.is_exact else restart.samples,
            penalty=stage.penalty * restart.penalty / _strength(stage, scales),
            smoothing=restart.widths / scales.kink,
        ),
    )
    usable = (earlier.status == Status.solved) | (earlier.status == Status.out_of_budget)
    return select(usable, warm, cold)
