"""Proximal methods of multipliers, on one batch at a time."""

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._loop.solver import Iterate
from .._numbers import Scalar
from .._oracle.oracle import Oracle
from .._problem.projections import Vector
from .._rows.sample import Count
from .base import AbstractBaseline, Move

# Projected gradient steps on the proximal problems, which contract at a rate of O(1/K).
_LINEAR_STEPS, _NONLINEAR_STEPS = 3, 8


class _ProximalMultipliers(AbstractBaseline):
    """A proximal step on one batch's augmented Lagrangian, then the multipliers' step."""

    _is_linearised = True

    def _move(self, oracle: Oracle, index: Count, at: Iterate, memory: PyTree) -> Move:
        batch, penalty = self._batch(oracle, index), self._penalty(oracle, at)
        step, strength = self._steps()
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
        return Move(new, new, jnp.ones_like(step))


class SLPMM(_ProximalMultipliers):
    """The stochastic linearised proximal method of multipliers (Zhang et al., 2022).

    Each iteration minimises the augmented Lagrangian of one batch's linearised measures,
    with penalty `dual_step_size`/√K and a proximal weight of √K/`step_size`. The answer
    is the mean of the iterates.
    """


class PMMSopt(_ProximalMultipliers):
    """`SLPMM` without linearising the batch's measures (Zhang et al., 2023)."""

    _is_linearised = False
