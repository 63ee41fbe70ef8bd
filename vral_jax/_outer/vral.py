"""VR-AL: the smoothed, variance-reduced augmented Lagrangian method."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from .._inner.newton.hessians import Newton, by_size
from .._inner.newton.iteration import AbstractNewton
from .._inner.stochastic import AbstractStochastic
from .._loop.solver import AbstractSolver, as_rtol, as_sample_count
from .._numbers import Scalar, as_setting, check_count
from .._oracle.derivable import check_differentiable
from .._oracle.memory import check_memory
from .._oracle.oracle import Oracle
from .._solution import History, Solution
from .._verdict.comparison import REFERENCE_SHARE, certify, judged
from .adaptive import step as adaptive
from .adaptive.schedule import AdaptiveSchedule
from .paper import step as published
from .paper.schedule import PaperSchedule

State = adaptive.AdaptiveState | published.PublishedState


class VRAL(AbstractSolver):
    """The solver. Its defaults are meant to need no tuning.

    Args:
        rtol: the relative error allowed in the objective and in each constraint. The
            default is 1e-4 in float64, 1e-3 in float32, and 1e-2 with a `Sampler`.
        smoothing: an η, in the units of each kink's argument, at which to stop. The
            problem smoothed by it is then the one that is solved and differentiated.
        max_steps: K, the most outer steps.
        max_samples: with a `Sampler`, the most draws in one outer step.
        confidence: with a `Sampler`, the confidence at which `solved` holds.
        schedule: sets the samples, the smoothing and the penalty of each step. The
            default is `AdaptiveSchedule`, or `PaperSchedule` for a stochastic `inner`.
        inner: the method for step 1. The default is `Newton` for up to 1,000 variables
            and `NewtonCG` beyond.
    """

    rtol: ArrayLike | None
    smoothing: ArrayLike | None
    confidence: ArrayLike
    schedule: AdaptiveSchedule | PaperSchedule
    inner: AbstractNewton | AbstractStochastic | None
    max_steps: int = eqx.field(static=True)
    max_samples: int = eqx.field(static=True)

    def __init__(
        self,
        rtol: Any = None,
        *,
        smoothing: Any = None,
        max_steps: int = 60,
        max_samples: int = 2**24,
        confidence: Any = 0.95,
        schedule: AdaptiveSchedule | PaperSchedule | None = None,
        inner: AbstractNewton | AbstractStochastic | None = None,
    ):
        check_count(max_steps, "max_steps")
        is_stochastic = isinstance(inner, AbstractStochastic)
        if schedule is None:
            schedule = PaperSchedule() if is_stochastic else AdaptiveSchedule()
        if not isinstance(schedule, AdaptiveSchedule | PaperSchedule):
            raise ValueError(f"schedule must be like PaperSchedule(), got {schedule!r}.")
        if not isinstance(inner, AbstractNewton | AbstractStochastic | None):
            raise ValueError(f"inner must be like Newton() or NewtonCG(), got {inner!r}.")
        if is_stochastic and isinstance(schedule, AdaptiveSchedule):
            raise ValueError(
                "AdaptiveSchedule steers by the certificate of a Newton solver. "
                "A stochastic inner solver needs a PaperSchedule."
            )
        if smoothing is not None and isinstance(schedule, PaperSchedule):
            raise ValueError("With a PaperSchedule, give the smoothing to the schedule.")
        self.rtol = as_rtol(rtol)
        self.smoothing = None if smoothing is None else as_setting(smoothing, "smoothing")
        self.confidence = as_setting(confidence, "confidence", below=1)
        self.max_steps = int(max_steps)
        self.max_samples = as_sample_count(max_samples, "max_samples")
        self.schedule, self.inner = schedule, inner

    def _advance(self, oracle: Oracle, state: Any) -> tuple[State, History]:
        step = self._step(oracle, state)

        # 1. x ← a minimiser of the smoothed augmented Lagrangian, from Nₖ samples.
        found = step.minimise()

        # 2. λ ← [λ + ρ ḡ(x)]₊, with ḡ the smoothed constraints' mean over Mₖ samples.
        measured = step.measure(found)
        multipliers = step.penalty.slope(measured.value[1:])

        return step.conclude(found, measured, multipliers)

    def _step(self, oracle: Oracle, state: Any) -> Any:
        inner: Any = self.inner or by_size(oracle.size)
        if isinstance(self.schedule, AdaptiveSchedule):
            return adaptive.AdaptiveStep(oracle, state, self._options(oracle), inner)
        counts = self.schedule._counts(self.max_steps, self.max_samples)
        return published.PublishedStep(oracle, state, self.schedule, inner, counts)

    def init(self, oracle: Oracle, start: PyTree | Solution) -> State:
        check_memory(oracle, isinstance(self.inner or by_size(oracle.size), Newton))
        check_differentiable(oracle)
        with jax.default_matmul_precision("highest"):
            if self._is_adaptive:
                return adaptive.first_state(oracle, start, self._options(oracle))
            return published.first_state(oracle, start)

    def _finish(self, oracle: Oracle, state: Any, history: History | None) -> Solution:
        if self._is_adaptive:
            return adaptive.finish(oracle, state, self._options(oracle), history)
        reference = VRAL(REFERENCE_SHARE * self._rtol(oracle))
        return certify(self, reference, oracle, state.answer, state.work, history)

    @property
    def _is_adaptive(self) -> bool:
        return isinstance(self.schedule, AdaptiveSchedule)

    def _options(self, oracle: Oracle) -> adaptive.Options:
        assert isinstance(self.schedule, AdaptiveSchedule)
        smoothing, dtype = self.smoothing, oracle.dtype
        return adaptive.Options(
            schedule=self.schedule,
            rtol=self._rtol(oracle),
            confidence=jnp.asarray(self.confidence, dtype),
            floor=None if smoothing is None else jnp.asarray(smoothing, dtype),
            most_samples=self._most_samples(oracle),
            most_steps=self.max_steps,
        )

    def _judged(self, oracle: Oracle) -> Oracle:
        return oracle if self._is_adaptive else judged(oracle, self.max_samples)

    def _smoothing(self) -> ArrayLike | None:
        return self.smoothing

    def _can_unroll(self) -> bool:
        return isinstance(self.inner, AbstractStochastic)

    def _fraction_done(self, oracle: Oracle, state: Any) -> Scalar:
        if not self._is_adaptive:
            return jnp.where(state.done, 1, super()._fraction_done(oracle, state))
        # The share of the wanted digits of accuracy that the best answer has.
        missing = jnp.log(state.verdict.answer.error) / -jnp.log(self._rtol(oracle))
        return jnp.clip(jnp.nan_to_num(1 - missing), 0, 1)
