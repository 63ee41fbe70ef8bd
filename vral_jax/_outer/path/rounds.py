"""When the central path reads a whole sample, and how large a one.

Between passes it follows the restricted problem. A verdict on a data set counts only in a
step that has just read all of it, so bad working sets cost passes and never an answer.
"""

import jax.numpy as jnp

from ..._newton.step import Iterate, Progress
from ..._numbers import FLOAT, Flag, select
from ..._oracle.oracle import Oracle
from ..._rows.sample import Count
from ..options import Options
from .examination import Examination
from .schedule import SHRINK, Stage
from .state import PathState, Round

# A pass is due when τ has fallen by this factor since the last.
_FALL = 30.0
# N rows fit their own noise by about n/N of the measures' size. A sample is this many
# times as large as would keep that below τ, and at least the second multiple of the last.
_MARGIN, _LEAST_GROWTH = 5.0, 4
# Beyond this share of a data set, all of it is read.
_MOST_PART = 1 / 3


def retraced(
    old: PathState, seen: Examination, iterate: Iterate, stage: Stage
) -> tuple[Iterate, Stage, Flag | bool]:
    """The next iterate and stage, and whether the path goes back.

    It does if a row that was not held is undefined at the minimiser. That row is then held.
    A step that only waited for a pass leaves the stage as it was.
    """
    if (now := old.round) is None:
        return iterate, stage, False
    is_lost = (now.next_count > 0) & ~now.is_stale & ~jnp.all(jnp.isfinite(seen.exact))
    iterate = iterate._replace(point=jnp.where(is_lost, now.defined, iterate.point))
    return iterate, select(is_lost | now.is_stale, old.stage, stage), is_lost


def next_round(
    oracle: Oracle,
    options: Options,
    states: tuple[PathState, PathState],
    found: Progress,
    seen: Examination,
    restarts: Flag,
) -> Round | None:
    """From the `states` before and after a step. A sampler's is planned by its verdict."""
    (old, new), working = states, seen.reading.working
    if old.round is None or working is None:
        return None
    target = jnp.where(old.round.next_count > 0, old.stage.target, old.round.target)
    is_known = (old.round.next_count > 0) & jnp.all(jnp.isfinite(seen.exact))
    defined = jnp.where(is_known, found.iterate.point, old.round.defined)
    now = Round(working, target, jnp.where(restarts, working.samples, 0), restarts, defined)
    if not oracle.reader.is_exact:
        return now
    # The working sets may be to blame for a step that made no plain progress.
    move = jnp.abs(found.iterate.point - old.iterate.point)
    is_odd = ~found.is_converged | jnp.any(move > old.stage.reach)
    is_odd |= new.stage.target >= old.stage.target
    may_be_solved = (seen.closable <= 1) | new.findings.is_optimal
    may_have_none = seen.is_deep | (seen.farkas > 0) | (new.stage.objective_weight == 0)
    is_last = new.work.steps + 1 >= options.most_steps
    wants_all = may_be_solved | may_have_none | restarts | is_last
    return now._replace(next_count=_next_count(oracle, now, new, seen, is_odd, wants_all))


def _next_count(
    oracle: Oracle,
    now: Round,
    new: PathState,
    seen: Examination,
    is_odd: Flag,
    wants_all: Flag,
) -> Count:
    every, last = oracle.reader.source.size, now.working.samples.astype(FLOAT)
    assert every is not None
    size = jnp.abs(jnp.append(1, new.iterate.multipliers)) @ seen.sizes
    needed = _MARGIN * oracle.size * size / new.stage.target
    wanted = jnp.fmax(needed / SHRINK, _LEAST_GROWTH * last)
    count = jnp.where(wants_all | (wanted > _MOST_PART * every), every, wanted)
    is_outgrown = (needed > last) & (last < every)
    is_due = wants_all | is_odd | is_outgrown | (new.stage.target <= now.target / _FALL)
    return jnp.where(is_due, count, 0).astype(jnp.int32)
