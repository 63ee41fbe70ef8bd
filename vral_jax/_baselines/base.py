"""The competing stochastic methods, on subgradients of the unsmoothed functions.

Each runs K iterations with steps of order 1/√K, and is then judged by `certify`.
"""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from .._duality.lagrangian import Penalty, with_objective
from .._loop.solver import (
    AbstractSolver,
    Iterate,
    Work,
    as_rtol,
    as_sample_count,
    first_iterate,
)
from .._numbers import Flag, Scalar, as_setting, check_count, freeze, ratio
from .._oracle.batches import Batch, repeat
from .._oracle.derivable import check_differentiable
from .._oracle.oracle import Oracle
from .._outer.vral import VRAL
from .._problem.projections import Vector
from .._rows.samples import Count
from .._solution import History, Solution
from .._verdict.comparison import REFERENCE_SHARE, certify, judged

# Lines of history over a run, each of which is one outer step.
_RECORDS = 50
# APriD's published constants: the two moments' memories, the clip and the primal step.
_MOMENTUM, _SECOND_MOMENTUM, _CLIP, _PRIMAL_STEP = 0.9, 0.99, 10.0, 10.0
# Projected gradient steps on the proximal problems, which contract at a rate of O(1/K).
_LINEAR_STEPS, _NONLINEAR_STEPS = 3, 8
_ITERATIONS, _HISTORY = range(2)


class _Move(NamedTuple):
    iterate: Iterate
    counted: Iterate  # what enters the answer's mean,
    weight: Scalar  # and with what weight
    memory: Any = None


class BaselineState(eqx.Module):
    last: Iterate
    answer: Iterate
    weight: Scalar
    memory: Any
    work: Work
    done: Flag


class AbstractBaseline(AbstractSolver):
    step_size: ArrayLike
    dual_step_size: ArrayLike
    rtol: ArrayLike | None
    confidence: ArrayLike
    iterations: int = eqx.field(static=True)
    batch: int = eqx.field(static=True)
    max_samples: int = eqx.field(static=True)

    _batches_per_iteration = 1

    def __init__(
        self,
        iterations: int = 100_000,
        *,
        batch: int = 20,
        step_size: Any = 1.0,
        dual_step_size: Any = 1.0,
        rtol: Any = None,
        confidence: Any = 0.95,
        max_samples: int = 2**24,
    ):
        check_count(batch, "batch")
        self.iterations, self.batch = as_sample_count(iterations, "iterations"), int(batch)
        self.step_size = as_setting(step_size, "step_size")
        self.dual_step_size = as_setting(dual_step_size, "dual_step_size")
        self.rtol = as_rtol(rtol)
        self.confidence = as_setting(confidence, "confidence", below=1)
        self.max_samples = as_sample_count(max_samples, "max_samples")

    @property
    def max_steps(self) -> int:  # pyright: ignore
        return math.ceil(self.iterations / self._stride)

    @property
    def _stride(self) -> int:
        return math.ceil(self.iterations / _RECORDS)

    @abc.abstractmethod
    def _move(self, oracle: Oracle, index: Count, at: Iterate, memory: Any) -> _Move: ...

    def _first_memory(self, point: Vector) -> Any:
        return None

    def _steps(self, dtype: Any) -> tuple[Scalar, Scalar]:
        sizes = self.step_size, self.dual_step_size
        primal, dual = (jnp.asarray(size, dtype) / self.iterations**0.5 for size in sizes)
        return primal, dual

    def _batch(self, oracle: Oracle, index: Count) -> Batch:
        return Batch.of(oracle, index, self.batch, oracle.hairline)

    def _penalty(self, oracle: Oracle, at: Iterate) -> Penalty:
        strength = jnp.full_like(at.multipliers, self._steps(oracle.dtype)[1])
        return Penalty(at.multipliers, strength, jnp.asarray(oracle.is_equality))

    def init(self, oracle: Oracle, start: PyTree | Solution) -> BaselineState:
        check_differentiable(oracle)
        first, work = first_iterate(oracle, start), Work.none(oracle.dtype)
        memory = self._first_memory(first.point)
        return BaselineState(first, first, work.rows_read, memory, work, jnp.array(False))

    def _advance(
        self, oracle: Oracle, state: BaselineState
    ) -> tuple[BaselineState, History]:
        taken, stream = state.work.steps, oracle.on_stream(_ITERATIONS, 0)
        first = taken * self._stride
        count = jnp.minimum(self._stride, self.iterations - first)

        def iterate(index: Count, carry: tuple) -> tuple:
            at, mean, weight, memory = carry
            move = self._move(stream, first + index, at, memory)
            weight += move.weight
            # Until an iterate counts, the latest one stands in.
            share = ratio(move.weight, weight, 1)
            mean = jax.tree.map(
                lambda old, new: old + share * (new - old), mean, move.counted
            )
            return move.iterate, mean, weight, move.memory

        carry = state.last, state.answer, state.weight, state.memory
        last, answer, weight, memory = repeat(oracle, count, self._stride, iterate, carry)
        batch = min(self.batch, oracle.source.size or self.batch)
        rows = count.astype(oracle.dtype) * (batch * self._batches_per_iteration)
        work = state.work.plus_step(
            oracle, jnp.minimum(rows, 2**30).astype(jnp.int32), rows
        )
        done = (work.steps == self.max_steps) | ~jnp.all(jnp.isfinite(last.point))
        values = self._batch(oracle.on_stream(_HISTORY, 0), taken).values(answer.point)
        nan = jnp.full_like(rows, jnp.nan)
        violation = jnp.max(oracle.violations(values[1:]), initial=0)
        record = History(
            values[0], violation, nan, rows.astype(jnp.int32), nan, nan, count, rows / rows
        )
        return BaselineState(last, answer, weight, memory, work, done), freeze(record)

    def _finish(
        self, oracle: Oracle, state: BaselineState, history: History | None
    ) -> Solution:
        reference = VRAL(REFERENCE_SHARE * self._rtol(oracle))
        return certify(self, reference, oracle, state.answer, state.work, history)

    def _judged(self, oracle: Oracle) -> Oracle:
        return judged(oracle, self.max_samples)

    def _can_unroll(self) -> bool:
        return True


class CSA(AbstractBaseline):
    """Cooperative stochastic approximation (Lan and Zhou, 2020).

    If a fresh batch finds every constraint within τ = `dual_step_size`/√K, it steps along
    the objective's slope, and otherwise along that of the most violated constraint. The
    step is `step_size`/√K. The answer is the mean of the iterates that passed the test.
    It has no multipliers, and reports NaN for them.
    """

    _batches_per_iteration = 2

    def _move(self, oracle: Oracle, index: Count, at: Iterate, memory: Any) -> _Move:
        step, tolerance = self._steps(oracle.dtype)
        test, batch = (self._batch(oracle, 2 * index + i) for i in (0, 1))
        values = test.values(at.point)
        excess = jnp.append(tolerance, oracle.violations(values[1:]))
        chosen = jax.nn.one_hot(jnp.argmax(excess), excess.size, dtype=oracle.dtype)
        direction = batch.gradient(at.point, chosen * with_objective(jnp.sign(values[1:])))
        new = at._replace(point=oracle.domain.project(at.point - step * direction))
        return _Move(new, at._replace(multipliers=at.multipliers * jnp.nan), chosen[0])


class APriD(AbstractBaseline):
    """The adaptive primal-dual stochastic gradient method (Yan and Xu, 2022).

    AMSGrad's step, of size 10 `step_size`/√K, moves x, which is projected in the metric
    of that step. The multipliers rise by `dual_step_size`/√K times the batch's
    constraints. The answer is a weighted mean of the iterates.
    """

    def _first_memory(self, point: Vector) -> Any:
        return (jnp.zeros_like(point),) * 3

    def _move(self, oracle: Oracle, index: Count, at: Iterate, memory: Any) -> _Move:
        batch, (mean, square, most) = self._batch(oracle, index), memory
        slope = batch.gradient(at.point, with_objective(at.multipliers))
        clipped = slope**2 / jnp.maximum(1, slope @ slope / _CLIP)
        mean = _MOMENTUM * mean + (1 - _MOMENTUM) * slope
        square = _SECOND_MOMENTUM * square + (1 - _SECOND_MOMENTUM) * clipped
        most = jnp.maximum(most, square)
        metric = oracle.domain.usable(jnp.sqrt(most + jnp.finfo(most.dtype).eps ** 2))
        step = _PRIMAL_STEP * self._steps(oracle.dtype)[0] * mean / metric
        new = Iterate(
            oracle.domain.project(at.point - step, metric),
            self._penalty(oracle, at).slope(batch.values(at.point)[1:]),
        )
        weight = 1 - _MOMENTUM ** (self.iterations - index).astype(oracle.dtype)
        return _Move(new, at, weight, (mean, square, most))


class _ProximalMultipliers(AbstractBaseline):
    """A proximal step on one batch's augmented Lagrangian, then the multipliers' step."""

    _is_linearised = True

    def _move(self, oracle: Oracle, index: Count, at: Iterate, memory: Any) -> _Move:
        batch, penalty = self._batch(oracle, index), self._penalty(oracle, at)
        step, strength = self._steps(oracle.dtype)
        values, jacobian = batch.values(at.point), batch.jacobian(at.point)
        stiffness = strength * jnp.sum(jacobian[1:] ** 2)

        def model(point: Vector) -> Vector:
            if self._is_linearised:
                return values + jacobian @ (point - at.point)
            return batch.values(point)

        def cost(point: Vector) -> Scalar:
            measures, move = model(point), point - at.point
            return measures[0] + penalty.value(measures[1:]) + move @ move / (2 * step)

        def descend(round: int, point: Vector) -> Vector:
            # Kinks need steps that shrink, as in the subgradient method.
            pull = (1 if self._is_linearised else round + 1) / step
            return oracle.domain.project(point - jax.grad(cost)(point) / (pull + stiffness))

        rounds = _LINEAR_STEPS if self._is_linearised else _NONLINEAR_STEPS
        point = jax.lax.fori_loop(0, rounds, descend, at.point)
        new = Iterate(point, penalty.slope(model(point)[1:]))
        return _Move(new, new, jnp.ones_like(step))


class SLPMM(_ProximalMultipliers):
    """The stochastic linearised proximal method of multipliers (Zhang et al., 2022).

    Each iteration minimises the augmented Lagrangian of one batch's linearised measures,
    with penalty `dual_step_size`/√K and a proximal weight of √K/`step_size`. The answer
    is the mean of the iterates.
    """


class PMMSopt(_ProximalMultipliers):
    """`SLPMM` without linearising the batch's measures (Zhang et al., 2023)."""

    _is_linearised = False
