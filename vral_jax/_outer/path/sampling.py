"""With a sampler, the central path solves one sample after another, each from the last.

A solved sample ends the solve if it is large enough, and fresh draws confirm its answer.
"""

import dataclasses

import jax.numpy as jnp

from ..._numbers import FLOAT, Flag
from ..._oracle.limits import PerMeasure
from ..._oracle.oracle import Oracle
from ..._verdict.confidence import assessed, confirmed, is_representative
from ..._verdict.promise import IN_SAMPLE_SHARE
from ..options import Options
from .state import PathState

# The least and the greatest factor between one size of sample and the next.
_GROWTH = 2.0, 4.0
# Errors fall as the root of the size, and the next size allows for this much more.
_SPARE = 1.2


def with_sampling(
    oracle: Oracle,
    options: Options,
    state: PathState,
    margins: PerMeasure,
    is_suspect: Flag,
    is_plainly_so: Flag,
) -> PathState:
    """The `state` after a step, with the verdict on its sample and the next one's size.

    The sample `is_suspect` if it seems to be infeasible or unbounded, which a pass over the
    same draws must then verify if it `is_plainly_so`.
    """
    assert state.round is not None and state.sampling is not None
    best, count, most = state.best, state.round.working.count, options.most_samples
    allowed, is_solved = (
        best.tolerances.times(1 / IN_SAMPLE_SHARE),
        state.findings.is_optimal,
    )
    multipliers = state.answer.multipliers
    sampling = assessed(
        state.sampling, oracle, count, best.values, multipliers, margins, allowed
    )
    sampling = confirmed(
        sampling,
        oracle,
        (best.point, best.values[0], multipliers),
        count,
        allowed,
        options.confidence,
        most,
        is_solved & (sampling.error <= 1),
    )
    is_enough = is_solved & (sampling.error <= 1)
    is_read_again = is_plainly_so & is_representative(oracle, count) | state.round.is_stale
    is_short = jnp.where(is_solved, ~is_enough, is_suspect & ~is_read_again & ~state.done)
    growth = jnp.where(
        is_solved, jnp.clip(_SPARE * sampling.error**2, *_GROWTH), _GROWTH[1]
    )
    larger = jnp.fmin(growth * count.astype(FLOAT), most).astype(jnp.int32)
    grows = is_short & (count < most)
    work = state.work
    return dataclasses.replace(
        state,
        round=state.round._replace(
            next_count=jnp.where(grows, larger, jnp.where(is_read_again, count, 0))
        ),
        sampling=sampling,
        best=best._replace(error=jnp.where(grows, jnp.inf, best.error)),
        findings=state.findings._replace(is_optimal=is_enough),
        idle=jnp.where(grows, 0, state.idle),
        work=work.plus(oracle, sampling.checked, sampling.checked.astype(FLOAT)),
        done=jnp.where(is_solved | is_short, ~grows, state.done),
    )
