"""Name a function that JAX cannot differentiate twice, and what is in the way."""

import contextlib
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._numbers import FLOAT, Scalar
from .._problem.projections import Vector
from .._rows.sample import Chunk
from .functions import Placed
from .oracle import Oracle

_FAILURES = TypeError, ValueError, NotImplementedError


@contextlib.contextmanager
def explaining_failures(oracle: Oracle) -> Iterator[None]:
    """If tracing a solver fails, look for the function that is to blame."""
    try:
        yield
    except _FAILURES:
        for placed in oracle.functions.placed():
            _check(oracle, placed)
        raise


def _check(oracle: Oracle, placed: Placed) -> None:
    def total(point: Vector, row: PyTree) -> Scalar:
        chunk = Chunk.of_one(row, point.dtype)
        return jnp.sum(placed.rowwise(point, oracle.functions.hairline, chunk).integrand)

    point = jax.ShapeDtypeStruct((oracle.size,), FLOAT)
    try:
        for slope in jax.jacfwd(total), oracle.functions.differentiate()(total):
            jax.eval_shape(jax.jacfwd(slope), point, oracle.reader.source.example())
    except _FAILURES as error:
        names = [name for p in placed.term.programs for name in (*p.unknown, *p.rules)]
        suspects = f", where x passes through {', '.join(names)}" if names else ""
        raise ValueError(
            f"JAX cannot differentiate {placed.term.label} twice{suspects}. Write that "
            "part another way, or give it a rule with jax.custom_jvp that is itself "
            f"differentiable. JAX said: {error}"
        ) from error
