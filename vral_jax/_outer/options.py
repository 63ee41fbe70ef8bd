"""What the user asks of a solve that sets its own schedule."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._numbers import Flag, Scalar, Setting, as_setting
from .._oracle.oracle import Oracle
from .._oracle.plan import Plan

# Above this relative error, the derivative of an exact answer may be off by over a percent.
_BLURRED = 1e-6
# The relative error at which a solve that is differentiated aims.
SHARP = 2e-9


class AdaptiveSchedule(eqx.Module):
    """Follow the central path, on a sample that grows as the gap closes.

    Args:
        penalty: a factor on ρ.
        smoothing: the first η, as a share of the size of each kink's argument.
    """

    penalty: ArrayLike
    smoothing: ArrayLike

    def __init__(self, penalty: Setting = 0.3, smoothing: Setting = 0.5):
        self.penalty = as_setting(penalty, "penalty")
        self.smoothing = as_setting(smoothing, "smoothing")


class Options(NamedTuple):
    schedule: AdaptiveSchedule
    rtol: Scalar
    confidence: Scalar
    floor: Scalar | None  # the smoothing at which the user stops
    most_samples: int
    most_steps: int
    plan: Plan
    sharpens: Flag  # whether to go beyond `rtol`, for the sake of derivatives

    def is_blurred(self, error: Scalar) -> Flag:
        """Whether an answer with this relative error is too rough to differentiate."""
        return self.sharpens & (error > _BLURRED) & (self.floor is None)

    def may_finish(self, oracle: Oracle) -> bool:
        """Whether an exact answer exists, and is what the user asked for."""
        is_plain = self.floor is None and oracle.functions.pull is None
        return is_plain and oracle.reader.is_exact

    def has_bad_setting(self, oracle: Oracle) -> Flag:
        """Options escape their checks when they are traced."""
        shares, schedule = jnp.stack([self.rtol, self.confidence]), self.schedule
        valid = jnp.all((shares > 0) & (shares < 1))
        valid &= (jnp.asarray(schedule.penalty) > 0) & (jnp.asarray(schedule.smoothing) > 0)
        valid &= self.floor is None or self.floor > 0
        return ~valid | oracle.has_bad_setting()
