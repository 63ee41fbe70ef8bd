"""How the sample, the smoothing and the penalty change from one outer step to the next."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import ArrayLike

from ..._numbers import Flag, Scalar, epsilon
from ..._oracle.limits import PerConstraint
from ..._rows.sample import Count
from ..._smoothing.interpreter import PerSite
from ..._verdict.shortfall import Shortfall
from ..options import AdaptiveSchedule

# The least and the greatest factor on the sample. Between them it is what the sampling
# error asks for, times a margin.
_SAMPLE_GROWTH = (2, 4)
_SAMPLE_MARGIN = 1.2
# While the sample grows: a fourfold sample halves the noise, so the smoothing halves.
_EARLY_SHRINK = 0.5
_EARLY_PENALTY_GROWTH = 2.0
# A multiplier that rises by this factor is far from its value, and its penalty too soft.
_CLIMBING = 1.2
# On the final sample. Smoothing error is then of second order, and falls ninefold.
_SHRINK = 1 / 3
_PENALTY_GROWTH = 6.0
# Once the kinks have settled, a Newton step can foresee this much narrowing.
_LEAP = 3e-3
# Beyond this power of epsilon, a penalty costs the point more digits than it gains.
_STIFFEST_LEAP = -0.4
# Errors are driven down to this share of their tolerance.
_TARGET = 0.5
# Narrow bands make long moves slow, so they wait while their error is below this share of
# that which the multipliers cause.
_BALANCE = 0.1
# A penalty grows if its constraint's error keeps this share of the last step's.
_SLOW = 0.05
# On the edge of a function's domain, curvature is infinite and Newton's steps can jam.
# They then start afresh in a smaller set, which grows back as the bands narrow.
_FIRST_INSET = 0.3


class Stage(NamedTuple):
    """The settings of one outer step. Penalty and smoothing are relative to the scales."""

    samples: Count  # Nₖ and Mₖ
    penalty: PerConstraint  # ρₖ
    smoothing: PerSite  # ηₖ
    inset: Scalar  # the share by which steps keep away from the domain's boundary


class Progress(NamedTuple):
    """What an outer step achieved."""

    needs_samples: Flag
    sampling_error: Scalar  # as a multiple of its tolerance
    converged: Flag  # whether step 1 reached its accuracy
    ran_away: Flag  # whether the point outgrew the scales
    sunk_growth: Scalar  # by which factor, if the objective is below the bottom; else 0
    multiplier_growth: PerConstraint  # the factor on each, or 0 if it was 0
    shortfall: Shortfall
    earlier: Shortfall
    inset_error: Scalar  # what the inset costs, as a multiple of the tolerance
    is_settled: Flag
    has_working_rows: bool


def first_stage(
    schedule: AdaptiveSchedule, samples: Count, constraints: PerConstraint, sites: PerSite
) -> Stage:
    return Stage(
        samples,
        jnp.full_like(constraints, schedule.penalty),
        jnp.full_like(sites, schedule.smoothing),
        jnp.zeros((), sites.dtype),
    )


def stage_after_jam(schedule: AdaptiveSchedule, stage: Stage) -> Stage:
    first = first_stage(schedule, stage.samples, stage.penalty, stage.smoothing)
    return first._replace(inset=first.inset + _FIRST_INSET)


def stage_for_limits_alone(schedule: AdaptiveSchedule, stage: Stage) -> Stage:
    """Beside this penalty the objective is lost in rounding, until the limits are met."""
    first = first_stage(schedule, stage.samples, stage.penalty, stage.smoothing)
    return first._replace(penalty=first.penalty / epsilon(first.inset) ** 2)


def with_shared_bands(stage: Stage, sites: ArrayLike, smoothing: PerSite) -> Stage:
    return stage._replace(smoothing=jnp.where(sites, smoothing, stage.smoothing))


def leaps_needed(shortfall: Shortfall) -> Count:
    leaps = jnp.log(shortfall.total) / -math.log(_LEAP)
    return jnp.ceil(jnp.clip(leaps, 0, 1 / _LEAP)).astype(jnp.int32)


def stage_after_leap(stage: Stage, shortfall: Shortfall) -> Stage:
    stiffer = jnp.minimum(stage.penalty / _LEAP, epsilon(stage.penalty) ** _STIFFEST_LEAP)
    return stage._replace(
        penalty=jnp.maximum(stiffer, stage.penalty),
        smoothing=jnp.where(shortfall.smoothing > _TARGET, _LEAP, 1) * stage.smoothing,
    )


def next_stage(stage: Stage, progress: Progress) -> Stage:
    errors = progress.shortfall.smoothing
    enough = jnp.maximum(_TARGET, _BALANCE * progress.shortfall.multipliers)
    too_smooth = (jnp.sum(errors) > enough) & progress.converged
    narrows = too_smooth & (errors > enough / max(errors.size, 1))
    error = progress.shortfall.constraints
    slow = (error > _TARGET) & (error > progress.earlier.constraints * _SLOW)
    stiffens = slow & progress.converged
    # Working rows are exact only once they can hold every row in a band.
    shrink = _SHRINK**2 if progress.has_working_rows else _SHRINK
    needed = jnp.clip(enough / (2 * jnp.sum(errors)), _LEAP**0.5, shrink)
    shrink = jnp.where(progress.is_settled, needed, shrink)
    smoothing = jnp.where(narrows, shrink * stage.smoothing, stage.smoothing)
    penalty = jnp.where(stiffens, _PENALTY_GROWTH * stage.penalty, stage.penalty)
    grows = progress.needs_samples
    least, most = (factor * stage.samples for factor in _SAMPLE_GROWTH)
    asked = _SAMPLE_MARGIN * progress.sampling_error**2 * stage.samples.astype(error.dtype)
    samples = jnp.clip(jnp.minimum(asked, 2**30).astype(most.dtype), least, most)
    is_climbing = grows & (progress.multiplier_growth > _CLIMBING)
    early = stage.penalty * jnp.where(is_climbing, _PENALTY_GROWTH, _EARLY_PENALTY_GROWTH)
    # A fall proves nothing until the point is feasible, and it may overflow in a few steps.
    leap = 2 * progress.sunk_growth * error * stage.penalty
    early = jnp.maximum(early, jnp.minimum(leap, jnp.finfo(leap.dtype).max ** 0.5))
    return Stage(
        jnp.where(grows, samples, stage.samples),
        jnp.where(grows | progress.ran_away, early, penalty),
        jnp.where(grows, _EARLY_SHRINK * stage.smoothing, smoothing),
        jnp.where(progress.inset_error > enough / 2, _SHRINK, 1) * stage.inset,
    )
