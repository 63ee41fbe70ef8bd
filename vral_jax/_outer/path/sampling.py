"""With a sampler, the central path solves one sample after another, each from the last.

A solved sample ends the solve if it is large enough, and fresh draws confirm its answer.
"""

import dataclasses

import jax.numpy as jnp

from ..._numbers import FLOAT, Scalar
from ..._oracle.held import HeldOracle
from ..._oracle.limits import PerMeasure
from ..._oracle.oracle import Oracle
from ..._oracle.ratios import deviations
from ..._problem.projections import Vector
from ..._verdict.confidence import assessed, confirmed, is_representative, margins
from ..._verdict.promise import IN_SAMPLE_SHARE
from ..options import Options
from .examination import Examination
from .state import PathState

# The least and the greatest factor between one size of sample and the next.
_GROWTH = 2.0, 4.0
# Errors fall as the root of the size, and the next size allows for this much more.
_SPARE = 1.2


def noise_of(
    oracle: Oracle, options: Options, held: HeldOracle, point: Vector, seen: Examination
) -> PerMeasure:
    """The margins that the size of the sample calls for."""
    assert seen.reading.working is not None
    restriction, means = held.restriction, seen.exact[: held.given] + oracle.limits.value
    spreads = deviations(restriction.applied_to(oracle), restriction.chunk, point, means)
    errors = spreads / jnp.sqrt(seen.reading.working.samples.astype(FLOAT))
    return margins(errors, options.confidence, held.given)


def with_sampling(
    oracle: Oracle,
    options: Options,
    states: tuple[PathState, PathState],
    seen: Examination,
    noise: PerMeasure,
    farkas: Scalar,
) -> PathState:
    """The state after a step, with the verdict on its sample and the next one's size.

    A sample that seems to have no answer is read again if that is plain beside its noise,
    as a positive `farkas` is. Otherwise it grows.
    """
    old, state = states
    assert old.round is not None and state.round is not None and state.sampling is not None
    is_open = seen.is_deep | (state.stage.objective_weight == 0)
    is_suspect, is_plainly_so = is_open | (seen.farkas > 0), is_open | (farkas > 0)
    has_grown = state.round.working.samples > old.round.working.samples
    before = jnp.where(has_grown, seen.exact[: noise.size], state.sampling.before)
    best, count, most = state.best, state.round.working.samples, options.most_samples
    allowed = best.tolerances.times(1 / IN_SAMPLE_SHARE)
    is_solved = state.findings.is_optimal
    multipliers = state.answer.multipliers
    sampling = assessed(
        state.sampling._replace(before=before),
        oracle,
        count,
        best.values,
        multipliers,
        noise,
        allowed,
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
