"""Adaptive steps on x, and plain ones on the multipliers."""

import jax.numpy as jnp
from jaxtyping import PyTree

from .._loop.solver import Iterate
from .._numbers import FLOAT
from .._oracle.lagrangian import with_objective
from .._oracle.oracle import Oracle
from .._problem.projections import Vector
from .._rows.sample import Count
from .base import AbstractBaseline, Move

# APriD's published constants: the two moments' memories, the clip and the primal step.
_MOMENTUM, _SECOND_MOMENTUM, _CLIP, _PRIMAL_STEP = 0.9, 0.99, 10.0, 10.0


class APriD(AbstractBaseline):
    """The adaptive primal-dual stochastic gradient method (Yan and Xu, 2022).

    AMSGrad's step, of size 10 `step_size`/√K, moves x, which is projected in the metric
    of that step. The multipliers rise by `dual_step_size`/√K times the batch's
    constraints. The answer is a weighted mean of the iterates.
    """

    def _first_memory(self, point: Vector) -> PyTree:
        return (jnp.zeros_like(point),) * 3

    def _move(self, oracle: Oracle, index: Count, at: Iterate, memory: PyTree) -> Move:
        batch, (mean, square, most) = self._batch(oracle, index), memory
        slope = batch.gradient(at.point, with_objective(at.multipliers))
        clipped = slope**2 / jnp.maximum(1, slope @ slope / _CLIP)
        mean = _MOMENTUM * mean + (1 - _MOMENTUM) * slope
        square = _SECOND_MOMENTUM * square + (1 - _SECOND_MOMENTUM) * clipped
        most = jnp.maximum(most, square)
        metric = oracle.domain.usable(jnp.sqrt(most + jnp.finfo(most.dtype).eps ** 2))
        step = _PRIMAL_STEP * self._steps()[0] * mean / metric
        new = Iterate(
            oracle.domain.project(at.point - step, metric),
            self._penalty(oracle, at).slope(batch.values(at.point)[1:]),
        )
        weight = 1 - _MOMENTUM ** (self.iterations - index).astype(FLOAT)
        return Move(new, at, weight, (mean, square, most))
