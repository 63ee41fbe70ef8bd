"""The schedules of the paper, which are fixed in advance."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from ..._numbers import (
    FLOAT,
    Scalar,
    Setting,
    as_sequence,
    as_setting,
    check_count,
    is_traced,
    term_of,
)
from ..._oracle.limits import PerConstraint
from ..._problem.projections import onto_l1_ball

# The paper leaves Nₖ open. This many for each of Mₖ keeps step 1's error below step 2's.
_SAMPLES_PER_MULTIPLIER_SAMPLE = 100

Counts = int | Callable | None


class Settings(NamedTuple):
    penalty: Scalar  # ρₖ
    smoothing: Scalar  # ηₖ
    accuracy: Scalar  # εₖηₖᵇ


class PaperSchedule(eqx.Module):
    """VR-AL as published: sequences in the user's units, and Definition 1's smoothing.

    Each sequence is a constant, or an optax-style schedule of the steps taken so far,
    which are k − 1. Step 2 has its own sample. All `max_steps` steps are run, unless a
    sample would pass `max_samples`, and only then is the answer judged.

    Args:
        penalty: ρₖ. A number is multiplied by ζᵏ.
        growth: ζ, which is 1 for a constant penalty.
        delta: δ in the default sequences.
        smoothing: ηₖ. The default is k^−(2+δ) / ζᵏ.
        accuracy: εₖ. A Newton solver stops step 1 at an error of εₖηₖᵇ.
        power: b.
        samples: Nₖ, the first-order samples. The default is 100 Mₖ.
        multiplier_samples: Mₖ, the zeroth-order samples. The default is ζ²ᵏ k^(2+δ).
        multiplier_bound: a cap on the sum of the multipliers, such as `check` gives.
        averaged: whether to return the means of x and λ over the steps, or the last
            ones. The default is to average unless ζ > 1.
    """

    penalty: ArrayLike | Callable
    smoothing: ArrayLike | Callable | None
    accuracy: ArrayLike | Callable
    power: ArrayLike
    multiplier_bound: ArrayLike | None
    growth: float = eqx.field(static=True)
    delta: float = eqx.field(static=True)
    samples: Counts = eqx.field(static=True)
    multiplier_samples: Counts = eqx.field(static=True)
    averaged: bool = eqx.field(static=True)

    def __init__(
        self,
        penalty: Setting = 1.0,
        *,
        growth: float = 1.0,
        delta: float = 0.1,
        smoothing: Setting | Callable | None = None,
        accuracy: Setting | Callable = 1.0,
        power: Setting = 1.0,
        samples: Counts = None,
        multiplier_samples: Counts = None,
        multiplier_bound: Setting | None = None,
        averaged: bool | None = None,
    ):
        self.growth = _as_constant(growth, "growth")
        self.delta = _as_constant(delta, "delta")
        if self.growth < 1:
            raise ValueError(f"growth must be at least 1, got {growth}.")
        self.penalty = as_sequence(penalty, "penalty")
        self.smoothing = None if smoothing is None else as_sequence(smoothing, "smoothing")
        self.accuracy = as_sequence(accuracy, "accuracy")
        self.power = np.zeros(()) if _is_zero(power) else as_setting(power, "power")
        for name, count in (
            ("samples", samples),
            ("multiplier_samples", multiplier_samples),
        ):
            if count is not None and not callable(count):
                check_count(count, name)
        self.samples, self.multiplier_samples = samples, multiplier_samples
        bound = multiplier_bound
        self.multiplier_bound = (
            None if bound is None else as_setting(bound, "multiplier_bound")
        )
        self.averaged = self.growth == 1 if averaged is None else bool(averaged)


def settings_at(schedule: PaperSchedule, taken: Int[Array, ""]) -> Settings:
    k = (taken + 1).astype(FLOAT)
    penalty = term_of(schedule.penalty, taken)
    if not callable(schedule.penalty):
        penalty *= schedule.growth**k
    smoothing = k ** -(2 + schedule.delta) / schedule.growth**k
    if schedule.smoothing is not None:
        smoothing = term_of(schedule.smoothing, taken)
    accuracy = term_of(schedule.accuracy, taken)
    return Settings(
        penalty, smoothing, accuracy * smoothing ** jnp.asarray(schedule.power, FLOAT)
    )


def sample_counts(
    schedule: PaperSchedule, steps: int, max_samples: int
) -> Int[np.ndarray, "2 steps"]:
    """Nₖ and Mₖ of the steps that fit the budget. They fix the lengths of loops."""
    k = np.arange(1.0, steps + 1)

    def table(counts: Counts, default: np.ndarray) -> np.ndarray:
        if not callable(counts):
            return default if counts is None else np.full(steps, counts)
        with jax.ensure_compile_time_eval():
            return np.ceil([float(counts(taken)) for taken in range(steps)])

    with np.errstate(over="ignore"):
        published = np.ceil(schedule.growth ** (2 * k) * k ** (2 + schedule.delta))
    second = table(schedule.multiplier_samples, published)
    both = np.stack(
        [table(schedule.samples, _SAMPLES_PER_MULTIPLIER_SAMPLE * second), second]
    )
    if not np.all(both >= 1):
        raise ValueError("samples and multiplier_samples must be at least 1 at each step.")
    fits = np.logical_and.accumulate(np.all(both <= max_samples, axis=0))
    if not fits[0]:
        raise ValueError(f"The first step's samples exceed max_samples={max_samples}.")
    return both[:, fits].astype(np.int32)


def capped(schedule: PaperSchedule, multipliers: PerConstraint) -> PerConstraint:
    if schedule.multiplier_bound is None:
        return multipliers
    bound = jnp.asarray(schedule.multiplier_bound, multipliers.dtype)
    return onto_l1_ball(multipliers, jnp.ones_like(multipliers), bound)


def _as_constant(value: Any, name: str) -> float:
    if is_traced(value):
        raise ValueError(f"{name} sets the sample sizes, so it cannot be traced.")
    return float(as_setting(value, name))


def _is_zero(value: object) -> bool:
    return isinstance(value, int | float) and value == 0
