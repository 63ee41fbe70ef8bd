"""One outer step on the central path: minimise, examine, and set the next target."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._newton.barriers import barriers_of
from ..._newton.step import Progress, minimise
from ..._numbers import FLOAT, Flag, Scalar, choose, finite_or, only_if, select
from ..._oracle.dense import DenseOracle
from ..._oracle.limits import PerConstraint
from ..._oracle.oracle import Oracle
from ..._problem.projections import Vector
from ..._solution import History
from ..._verdict.audit import audit
from ..._verdict.bounds import ROUNDING
from ..._verdict.status import Findings
from ..adaptive.state import Options
from .examination import Examination, claim_of, examine
from .schedule import Outcome, Stage, merit_of, more_cautious, next_stage
from .state import Answer, Faults, PathState

# τ need not fall further than this share of the error at which it aims.
_FAR_BELOW = 1e-2
# An estimated answer goes on for a proof if the proven gap is within this many tolerances.
_PROVABLE = 1e4
# The most Newton steps in one outer step, by default and while an answer is only polished.
NEWTON_STEPS, _POLISHING_STEPS = 20, 8
# The futile outer steps that end a solve: before it has an answer, after, and after if it
# is differentiated.
_PATIENCE, _POLISHING_PATIENCE, _SHARPENING_PATIENCE = 10, 2, 4
# The relative errors at which polishing ends, and that a derivative needs.
_EXACT, _SHARP = 1e-11, 2e-9
# With more rows than this for each variable, the last digits cost as much as all others.
_POLISHED_ROWS = 50
# An infeasible solve goes on until its least violation is known to this share. A
# constraint with less than this share of the certificate is not named as part of it.
_PINNED = 1e-3


@dataclasses.dataclass
class PathStep:
    """Both of its parts read all rows, so Mₖ = Nₖ."""

    oracle: Oracle
    state: PathState
    options: Options
    newton_steps: int

    def __post_init__(self) -> None:
        state = self.state
        self.dense = DenseOracle(self.oracle).shifted(state.origin.offsets)
        barriers = barriers_of(self.dense.form)
        penalty = jnp.asarray(self.options.schedule.penalty, FLOAT)
        self.merit = merit_of(
            self.dense, barriers, state.stage, penalty, state.iterate.point
        )
        self.floors = self.dense.floors(self.options.floor)

    def minimise(self) -> Progress:
        state, stage = self.state, self.state.stage
        is_optional = state.findings.is_optimal & ~self.options.sharpens
        most = jnp.where(
            is_optional, min(_POLISHING_STEPS, self.newton_steps), self.newton_steps
        )
        return minimise(
            self.merit, state.iterate, stage.accuracy, jnp.where(state.done, 0, most)
        )

    def measure(self, found: Progress) -> Examination:
        parts = self.oracle, self.options, self.state, self.merit
        return examine(*parts, found.iterate, found.is_converged)

    def ascend(self, found: Progress, seen: Examination) -> PerConstraint:
        """Newton's duals are the penalty's slope, without the rounding error of ρg."""
        return found.iterate.multipliers

    def conclude(
        self, found: Progress, seen: Examination, multipliers: PerConstraint
    ) -> tuple[PathState, History]:
        state, at, before = self.state, found.iterate, self.state.findings
        span = jnp.maximum(state.span, jnp.abs(at.point))
        aim = self._aim(seen, span)
        stage, is_spent = self._next_stage(found, seen, multipliers, aim)
        # An answer within tolerance that does not end the solve is refuted or polished.
        is_futile = (
            ~found.is_converged | is_spent | (seen.answer.error <= 1) | before.is_optimal
        )
        is_better = before.is_optimal & (seen.answer.error < state.best.error / 2)
        idle = state.idle + (is_futile & ~is_better & self._is_smoothed_as_asked()).astype(
            jnp.int32
        )
        findings, answer, faults = self._judge(found, seen, idle >= _PATIENCE)
        best = choose(self._replaces_best(findings, answer, seen), answer, state.best)
        best = best._replace(proven=jnp.maximum(answer.proven, state.best.proven))

        idle = jnp.where(findings.is_optimal & ~before.is_optimal, 0, idle)
        patience = jnp.where(
            self.options.sharpens, _SHARPENING_PATIENCE, _POLISHING_PATIENCE
        )
        is_enough = best.is_polished & (best.error * self.options.rtol <= aim)
        unproven = (best.values[0] - best.proven) / best.tolerances.objective(
            best.values[0]
        )
        # A minimiser has half as many digits as its value.
        left = seen.bounds.pick(False).decrement / best.tolerances.objective(best.values[0])
        is_enough &= (aim > _EXACT) | (left * self.options.rtol <= _EXACT**1.7)
        is_enough &= (unproven <= 1) | (unproven > _PROVABLE)
        cost = multipliers @ seen.exact[1:]
        is_pinned = (cost - seen.farkas <= _PINNED * cost) | (seen.farkas <= 0)
        done = findings.is_optimal & (is_enough | (idle >= patience))
        done |= (
            findings.has_farkas & is_pinned | findings.has_ray & findings.has_feasible_point
        )

        # A ray counts only if some point is feasible, which rounding would fake so far out.
        # So feasibility alone is then sought from the start.
        # So does a solve that has met an overflow, with more caution.
        has_ray = seen.has_ray & (stage.objective_weight > 0)
        has_failed = (
            jnp.isnan(found.decrement)
            | (found.length == 0) & ~found.is_converged & (found.decrement > stage.target)
        ) & ~has_ray
        first = state.origin.stage
        first = select(has_failed, more_cautious(first, self.floors), first)
        origin = state.origin._replace(
            stage=first._replace(
                objective_weight=jnp.where(has_ray, 0, stage.objective_weight)
            )
        )
        restarts = has_ray | has_failed & ~findings.is_optimal
        iterate, stage = choose(
            restarts,
            (origin.iterate._replace(widths=first.widths), origin.stage),
            (at, stage),
        )
        record = self._record(found, seen.answer)
        new = PathState(
            iterate=iterate,
            stage=stage,
            origin=origin,
            is_active=seen.is_active,
            span=span,
            objective=seen.exact[0],
            best=best,
            findings=findings,
            faults=faults,
            idle=idle,
            work=state.work.plus_step(
                self.oracle,
                record.samples,
                record.passes * self.oracle.reader.source.tracked,
            ),
            done=done | findings.is_undefined | findings.is_stuck,
        )
        return new, record

    def _is_smoothed_as_asked(self) -> Flag:
        if self.options.floor is None:
            return jnp.array(True)
        own = sum(self.oracle.functions.entries)
        return jnp.all(self.state.stage.widths[:own] <= self.options.floor)

    def _judge(
        self, found: Progress, seen: Examination, is_stuck: Flag
    ) -> tuple[Findings, Answer, Faults]:
        """A claim is audited when it is first made, as is the last step of a failure."""
        state, answer, before, given = (
            self.state,
            seen.answer,
            self.state.findings,
            self.dense.given,
        )
        is_defined = jnp.isfinite(seen.heights + jnp.sum(seen.minorant.jacobian, axis=1))
        is_finite = jnp.all(is_defined) & ~jnp.isnan(found.decrement)
        counts = is_finite & self._is_smoothed_as_asked() & ~state.done
        if self.oracle.functions.pull is not None:
            # No check of convexity follows, and the weight of that term may be too small.
            counts &= ~found.is_indefinite
        is_optimal = counts & (answer.error <= 1) & (state.stage.objective_weight > 0)
        has_farkas = counts & (seen.farkas > 0) & ~is_optimal & ~before.is_optimal
        is_last = is_stuck | (state.work.steps + 1 == self.options.most_steps)
        is_due = (
            (is_optimal | has_farkas | is_last & counts)
            & ~before.is_optimal
            & ~before.has_farkas
        )

        is_sound, is_hopeless, contradicted, bound = self._audit(
            found, seen, has_farkas, is_due
        )
        stands = counts & is_sound
        answer = answer._replace(
            error=jnp.where(stands, answer.error, jnp.inf),
            lower_bound=bound,
            proven=jnp.where(
                stands & (is_due | before.is_optimal), answer.proven, -jnp.inf
            ),
        )
        findings = Findings(
            is_optimal=before.is_optimal | is_optimal & stands,
            has_farkas=before.has_farkas | has_farkas & stands,
            has_ray=before.has_ray | seen.has_ray,
            has_feasible_point=before.has_ray & seen.is_feasible,
            is_undefined=~is_finite
            & (is_stuck | (state.work.steps == 0) & ~jnp.all(jnp.isfinite(seen.exact))),
            is_stuck=is_stuck | is_hopeless,
        )
        shares = jnp.abs(
            found.iterate.multipliers * (seen.sizes + jnp.abs(seen.exact))[1:]
        )[: given - 1]
        members = shares > _PINNED * jnp.max(shares, initial=0)
        faults = Faults(
            conflict=jnp.where(has_farkas & stands, members, state.faults.conflict),
            contradicted=state.faults.contradicted | contradicted,
            undefined=~is_defined[:given],
            is_lost_in_rounding=state.faults.is_lost_in_rounding | seen.is_lost_in_rounding,
        )
        return findings, answer, faults

    def _audit(
        self, found: Progress, seen: Examination, is_farkas: Flag, is_due: Flag
    ) -> tuple[Flag, Flag, Bool[Array, " measures"], Scalar]:
        """Whether the claim is sound, whether a user's rule is at fault, the measures that
        contradict it, and the lower bound that allows for every value seen."""
        answer, parts = seen.answer, (self.oracle, self.options, self.state, self.merit)

        def held() -> tuple:
            result = audit(claim_of(*parts, found.iterate, seen, is_farkas), True)
            bound = jnp.where(is_farkas, answer.lower_bound, answer.values[0] - result.gap)
            return result.is_sound, result.is_hopeless, result.contradicted, bound

        none = self.state.faults.contradicted
        return only_if(is_due, held, lambda: (True, False, none, answer.lower_bound))

    def _replaces_best(self, findings: Findings, answer: Answer, seen: Examination) -> Flag:
        """Among answers within tolerance a polished one comes first, and among exact ones
        the latest."""
        best, exact = self.state.best, _EXACT / self.options.rtol
        ours, theirs = (
            jnp.maximum(each.error, jnp.minimum(exact, 1))
            + jnp.where(each.is_polished & (each.error <= 1), 0, 1)
            for each in (answer, best)
        )
        is_closer = (ours <= theirs) | self.state.findings.has_ray
        return jnp.where(findings.has_farkas, seen.farkas > 0, is_closer)

    def _aim(self, seen: Examination, span: Vector) -> Scalar:
        """The relative error at which to stop, which may be less than what is promised.

        Neither a constant in the objective nor a large term may hide a variable.
        """
        oracle, options, origin = self.oracle, self.options, self.state.origin
        effects = origin.gradient * span
        least = jnp.min(jnp.where(effects > 0, effects, jnp.inf)) / 10
        varying = options.rtol * jnp.maximum(seen.responses[0], origin.response)
        aim = jnp.clip(jnp.minimum(least, varying) / jnp.abs(seen.exact[0]), _EXACT, None)
        rows = oracle.reader.source.tracked
        is_cheap = options.may_finish(oracle) and rows <= _POLISHED_ROWS * oracle.size
        usual = _EXACT if is_cheap else aim
        return jnp.where(options.sharpens, jnp.minimum(aim, _SHARP), usual)

    def _next_stage(
        self, found: Progress, seen: Examination, multipliers: PerConstraint, aim: Scalar
    ) -> tuple[Stage, Flag]:
        """With whether τ has come down to rounding."""
        state, stage = self.state, self.state.stage
        weights = jnp.abs(jnp.append(stage.objective_weight, multipliers))
        least = 4 * ROUNDING * finite_or(weights @ seen.responses, 0)
        least += (
            _FAR_BELOW**2 * seen.answer.tolerances.objective_floor * self.options.rtol**0.5
        )
        answer, rtol = seen.answer, self.options.rtol
        allowed = answer.tolerances.objective(finite_or(answer.values[0], 0))
        # Narrower bands than a derivative needs would only make its matrix singular.
        is_sharpening = (answer.error <= 1) & self.options.sharpens
        enough = jnp.where(is_sharpening, _FAR_BELOW * aim * allowed / rtol, 0)
        outcome = Outcome(
            newton=found,
            minorant=seen.minorant,
            sizes=seen.sizes,
            move=found.iterate.point - state.iterate.point,
            rise=seen.exact[0] - state.objective,
            bound=seen.bounds.pick(False),
            least_target=jnp.maximum(least, jnp.minimum(enough, stage.target)),
            allowed=allowed,
            is_polishing=answer.error <= 1,
            lacks_only_proof=answer.is_polished
            & (answer.error <= jnp.minimum(aim / rtol, 1)),
        )
        stage = next_stage(self.dense, stage, outcome, multipliers, self.floors)
        return stage, stage.target <= least

    def _record(self, found: Progress, answer: Answer) -> History:
        oracle, values = self.oracle, answer.values
        return History(
            objective=values[0],
            violation=jnp.max(oracle.limits.violations(values[1:]), initial=0),
            gap=jnp.maximum(values[0] - answer.lower_bound, 0),
            samples=jnp.int32(oracle.reader.source.tracked),
            penalty=jnp.max(self.merit.penalty.strength[: values.size - 1], initial=0),
            smoothing=jnp.max(found.iterate.widths, initial=0),
            iterations=found.steps,
            # The examination reads the rows for the minorant and for the exact values.
            passes=(found.passes + 2).astype(FLOAT),
        )
