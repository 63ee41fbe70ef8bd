"""Refuse a function that JAX cannot differentiate twice, and say what is in the way."""

import jax
import jax.numpy as jnp

from .._problem.projections import Vector
from .._rows.sample import Chunk
from .functions import Placed
from .oracle import Oracle


def check_differentiable(oracle: Oracle) -> None:
    for placed in oracle.functions.placed():
        programs = placed.term.programs
        suspects = [name for p in programs for name in (*p.unknown, *p.rules)]
        if not suspects:
            continue
        try:
            _trace_hessian(oracle, placed)
        except (TypeError, ValueError, NotImplementedError) as error:
            raise ValueError(
                f"JAX cannot differentiate {placed.term.label} twice, and x passes through "
                f"{', '.join(suspects)}. Write that part in JAX, or give it a rule with "
                f"jax.custom_jvp that is itself differentiable. JAX said: {error}"
            ) from error


def _trace_hessian(oracle: Oracle, placed: Placed) -> None:
    def total(point: Vector, row: object) -> jax.Array:
        chunk = Chunk.of_one(row, point.dtype)
        return jnp.sum(placed.rowwise(point, oracle.functions.hairline, chunk).integrand)

    slope = oracle.functions.differentiate()(total)
    point = jax.ShapeDtypeStruct((oracle.size,), oracle.dtype)
    jax.eval_shape(jax.jacfwd(slope), point, oracle.reader.source.example())
