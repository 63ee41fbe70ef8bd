"""What every solver offers, and the loop that runs one."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, PyTree

from .._duality.lagrangian import PerConstraint
from .._numbers import Scalar, as_setting, check_count, finite_or, only_if
from .._oracle.inputs import as_start
from .._oracle.oracle import Oracle
from .._oracle.scales import Pilot, starting_point
from .._problem.projections import Vector
from .._rows.samples import Count
from .._solution import History, Solution, blank_history
from .progress import show_progress

_DEFAULT_RTOL = {"float64": 1e-4, "float32": 1e-3, "sampler": 1e-2}


class Work(NamedTuple):
    steps: Int[Array, ""]
    samples: Count  # distinct ones
    rows_read: Scalar

    @classmethod
    def none(cls, dtype: Any) -> "Work":
        return cls(jnp.int32(0), jnp.int32(0), jnp.zeros((), dtype))

    def plus_step(self, oracle: Oracle, drawn: Count | int, rows_read: Any) -> "Work":
        """The count of samples stops at a data set's size, and short of overflow."""
        room = (oracle.source.size or 2**31 - 1) - self.samples
        samples = self.samples + jnp.minimum(drawn, room)
        return Work(self.steps + 1, samples, self.rows_read + rows_read)


class Iterate(NamedTuple):
    point: Vector
    multipliers: PerConstraint


class AbstractSolver(eqx.Module):
    """A method that `solve` runs as `init`, then `step` until done, then `finish`.

    A state has `done`, which is public, and `work` and `answer`.
    """

    rtol: eqx.AbstractVar[ArrayLike | None]
    confidence: eqx.AbstractVar[ArrayLike]
    max_steps: eqx.AbstractVar[int]
    max_samples: eqx.AbstractVar[int]

    @abc.abstractmethod
    def init(self, oracle: Oracle, start: PyTree | Solution) -> Any:
        """The state before the first step, from a point or from an earlier solution."""

    def step(self, oracle: Oracle, state: Any) -> tuple[Any, History]:
        """One outer step and its line of history. A finished state is left as it is."""

        def rest() -> tuple[Any, History]:
            return state, blank_history(oracle.dtype)

        with jax.default_matmul_precision("highest"):
            return only_if(~state.done, lambda: self._advance(oracle, state), rest)

    def current(self, oracle: Oracle, state: Any) -> tuple[PyTree, dict[str, Array]]:
        """The `x` and the multipliers that a state would return, without judging them."""
        point, multipliers = state.answer
        return oracle.layout.unflatten(point), oracle.by_name(multipliers)

    def finish(
        self, oracle: Oracle, state: Any, history: History | None = None
    ) -> Solution:
        """The solution that a state stands for, measured without smoothing."""
        with jax.default_matmul_precision("highest"):
            return self._finish(oracle, state, history)

    @abc.abstractmethod
    def _advance(self, oracle: Oracle, state: Any) -> tuple[Any, History]: ...

    @abc.abstractmethod
    def _finish(self, oracle: Oracle, state: Any, history: History | None) -> Solution: ...

    def _judged(self, oracle: Oracle) -> Oracle:
        """The problem on whose samples the answer is judged and differentiated."""
        return oracle

    def _smoothing(self) -> ArrayLike | None:
        return None

    def _can_unroll(self) -> bool:
        return False

    def _fraction_done(self, oracle: Oracle, state: Any) -> Scalar:
        return state.work.steps / self.max_steps

    def _rtol(self, oracle: Oracle) -> Scalar:
        default = _DEFAULT_RTOL[oracle.dtype.name if oracle.is_exact else "sampler"]
        return jnp.asarray(default if self.rtol is None else self.rtol, oracle.dtype)

    def _most_samples(self, oracle: Oracle) -> int:
        return oracle.source.size or self.max_samples


def first_iterate(oracle: Oracle, start: PyTree | Solution) -> Iterate:
    """The start, moved into the domain, with an earlier solution's multipliers or 0."""
    earlier = start if isinstance(start, Solution) else None
    x = oracle.layout.flatten(as_start(start if earlier is None else earlier.x))
    multipliers = jnp.zeros_like(oracle.limits[1:])
    shapes = jax.tree.map(jnp.shape, oracle.by_name(multipliers))
    if earlier is not None and jax.tree.map(jnp.shape, earlier.multipliers) == shapes:
        multipliers = finite_or(oracle.from_names(earlier.multipliers), 0)
    return Iterate(starting_point(oracle, Pilot.of(oracle), x), multipliers)


def as_rtol(rtol: Any) -> ArrayLike | None:
    return None if rtol is None else as_setting(rtol, "rtol", below=1)


def as_sample_count(count: Any, name: str) -> int:
    check_count(count, name)
    if count > 2**28:
        raise ValueError(f"{name} must be at most 2**28, got {count}.")
    return int(count)


def run_steps(
    solver: AbstractSolver, oracle: Oracle, start: PyTree | Solution, progress: bool = False
) -> tuple[Any, History]:
    """The one `lax.scan`. Reverse mode keeps each step's state, and repeats the step."""

    def step(state: Any, _: None) -> tuple[Any, History]:
        state, record = solver.step(oracle, state)
        if progress:
            is_last = state.done | (state.work.steps == solver.max_steps)
            fraction = solver._fraction_done(oracle, state)
            show_progress(state.work.steps, fraction, record, is_last)
        return state, record

    body = jax.checkpoint(step, prevent_cse=False) if oracle.mode.reversible else step
    return jax.lax.scan(body, solver.init(oracle, start), length=solver.max_steps)


def run(
    solver: AbstractSolver, oracle: Oracle, start: PyTree | Solution, progress: bool = False
) -> Solution:
    return solver.finish(oracle, *run_steps(solver, oracle, start, progress))
