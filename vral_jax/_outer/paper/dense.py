"""Step 1 of a `PaperSchedule` by primal-dual Newton steps.

λ, ρ and η are the schedule's. Only the domain needs a central path, so τ falls to a share
of the accuracy that is asked for, while the bands narrow to η.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..._duality.lagrangian import Penalty
from ..._newton.barriers import barriers_of
from ..._newton.step import Iterate, minimise
from ..._numbers import FLOAT, Flag
from ..._oracle.dense import DenseOracle
from ..._oracle.oracle import Oracle
from ..._problem.projections import Vector
from ..._rows.sample import Sample
from ..._verdict.bounds import ROUNDING
from ..path.schedule import SHRINK, Stage, merit_of, reach_after
from ..path.start import origin_of
from .schedule import Settings

# The last τ, as a share of the accuracy. The barriers and Newton's error each cost about τ.
_LAST_TARGET = 0.1


class _Path(NamedTuple):
    iterate: Iterate
    stage: Stage
    steps: Int[Array, ""]
    passes: Int[Array, ""]
    done: Flag


def minimiser(
    oracle: Oracle,
    sample: Sample,
    start: Vector,
    penalty: Penalty,
    settings: Settings,
    most_steps: int,
) -> tuple[Vector, Int[Array, ""], Int[Array, ""]]:
    """A point of the domain, with the Newton steps and the passes that it took."""
    dense, one = DenseOracle(oracle, sample), jnp.ones((), FLOAT)
    x, floors = start[: oracle.layout.size], dense.floors(settings.smoothing)
    assert floors is not None
    origin = origin_of(oracle, dense, x, penalty.multipliers, one, one, floors)
    last = jnp.maximum(_LAST_TARGET * settings.accuracy, ROUNDING * origin.response)
    barriers = barriers_of(dense.form)
    is_own = np.arange(1, dense.limits.size) >= dense.given
    is_given = np.arange(sum(dense.sites)) < sum(oracle.functions.entries)

    def given(values: Array, own: Array) -> Array:
        return jnp.concatenate([values, own[values.size :]])

    def advance(now: _Path) -> _Path:
        stage, centre = now.stage, now.iterate.point
        merit = merit_of(dense, barriers, stage, one, centre)
        fixed = merit.penalty._replace(
            multipliers=given(penalty.multipliers, merit.penalty.multipliers),
            strength=given(penalty.strength, merit.penalty.strength),
            shift=jnp.where(is_own, merit.penalty.shift, 0),
        )
        merit = merit._replace(penalty=fixed)
        found = minimise(merit, now.iterate, stage.target, most_steps - now.steps)
        move = jnp.abs(found.iterate.point - centre)
        # The proximal term may have held a long move back.
        is_free = jnp.all(move < stage.reach)
        is_last = (stage.target <= last) & jnp.all(~is_given | (stage.widths <= floors))
        stage = stage._replace(
            target=jnp.maximum(jnp.where(is_free, SHRINK, 1) * stage.target, last),
            multipliers=found.iterate.multipliers,
            widths=jnp.maximum(SHRINK * stage.widths, floors),
            reach=reach_after(stage.reach, move),
        )
        steps, passes = now.steps + found.steps, now.passes + found.passes
        done = is_last & is_free | jnp.isnan(found.decrement) | (steps >= most_steps)
        return _Path(found.iterate, stage, steps, passes, done)

    none = jnp.int32(0)
    first = _Path(origin.iterate, origin.stage, none, none, jnp.array(False))
    end = jax.lax.while_loop(lambda now: ~now.done, advance, first)
    return oracle.domain.restore(end.iterate.point), end.steps, end.passes
