"""Inner solvers that hold one batch at a time.

The gradient of the penalty is [λ + ρg]₊ ∇g. Estimating both factors from one batch
would bias it, so each iteration takes one batch for g and another for the slopes.
"""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from ..._numbers import (
    FLOAT,
    Scalar,
    Setting,
    Tree,
    as_sequence,
    as_setting,
    check_count,
    select,
    term_of,
)
from ..._oracle.batches import Batch
from ..._oracle.lagrangian import Penalty, with_objective
from ..._oracle.limits import PerConstraint
from ..._oracle.oracle import Oracle
from ..._problem.projections import Vector
from ..._rows.sample import Count, Integer, chunk_count
from ..._smoothing.interpreter import PerKink

if TYPE_CHECKING:
    import optax

# The newest batch's share in the tracked g falls as this power of the iteration.
_TRACKING_POWER = 2 / 3


class Task(NamedTuple):
    """Step 1, for a method that spends a given number of samples on it."""

    oracle: Oracle
    start: Vector
    penalty: Penalty
    widths: PerKink
    samples: Count
    most_samples: int
    taken: Int[Array, ""]  # outer steps so far


class AbstractStochastic(eqx.Module):
    step_size: eqx.AbstractVar[ArrayLike | Callable]
    batch: eqx.AbstractVar[int]

    @abc.abstractmethod
    def _minimise(self, task: Task) -> Vector: ...


def minimise(task: Task, solver: AbstractStochastic) -> tuple[Vector, Count, Scalar]:
    """The point, the rounds that it took, and the rows that they read."""
    rounds = _rounds(task.samples, solver.batch)
    batch = min(solver.batch, task.oracle.reader.source.size or solver.batch)
    return solver._minimise(task), rounds, 2 * batch * rounds.astype(FLOAT)


def _rounds(samples: Integer, batch: int) -> Integer:
    """How many pairs of batches `samples` fill."""
    return chunk_count(samples, 2 * batch)


def _pair(task: Task, index: Count, batch: int) -> list[Batch]:
    return [Batch.of(task.oracle, 2 * index + i, batch, task.widths) for i in (0, 1)]


def _repeat(task: Task, batch: int, body: Callable, state: Tree) -> Tree:
    rounds = _rounds(task.samples, batch), _rounds(task.most_samples, batch)
    return task.oracle.reader.repeat(*rounds, body, state)


class Stochastic(AbstractStochastic):
    """Projected steps of an optax optimiser, with a tracked estimate of g.

    It takes Nₖ / (2 `batch`) steps, and returns the mean of their second half.

    Args:
        optimiser: it acts on one flat vector, and starts afresh in each outer step.
            It gets gradients only, so it must not need a `value` or a `value_fn`.
        step_size: a factor on the optimiser's updates, or a schedule of the outer step.
            Unlike a learning rate, it can change without compiling again.
        batch: the rows for each estimate.
    """

    step_size: ArrayLike | Callable
    optimiser: "optax.GradientTransformation" = eqx.field(static=True)
    batch: int = eqx.field(static=True)

    def __init__(
        self,
        optimiser: "optax.GradientTransformation",
        *,
        step_size: Setting | Callable = 1.0,
        batch: int = 32,
    ):
        import optax  # Slow to import, and needed nowhere else.

        if not isinstance(optimiser, optax.GradientTransformation):
            raise ValueError(f"optimiser must be like optax.sgd(0.1), got {optimiser!r}.")
        check_count(batch, "batch")
        self.optimiser, self.batch = optimiser, int(batch)
        self.step_size = as_sequence(step_size, "step_size")

    def _minimise(self, task: Task) -> Vector:
        _check_needs_only_gradients(self.optimiser, task.start)
        step_size = term_of(self.step_size, task.taken)
        half = _rounds(task.samples, self.batch) // 2

        def iterate(index: Count, state: tuple) -> tuple:
            point, previous, g, mean, memory = state
            for_values, for_slopes = _pair(task, index, self.batch)
            # The batch corrects the old estimate for the move, and then is mixed into it.
            kept = 1 - (index + 1).astype(FLOAT) ** -_TRACKING_POWER
            g = for_values.values(point)[1:] + kept * (g - for_values.values(previous)[1:])
            gradient = for_slopes.gradient(point, with_objective(task.penalty.slope(g)))
            update, memory = self.optimiser.update(gradient, memory, point)
            new = task.oracle.domain.project(point + step_size * jnp.asarray(update, FLOAT))
            mean += (new - mean) / jnp.maximum(index - half + 1, 1).astype(FLOAT)
            return new, point, g, mean, memory

        start, g = task.start, jnp.zeros_like(task.penalty.multipliers)
        state = start, start, g, start, self.optimiser.init(start)
        return _repeat(task, self.batch, iterate, state)[3]


def _check_needs_only_gradients(
    optimiser: "optax.GradientTransformation", point: Vector
) -> None:
    """Values are withheld: a search on one batch would aim at that batch's minimiser."""
    try:
        jax.eval_shape(lambda p: optimiser.update(p, optimiser.init(p), p), point)
    # Optax has no way to ask what an optimiser needs, nor one error for its absence.
    except Exception as error:
        raise ValueError(
            "Stochastic gives its optimiser one flat vector and its gradient, but this one "
            f"needs more ({type(error).__name__}: {error}). Extra arguments such as value, "
            "grad and value_fn are not passed, as one batch's value is too noisy to steer "
            "by. Use an optimiser such as optax.sgd or optax.adam, with a schedule in "
            "place of a line search or a plateau rule, or leave out `inner` for Newton's "
            "method."
        ) from error


class _Momentum(NamedTuple):
    point: Vector
    ahead: Vector  # where the gradient is taken
    iteration: Scalar
    seen: Scalar  # pairs of batches in the sums
    g: PerConstraint
    jacobian: Float[Array, "measures n"]


class Accelerated(AbstractStochastic):
    """Nesterov's projected gradient, whose iteration j averages jᵃ pairs of batches.

    Args:
        step_size: about 1/L for the augmented Lagrangian, or a schedule of the outer step.
        growth: a, which should be above 1.
        batch: the rows held at a time.
    """

    step_size: ArrayLike | Callable
    growth: ArrayLike
    batch: int = eqx.field(static=True)

    def __init__(
        self, step_size: Setting | Callable, *, growth: Setting = 1.5, batch: int = 32
    ):
        check_count(batch, "batch")
        self.step_size, self.batch = as_sequence(step_size, "step_size"), int(batch)
        self.growth = as_setting(growth, "growth")

    def _minimise(self, task: Task) -> Vector:
        step_size = term_of(self.step_size, task.taken)
        zero, g = jnp.zeros((), FLOAT), jnp.zeros_like(task.penalty.multipliers)
        fresh = _Momentum(
            task.start,
            task.start,
            zero + 1,
            zero,
            g,
            jnp.outer(with_objective(g, 0), task.start),
        )

        def iterate(index: Count, state: _Momentum) -> _Momentum:
            for_values, for_slopes = _pair(task, index, self.batch)
            state = state._replace(
                seen=state.seen + 1,
                g=state.g + for_values.values(state.ahead)[1:],
                jacobian=state.jacobian + for_slopes.jacobian(state.ahead),
            )
            weights = with_objective(task.penalty.slope(state.g / state.seen))
            gradient = weights @ state.jacobian / state.seen
            point = task.oracle.domain.project(state.ahead - step_size * gradient)
            j = state.iteration
            ahead = point + (j - 1) / (j + 2) * (point - state.point)
            moved = fresh._replace(point=point, ahead=ahead, iteration=j + 1)
            return select(state.seen >= j ** jnp.asarray(self.growth, FLOAT), moved, state)

        return _repeat(task, self.batch, iterate, fresh).point
