"""One outer step of VR-AL under an `AdaptiveSchedule`, which judges every step."""

import dataclasses

import jax.numpy as jnp

from ..._duality.lagrangian import Penalty
from ..._duality.tolerances import Tolerances, sizes_at
from ..._inner.newton.iteration import minimise
from ..._inner.newton.solvers import AbstractNewton
from ..._inner.subproblem import InnerResult, Subproblem
from ..._loop.solver import Work
from ..._numbers import FLOAT, Scalar, epsilon, ratio, select
from ..._oracle.evaluation import Evaluation
from ..._oracle.limits import PerConstraint
from ..._oracle.oracle import Oracle
from ..._oracle.shares import with_shares
from ..._problem.domain import Domain, Inset
from ..._solution import History
from ..._status import Status
from ..._verdict.decision import Standard, Verdict, judge
from ..options import Options
from .finish import with_leaps
from .leaps import ITERATIONS
from .schedule import (
    Progress,
    next_stage,
    stage_after_jam,
    stage_for_limits_alone,
    with_shared_bands,
)
from .settling import Settling
from .state import SHARPER, AdaptiveState, profile_of, strength_of, widths_of

# Step 1 stops when its own error is this share of the outer step's other errors.
_ACCURACY = 0.15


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
        strength = strength_of(state.stage, state.scales)
        self.penalty = Penalty(state.multipliers, strength, oracle.limits.is_equality)
        self.subproblem = Subproblem(
            oracle=oracle.with_functions(profile=profile_of(self.options, state.scales)),
            domain=self._domain(),
            sample=sample,
            penalty=self.penalty,
            widths=widths_of(self.options, state.stage, state.scales),
            floor=self.options.floor,
            start=state.at,
            knows_start=(sample.count == state.verdict.sampling.count) & state.knows_start,
            scales=state.scales,
            tolerances=state.tolerances.in_sample(oracle),
            accuracy=self._accuracy(),
            is_final=is_final & ~state.is_leaping,
            is_wanted=~state.done,
            is_leap=state.is_leaping,
            has_head_start=state.has_head_start,
            tries_products=state.tries_products,
        )

    def _accuracy(self) -> Scalar:
        """The last leap is for the point, which has half as many digits as the value."""
        leaps, usual = self.state.leaps, jnp.asarray(_ACCURACY, FLOAT)
        if leaps is None:
            return usual
        return jnp.where(leaps.left == 1, epsilon(usual) ** 0.75, usual)

    def _domain(self) -> Domain:
        domain, state = self.oracle.domain, self.state
        if not self.oracle.functions.traits.has_edge:
            return domain
        return Inset(domain.regions, domain.sizes, state.first_point, state.stage.inset)

    def minimise(self) -> InnerResult:
        most = jnp.where(self.state.is_leaping, ITERATIONS, self.inner.max_iterations)
        return minimise(self.subproblem, self.inner, most)

    def measure(self, found: InnerResult) -> Evaluation:
        return found.last

    def ascend(self, found: InnerResult, at: Evaluation) -> PerConstraint:
        return self.penalty.slope(at.value[1:])

    def conclude(
        self, found: InnerResult, at: Evaluation, multipliers: PerConstraint
    ) -> tuple[AdaptiveState, History]:
        """Judge the step, and set up the next."""
        oracle, state, options = self.oracle, self.state, self.options
        sizes = sizes_at(oracle, at, state.scales, state.first_point)
        counts = found.converged & (self.subproblem.sample.count == options.most_samples)
        settling = state.settling.after(
            at,
            found.certificate.multipliers,
            state.scales.measure,
            counts,
            oracle.functions.held_sites,
        )
        rounding = at.exact_rounding(sizes[0])[0]
        tolerances = Tolerances.at(oracle, state.tolerances.rtol, *sizes, rounding)
        # Variables that run off together inflate the terms, but must not excuse a gap.
        most = options.rtol * jnp.maximum(state.scales.as_measured().measure[0], 1)
        standard = Standard(
            tolerances=tolerances.with_floor_below(most),
            confidence=options.confidence,
            most_samples=options.most_samples,
            bottom=state.bottom,
            is_last_step=state.work.steps + 1 == options.most_steps,
            is_finest=state.sharpenings == 0,
        )
        verdict = judge(state.verdict, self.subproblem, found, standard)
        progress = self._progress(found, verdict, settling)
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
        first = jnp.asarray(options.schedule.smoothing, FLOAT)
        stage = with_shared_bands(
            stage, oracle.functions.held_sites & found.is_crowded, first
        )
        is_fresh |= found.is_crowded
        widths = jnp.where(is_fresh, widths_of(options, stage, scales), at.widths)
        multipliers = jnp.where(is_reset, 0, multipliers)
        factor = jnp.where(verdict.is_met, SHARPER, 1)
        new = dataclasses.replace(
            state,
            at=dataclasses.replace(at, point=point, widths=widths),
            multipliers=jnp.where(at.is_spoilt, state.multipliers, multipliers),
            stage=stage._replace(samples=jnp.minimum(stage.samples, options.most_samples)),
            scales=scales,
            tolerances=standard.tolerances.times(factor.astype(FLOAT)),
            sharpenings=state.sharpenings - verdict.is_met.astype(jnp.int32),
            verdict=verdict,
            work=self._work(found, verdict),
            has_head_start=state.has_head_start & ~found.is_crowded,
            tries_products=found.tries_products,
            knows_start=~(verdict.is_moved | found.is_crowded),
            settling=settling,
        )
        new = with_leaps(oracle, options, state, new, found)
        return new, self._record(found, new.verdict)

    def _progress(
        self, found: InnerResult, verdict: Verdict, settling: Settling
    ) -> Progress:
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
            is_settled=settling.is_settled,
            has_working_rows=at.rows is not None,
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
        rows_read = found.rows_read + checked.astype(FLOAT)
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
            passes=found.rows_read / count.astype(FLOAT),
        )
