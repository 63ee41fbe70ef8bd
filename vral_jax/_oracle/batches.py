"""Small random batches, for stochastic methods."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._numbers import only_if
from .._problem.projections import Vector
from .._rows.samples import Count, Weights
from .._smoothing.interpreter import PerSite
from .evaluation import Jacobian
from .oracle import Oracle, PerMeasure


class Batch(eqx.Module):
    """Rows whose weighted sum estimates the expectation without bias."""

    oracle: Oracle
    rows: PyTree
    weights: Weights
    widths: PerSite

    @classmethod
    def of(cls, oracle: Oracle, index: Count, size: int, widths: PerSite) -> "Batch":
        """Batch `index` of the oracle's stream."""
        return cls(oracle, *oracle.source.batch(index, size), widths)

    def values(self, point: Vector) -> PerMeasure:
        """The measures less their limits. An infinite limit gives the constant −1."""
        oracle = self.oracle
        means = self.weights @ oracle.integrands(
            point, self.widths, self.rows, self.weights.size
        )
        return oracle.less_limits(means)

    def gradient(self, point: Vector, weights: PerMeasure) -> Vector:
        differentiate = jax.jacfwd if self.oracle.needs_forward_mode else jax.grad
        return differentiate(lambda point: weights @ self.values(point))(point)

    def jacobian(self, point: Vector) -> Jacobian:
        forward = self.oracle.needs_forward_mode or self.oracle.limits.size > point.size
        return (jax.jacfwd if forward else jax.jacrev)(self.values)(point)


def repeat(
    oracle: Oracle, count: Count, most: int, body: Callable[[Count, Any], Any], state: Any
) -> Any:
    """`fori_loop`. For reverse mode it runs `most` rounds, and skips those past `count`."""
    if not oracle.mode.reversible:
        return jax.lax.fori_loop(jnp.int32(0), count, body, state)

    @jax.checkpoint
    def guarded(state: Any, index: Count) -> tuple[Any, None]:
        return only_if(index < count, lambda: body(index, state), lambda: state), None

    return jax.lax.scan(guarded, state, jnp.arange(most, dtype=jnp.int32))[0]
