"""One outer step on the central path: minimise, examine, and set the next target."""

import dataclasses

import jax.numpy as jnp

from ..._newton.step import Iterate, Progress, minimise
from ..._numbers import FLOAT, ROUNDING, Flag, Scalar, choose, finite_or, select
from ..._oracle.held import HeldOracle
from ..._oracle.limits import PerConstraint
from ..._oracle.oracle import Oracle
from ..._rows.sample import Count
from ..._solution import History
from ..._working.state import held_of
from ..options import Options
from .examination import VERIFIED, Examination, candidates_of, examine
from .judgement import is_smoothed_as_asked, judge
from .reading import Reading, reading_of
from .rounds import next_round, retraced
from .sampling import noise_of, with_sampling
from .schedule import SHRINK, Outcome, Stage, merit_of, more_cautious, next_stage
from .state import Origin, PathState
from .stopping import aim_of, best_of, gains, is_finished, is_pinned

# τ need not fall further than this share of the error at which it aims.
_FAR_BELOW = 1e-2
# In a large problem it takes no long stride below this share.
_NEAR_BELOW = 0.1
# With working rows, τ is held once it leaves no more than this share of that error.
_CLOSABLE = 0.9
# The most Newton steps in one outer step, by default and while an answer is only polished.
NEWTON_STEPS, _POLISHING_STEPS = 20, 8
# The futile outer steps that end a solve: before it has an answer, after, and after if it
# is differentiated.
_PATIENCE, _POLISHING_PATIENCE, _SHARPENING_PATIENCE = 10, 2, 4


@dataclasses.dataclass
class PathStep:
    """Both of its parts stand for one sample, so Mₖ = Nₖ."""

    oracle: Oracle
    state: PathState
    options: Options
    newton_steps: int

    def __post_init__(self) -> None:
        held, state = self._held(), self.state
        penalty = jnp.asarray(self.options.schedule.penalty, FLOAT)
        self.merit = merit_of(held, state.stage, penalty, state.iterate)
        self.floors = held.floors(self.options.floor)

    def _held(self) -> HeldOracle:
        state = self.state
        return state.held(self.oracle, self.options.plan).shifted(state.origin.offsets)

    def minimise(self) -> Progress:
        state, stage = self.state, self.state.stage
        is_optional = state.findings.is_optimal & ~self.options.sharpens
        most = jnp.where(
            is_optional, min(_POLISHING_STEPS, self.newton_steps), self.newton_steps
        )
        waits = state.done | (state.round is not None and state.round.is_stale)
        return minimise(
            self.merit, state.iterate, stage.accuracy, jnp.where(waits, 0, most)
        )

    def measure(self, found: Progress) -> Examination:
        oracle, options, state, at = self.oracle, self.options, self.state, found.iterate
        candidates = candidates_of(oracle, state, self.merit, at)
        points = candidates.points if state.round is None else candidates.points[VERIFIED]
        reading = reading_of(
            oracle, options.plan, state.round, self.merit, at, points, self.floors
        )
        if reading.working is not None:
            held = held_of(oracle, options.plan, reading.working)
            self.merit = self.merit._replace(oracle=held.shifted(state.origin.offsets))
        found = _with_duals(found, reading)
        return examine(oracle, options, state, self.merit, found, candidates, reading)

    def ascend(self, found: Progress, seen: Examination) -> PerConstraint:
        """Newton's duals are the penalty's slope, without the rounding error of ρg."""
        return found.iterate.multipliers

    def conclude(
        self, found: Progress, seen: Examination, multipliers: PerConstraint
    ) -> tuple[PathState, History]:
        oracle, options, found = self.oracle, self.options, _with_duals(found, seen.reading)
        if oracle.reader.is_exact:
            return self._concluded(found, seen, multipliers)
        noise = noise_of(oracle, options, self.merit.oracle, found.iterate.point, seen)
        # A conflict must be more than the sample's noise.
        farkas = seen.farkas - jnp.abs(multipliers[: noise.size - 1]) @ noise[1:]
        new, record = self._concluded(found, seen._replace(farkas=farkas), multipliers)
        return with_sampling(
            oracle, options, (self.state, new), seen, noise, farkas
        ), record

    def _concluded(
        self, found: Progress, seen: Examination, multipliers: PerConstraint
    ) -> tuple[PathState, History]:
        oracle, options, state = self.oracle, self.options, self.state
        was_optimal = state.findings.is_optimal
        span = jnp.maximum(state.span, jnp.abs(found.iterate.point))
        aim = aim_of(oracle, options, state, seen, span)
        stage, is_spent = self._next_stage(found, seen, multipliers, aim)

        # An answer within tolerance that does not end the solve is refuted or polished.
        is_futile = ~found.is_converged | is_spent | (seen.answer.error <= 1) | was_optimal
        is_futile &= ~(was_optimal & gains(state.best, seen.answer))
        is_futile &= is_smoothed_as_asked(oracle, options, state)
        if state.round is not None:
            is_futile &= ~state.round.is_stale
        idle = state.idle + is_futile.astype(jnp.int32)
        judged = judge(oracle, options, state, self.merit, found, seen, idle >= _PATIENCE)
        findings, best = judged.findings, best_of(state, judged, seen, options.rtol)
        idle = jnp.where(findings.is_optimal & ~was_optimal, 0, idle)

        patience = jnp.where(options.sharpens, _SHARPENING_PATIENCE, _POLISHING_PATIENCE)
        is_over = is_finished(best, seen, aim, options.rtol) | (idle >= patience)
        done = findings.is_optimal & is_over | findings.is_undefined | findings.is_stuck
        done |= findings.has_farkas & is_pinned(seen, multipliers)
        done |= findings.has_ray & findings.has_feasible_point

        iterate, stage, origin, restarts = self._restarted(
            found, seen, stage, findings.is_optimal
        )
        record, drawn = self._record(found, seen)
        new = dataclasses.replace(
            state,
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
            work=state.work.plus_step(
                oracle, drawn, record.passes * record.samples.astype(FLOAT)
            ),
            done=done,
        )
        following = next_round(oracle, options, (state, new), found, seen, restarts)
        return dataclasses.replace(new, round=following), record

    def _restarted(
        self, found: Progress, seen: Examination, stage: Stage, is_optimal: Flag
    ) -> tuple[Iterate, Stage, Origin, Flag]:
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
        restarts = has_ray | has_failed & ~is_optimal
        iterate, stage, is_lost = retraced(self.state, seen, found.iterate, stage)
        afresh = origin.iterate._replace(widths=first.widths), first
        iterate, stage = choose(restarts, afresh, (iterate, stage))
        return iterate, stage, origin._replace(stage=first), restarts | is_lost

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
        wanted = jnp.minimum(aim / rtol, 1)
        if not self.options.plan.is_small:
            # Each step far below the tolerance would be dear.
            enough = jnp.maximum(
                enough, jnp.minimum(_NEAR_BELOW * wanted * allowed, SHRINK * stage.target)
            )
        lacks_only_proof = answer.is_polished & (answer.error <= wanted)
        if state.round is not None:
            # What a pass leaves is a residual, which a lower τ would not mend.
            lacks_only_proof |= (seen.closable <= _CLOSABLE * wanted) & (
                answer.error > wanted
            )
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
            lacks_only_proof=lacks_only_proof,
        )
        stage = next_stage(self.merit.oracle, stage, outcome, multipliers, self.floors)
        return stage, stage.target <= least

    def _record(self, found: Progress, seen: Examination) -> tuple[History, Count]:
        """With the samples that the step drew."""
        oracle = self.oracle
        answer = seen.answer
        now = self.state.round
        working = seen.reading.working
        count = jnp.int32(self.merit.oracle.rows) if working is None else working.samples
        drawn, values = count, answer.values
        # The examination reads the rows for the minorant and for the exact values.
        rows_read = (found.passes + 2).astype(FLOAT) * self.merit.oracle.rows
        if (columns := self.merit.oracle.columns) is not None:
            rows_read = rows_read * columns.chosen.size / oracle.size + 2 * count
        if now is not None:
            rows_read += now.next_count.astype(FLOAT)
            drawn = jnp.where(self.state.work.steps == 0, count, now.next_count)
        record = History(
            objective=values[0],
            violation=jnp.max(oracle.limits.violations(values[1:]), initial=0),
            gap=jnp.maximum(values[0] - answer.lower_bound, 0),
            samples=count,
            penalty=jnp.max(self.merit.penalty.strength[: values.size - 1], initial=0),
            smoothing=jnp.max(found.iterate.widths, initial=0),
            iterations=found.steps,
            passes=rows_read / count.astype(FLOAT),
        )
        return record, drawn


def _with_duals(found: Progress, reading: Reading) -> Progress:
    return found._replace(iterate=found.iterate._replace(kink_duals=reading.duals))
