"""Name a function that JAX cannot differentiate twice, and what is in the way."""

import contextlib
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._numbers import FLOAT, Scalar
from .._problem.projections import Vector
from .._rows.sample import Chunk
from .means import measures_from, sums_on
from .oracle import Oracle
from .terms import Term

_FAILURES = TypeError, ValueError, NotImplementedError


@contextlib.contextmanager
def explaining_failures(oracle: Oracle) -> Iterator[None]:
    """If tracing a solver fails, look for the function that is to blame."""
    try:
        yield
    except _FAILURES:
        for term in oracle.functions.terms:
            _check(oracle, term)
        raise


def _check(oracle: Oracle, term: Term) -> None:
    alone = oracle.with_functions(terms=[term]).functions

    def total(point: Vector, row: PyTree) -> Scalar:
        widths = jnp.ones(sum(term.entries), FLOAT)
        chunk = Chunk.evenly(jax.tree.map(lambda leaf: leaf[None], row), 1)
        means = sums_on(alone, chunk, point, widths)
        return jnp.sum(measures_from(alone, means, point, widths))

    point = jax.ShapeDtypeStruct((oracle.size,), FLOAT)
    try:
        for slope in jax.jacfwd(total), oracle.functions.differentiate()(total):
            jax.eval_shape(jax.jacfwd(slope), point, oracle.reader.source.example())
    except _FAILURES as error:
        names = [name for p in term.programs for name in (*p.unknown, *p.rules)]
        suspects = f", where x passes through {', '.join(names)}" if names else ""
        raise ValueError(
            f"JAX cannot differentiate {term.label} twice{suspects}. Write that "
            "part another way, or give it a rule with jax.custom_jvp that is itself "
            f"differentiable. JAX said: {error}"
        ) from error
