"""What every solver offers, and the loop that runs one."""

import abc
import dataclasses
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, PyTree

from .._numbers import (
    FLOAT,
    Flag,
    Scalar,
    Setting,
    Tree,
    as_setting,
    cast_floats,
    check_count,
    finite_or,
    only_if,
)
from .._oracle.derivable import explaining_failures
from .._oracle.inputs import as_start
from .._oracle.limits import PerConstraint
from .._oracle.oracle import Oracle
from .._oracle.pilot import starting_point
from .._precision.scope import in_float64
from .._problem.mesh import taken_in
from .._problem.projections import Vector
from .._rows.sample import Count
from .._solution import History, Solution, WarmStart, blank_history
from .._status import Status
from .progress import show_progress

_DEFAULT_RTOL, _SAMPLER_RTOL = 1e-4, 1e-2

Start = PyTree | Solution | WarmStart


class Work(NamedTuple):
    steps: Int[Array, ""]
    samples: Count  # distinct ones
    rows_read: Scalar

    @classmethod
    def none(cls) -> "Work":
        return cls(jnp.int32(0), jnp.int32(0), jnp.zeros((), FLOAT))

    def plus_step(self, oracle: Oracle, drawn: Count | int, rows_read: Scalar) -> "Work":
        return self.plus(oracle, drawn, rows_read)._replace(steps=self.steps + 1)

    def plus(self, oracle: Oracle, drawn: Count | int, rows_read: Scalar) -> "Work":
        """The count of samples stops at a data set's size, and short of overflow."""
        room = (oracle.reader.source.size or 2**31 - 1) - self.samples
        samples = self.samples + jnp.minimum(drawn, room)
        return Work(self.steps, samples, self.rows_read + rows_read)


class Iterate(NamedTuple):
    point: Vector
    multipliers: PerConstraint


class State(Protocol):
    """Of a state, only `done` is public."""

    @property
    def done(self) -> Flag: ...

    @property
    def work(self) -> Work: ...

    @property
    def answer(self) -> Iterate: ...


class Remit(NamedTuple):
    """What a solver's answer is an answer to."""

    rtol: Scalar
    confidence: Scalar
    judged: Oracle  # the problem on whose samples it is judged and differentiated
    most_samples: int  # of those
    smoothing: Scalar | None  # at which the solver stops
    can_unroll: bool


class AbstractSolver(eqx.Module):
    """A method that `solve` runs as `init`, then `step` until done, then `finish`."""

    rtol: eqx.AbstractVar[ArrayLike | None]
    confidence: eqx.AbstractVar[ArrayLike]
    max_steps: eqx.AbstractVar[int]
    max_samples: eqx.AbstractVar[int]

    def init(self, oracle: Oracle, start: PyTree | Solution) -> State:
        """The state before the first step, from a point or from an earlier solution."""
        return in_float64(first_state, self, oracle, taken_in(oracle.mesh, start))

    def step(self, oracle: Oracle, state: State) -> tuple[State, History]:
        """One outer step and its line of history. A finished state is left as it is."""

        def step(solver: AbstractSolver, oracle: Oracle, state: State) -> tuple:
            state, record = _step(solver, oracle, state)
            return state, as_returned(record, oracle)

        return in_float64(step, self, oracle, state)

    def current(self, oracle: Oracle, state: State) -> tuple[PyTree, dict[str, Array]]:
        """The `x` and the multipliers that a state would return, without judging them."""
        found = in_float64(lambda o, s: as_returned(by_name(o, s), o), oracle, state.answer)
        return oracle.handed_out(found)

    def finish(
        self, oracle: Oracle, state: State, history: History | None = None
    ) -> Solution:
        """The solution that a state stands for, measured without smoothing."""

        def finish(solver: AbstractSolver, oracle: Oracle, state: State) -> Solution:
            return as_returned(solution_of(solver, oracle, state, history), oracle)

        return oracle.handed_out(in_float64(finish, self, oracle, state))

    @abc.abstractmethod
    def _init(self, oracle: Oracle, start: PyTree | Solution) -> State: ...

    @abc.abstractmethod
    def _advance(self, oracle: Oracle, state: State) -> tuple[State, History]: ...

    @abc.abstractmethod
    def _finish(
        self, oracle: Oracle, state: State, history: History | None
    ) -> Solution: ...

    def _remit(self, oracle: Oracle) -> Remit:
        reader = oracle.reader
        default = _DEFAULT_RTOL if reader.is_exact else _SAMPLER_RTOL
        rtol = jnp.asarray(default if self.rtol is None else self.rtol, FLOAT)
        confidence = jnp.asarray(self.confidence, FLOAT)
        most = reader.source.size or self.max_samples
        return Remit(rtol, confidence, oracle, most, None, False)

    def _fraction_done(self, oracle: Oracle, state: State) -> Scalar:
        return state.work.steps / self.max_steps


def remit_of(solver: AbstractSolver, oracle: Oracle) -> Remit:
    return solver._remit(oracle)


def first_state(solver: AbstractSolver, oracle: Oracle, start: PyTree | Solution) -> State:
    start = start if isinstance(start, Solution | WarmStart) else as_start(start)
    with jax.default_matmul_precision("highest"):
        return solver._init(oracle, cast_floats(start, FLOAT))


def advance(solver: AbstractSolver, oracle: Oracle, state: State) -> tuple[State, History]:
    """One outer step from a state that is not done."""
    with jax.default_matmul_precision("highest"):
        return solver._advance(oracle, state)


def report(solver: AbstractSolver, oracle: Oracle, state: State, record: History) -> None:
    is_last = state.done | (state.work.steps == solver.max_steps)
    show_progress(state.work.steps, solver._fraction_done(oracle, state), record, is_last)


def _step(solver: AbstractSolver, oracle: Oracle, state: State) -> tuple[State, History]:
    def rest() -> tuple[State, History]:
        return state, blank_history()

    return only_if(~state.done, lambda: advance(solver, oracle, state), rest)


def solution_of(
    solver: AbstractSolver, oracle: Oracle, state: State, history: History | None
) -> Solution:
    with jax.default_matmul_precision("highest"):
        return solver._finish(oracle, state, history)


def by_name(oracle: Oracle, iterate: Iterate) -> tuple[PyTree, dict[str, Array]]:
    return oracle.layout.unflatten(iterate.point), oracle.limits.by_name(
        iterate.multipliers
    )


def as_returned(results: Tree, oracle: Oracle) -> Tree:
    """In the dtype of the start."""
    return cast_floats(results, oracle.result_dtype)


def start_values(oracle: Oracle, start: Start) -> tuple[Vector, PerConstraint]:
    """The flat x, with the multipliers that came with it, or 0."""
    earlier = start if isinstance(start, Solution | WarmStart) else None
    x = oracle.layout.flatten(start if earlier is None else earlier.x)
    if not _fits(oracle, start):
        return x, jnp.zeros_like(oracle.limits.value[1:])
    multipliers = finite_or(oracle.limits.from_names(start.multipliers), 0)
    return x, jnp.where(oracle.limits.is_equality, multipliers, jnp.maximum(multipliers, 0))


def is_warm(oracle: Oracle, start: Start) -> Flag:
    """Whether it is likely to be near the answer. Multipliers of 0 alone say nothing."""
    if not _fits(oracle, start):
        return jnp.array(False)
    if isinstance(start, Solution):
        return start.status == Status.solved
    multipliers = start_values(oracle, start)[1]
    return jnp.any(multipliers != 0) | (multipliers.size == 0)


def _fits(oracle: Oracle, start: Start) -> bool:
    if not isinstance(start, Solution | WarmStart):
        return False
    return jax.tree.map(jnp.shape, start.multipliers) == dict(oracle.limits.shapes)


def first_iterate(oracle: Oracle, start: Start) -> Iterate:
    """The start, moved into the domain."""
    x, multipliers = start_values(oracle, start)
    return Iterate(starting_point(oracle, x), multipliers)


def as_rtol(rtol: Setting | None) -> ArrayLike | None:
    return None if rtol is None else as_setting(rtol, "rtol", below=1)


def as_sample_count(count: int, name: str) -> int:
    check_count(count, name)
    if count > 2**28:
        raise ValueError(f"{name} must be at most 2**28, got {count}.")
    return int(count)


def run_steps(
    solver: AbstractSolver, oracle: Oracle, start: PyTree | Solution, progress: bool = False
) -> tuple[State, History]:
    """The one `lax.scan`. Reverse mode keeps each step's state, and repeats the step."""

    def step(state: State, _: None) -> tuple[State, History]:
        state, record = _step(solver, oracle, state)
        if progress:
            report(solver, oracle, state, record)
        return state, record

    body = jax.checkpoint(step, prevent_cse=False) if oracle.reader.is_reversible else step
    with explaining_failures(oracle):
        return jax.lax.scan(
            body, first_state(solver, oracle, start), length=solver.max_steps
        )


def run(
    solver: AbstractSolver, oracle: Oracle, start: PyTree | Solution, progress: bool = False
) -> Solution:
    oracle = folded(oracle)
    state, history = run_steps(solver, oracle, start, progress)
    return solution_of(solver, oracle, state, history)


def folded(oracle: Oracle) -> Oracle:
    """What depends on neither x nor the sample is computed once, and not in every pass."""
    functions = oracle.functions
    x = jax.eval_shape(oracle.layout.unflatten, jnp.zeros(oracle.size, FLOAT))
    arguments = x, oracle.reader.source.example(), functions.args
    with jax.default_matmul_precision("highest"):
        terms = [
            dataclasses.replace(t, fn=t.fn.folded(*arguments)) for t in functions.terms
        ]
    return oracle.with_functions(terms=terms)
