"""Step 1 of a `PaperSchedule` by primal-dual Newton steps.

λ, ρ and η are the schedule's. Only the domain needs a central path, so τ falls to a share
of the accuracy that is asked for, while the bands narrow to η.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..._newton import step as newton
from ..._newton.step import Iterate
from ..._numbers import FLOAT, ROUNDING, Flag, Scalar
from ..._oracle.held import HeldOracle
from ..._oracle.lagrangian import Penalty
from ..._oracle.oracle import Oracle
from ..._oracle.plan import Plan
from ..._oracle.restriction import Restriction
from ..._problem.projections import Vector
from ..._rows.sample import Sample
from ..._working.state import Working, first_working, held_of
from ..path.origin import origin_of
from ..path.reading import query_of, read
from ..path.schedule import SHRINK, Stage, merit_of, reach_after
from .schedule import Settings

# The last τ, as a share of the accuracy. The barriers and Newton's error each cost about τ.
_LAST_TARGET = 0.1


class Task(NamedTuple):
    oracle: Oracle
    sample: Sample
    start: Vector
    penalty: Penalty
    settings: Settings


class _Path(NamedTuple):
    iterate: Iterate
    stage: Stage
    working: Working | None
    steps: Int[Array, ""]
    rows_read: Scalar
    done: Flag


def minimise(
    task: Task, plan: Plan, most_steps: int
) -> tuple[Vector, Int[Array, ""], Scalar]:
    """A point of the domain, with the Newton steps taken and the rows read."""
    oracle, sample, start, penalty, settings = task
    count, one = sample.count.astype(FLOAT), jnp.ones((), FLOAT)

    def held_on(working: Working | None) -> HeldOracle:
        if working is None:
            return HeldOracle(oracle, Restriction.to_all(oracle, sample), plan.band)
        return held_of(oracle, plan, working)

    held = held_on(first := first_working(oracle, plan, start))
    x, floors = start[: oracle.layout.size], held.floors(settings.smoothing)
    assert floors is not None
    origin, _ = origin_of(
        oracle, held, x, penalty.multipliers, one, one, floors, plan.is_dense
    )
    last = jnp.maximum(_LAST_TARGET * settings.accuracy, ROUNDING * origin.response)
    is_own = np.arange(1, held.limits.size) >= held.given
    is_given = np.arange(sum(held.sites)) < sum(oracle.functions.entries)

    def given(values: Array, own: Array) -> Array:
        return jnp.concatenate([values, own[values.size :]])

    def advance(now: _Path) -> _Path:
        stage, working = now.stage, now.working
        merit = merit_of(held_on(working), stage, one, now.iterate)
        fixed = merit.penalty._replace(
            multipliers=given(penalty.multipliers, merit.penalty.multipliers),
            strength=given(penalty.strength, merit.penalty.strength),
            shift=jnp.where(is_own, merit.penalty.shift, 0),
        )
        merit = merit._replace(penalty=fixed)
        found = newton.minimise(merit, now.iterate, stage.target, most_steps - now.steps)
        at, move = found.iterate, jnp.abs(found.iterate.point - merit.centre)
        # The proximal term may have held a long move back.
        is_free = jnp.all(move < stage.reach)
        is_last = (stage.target <= last) & jnp.all(~is_given | (stage.widths <= floors))
        rows_read = found.passes.astype(FLOAT) * jnp.minimum(count, held.rows)
        if working is not None:
            # A last step shows the error that the pass before it had left.
            is_last &= (found.steps <= 1) & (now.steps > 0)
            query = query_of(merit, at, at.point[None], floors)
            working, duals, *_ = read(
                oracle, plan, working, sample.count, query, at.kink_duals
            )
            at = at._replace(kink_duals=duals)
            rows_read += count
        stage = stage._replace(
            target=jnp.maximum(jnp.where(is_free, SHRINK, 1) * stage.target, last),
            multipliers=at.multipliers,
            widths=jnp.maximum(SHRINK * stage.widths, floors),
            reach=reach_after(stage.reach, move),
        )
        steps = now.steps + found.steps
        done = is_last & is_free | jnp.isnan(found.decrement) | (steps >= most_steps)
        return _Path(at, stage, working, steps, now.rows_read + rows_read, done)

    begun = _Path(
        origin.iterate, origin.stage, first, jnp.int32(0), 0 * one, jnp.array(False)
    )
    end = jax.lax.while_loop(lambda now: ~now.done, advance, begun)
    return oracle.domain.restore(end.iterate.point), end.steps, end.rows_read
