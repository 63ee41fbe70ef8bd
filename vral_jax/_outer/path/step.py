"""One outer step on the central path: minimise, examine, and set the next target."""

import dataclasses

import jax.numpy as jnp

from ..._newton.barriers import barriers_of
from ..._newton.step import Iterate, Progress, minimise
from ..._numbers import FLOAT, Flag, Scalar, choose, finite_or, select
from ..._oracle.dense import DenseOracle
from ..._oracle.limits import PerConstraint
from ..._oracle.oracle import Oracle
from ..._solution import History
from ..._verdict.bounds import ROUNDING
from ..options import Options
from .examination import Examination, examine
from .judgement import is_smoothed_as_asked, judge
from .schedule import Outcome, Stage, merit_of, more_cautious, next_stage
from .state import Answer, Origin, PathState
from .stopping import aim_of, best_of, is_finished, is_pinned

# τ need not fall further than this share of the error at which it aims.
_FAR_BELOW = 1e-2
# The most Newton steps in one outer step, by default and while an answer is only polished.
NEWTON_STEPS, _POLISHING_STEPS = 20, 8
# The futile outer steps that end a solve: before it has an answer, after, and after if it
# is differentiated.
_PATIENCE, _POLISHING_PATIENCE, _SHARPENING_PATIENCE = 10, 2, 4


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
        oracle, options, state = self.oracle, self.options, self.state
        was_optimal = state.findings.is_optimal
        span = jnp.maximum(state.span, jnp.abs(found.iterate.point))
        aim = aim_of(oracle, options, state, seen, span)
        stage, is_spent = self._next_stage(found, seen, multipliers, aim)

        # An answer within tolerance that does not end the solve is refuted or polished.
        is_futile = ~found.is_converged | is_spent | (seen.answer.error <= 1) | was_optimal
        is_futile &= ~(was_optimal & (seen.answer.error < state.best.error / 2))
        is_futile &= is_smoothed_as_asked(oracle, options, state)
        idle = state.idle + is_futile.astype(jnp.int32)
        judged = judge(oracle, options, state, self.merit, found, seen, idle >= _PATIENCE)
        findings, best = judged.findings, best_of(state, judged, seen, options.rtol)
        idle = jnp.where(findings.is_optimal & ~was_optimal, 0, idle)

        patience = jnp.where(options.sharpens, _SHARPENING_PATIENCE, _POLISHING_PATIENCE)
        is_over = is_finished(best, seen, aim, options.rtol) | (idle >= patience)
        done = findings.is_optimal & is_over | findings.is_undefined | findings.is_stuck
        done |= findings.has_farkas & is_pinned(seen, multipliers)
        done |= findings.has_ray & findings.has_feasible_point

        iterate, stage, origin = self._restarted(found, seen, stage, findings.is_optimal)
        record = self._record(found, seen.answer)
        rows_read = record.passes * oracle.reader.source.tracked
        new = PathState(
            iterate=iterate,
            stage=stage,
            origin=origin,
            is_active=seen.is_active,
            span=span,
            objective=seen.exact[0],
            best=best,
            findings=findings,
            faults=judged.faults,
            idle=idle,
            work=state.work.plus_step(oracle, record.samples, rows_read),
            done=done,
        )
        return new, record

    def _restarted(
        self, found: Progress, seen: Examination, stage: Stage, is_optimal: Flag
    ) -> tuple[Iterate, Stage, Origin]:
        """A solve goes back to its start, with more caution, after an overflow.

        It also does after a ray, and then seeks feasibility alone. A ray counts only if
        some point is feasible, which rounding would fake so far out.
        """
        has_ray, origin = seen.has_ray & (stage.objective_weight > 0), self.state.origin
        is_jammed = (found.length == 0) & ~found.is_converged
        has_failed = jnp.isnan(found.decrement) | is_jammed & (
            found.decrement > stage.target
        )
        has_failed &= ~has_ray
        first = select(has_failed, more_cautious(origin.stage, self.floors), origin.stage)
        first = first._replace(
            objective_weight=jnp.where(has_ray, 0, stage.objective_weight)
        )
        iterate, stage = choose(
            has_ray | has_failed & ~is_optimal,
            (origin.iterate._replace(widths=first.widths), first),
            (found.iterate, stage),
        )
        return iterate, stage, origin._replace(stage=first)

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
        answer, rtol, sizes = seen.answer, self.options.rtol, state.origin.sizes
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
            bound=seen.bound,
            least_target=jnp.maximum(least, jnp.minimum(enough, stage.target)),
            allowed=allowed,
            inflation=weights[1 : sizes.size] @ sizes[1:] / (sizes[0] + seen.sizes[0]),
            is_feasible=seen.is_feasible,
            seeks_ray=seen.is_deep,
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
