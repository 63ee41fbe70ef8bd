"""Small tools for jaxprs, which serve every supported release of JAX."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

Operand = jax.Array | np.ndarray


def types_of(atoms: Sequence[Any]) -> list[Any]:
    return [atom.aval for atom in atoms]


def open_jaxpr(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    """A jaxpr and its constants, whether or not it was closed."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def jaxprs_within(value: Any) -> Iterator[tuple[Any, Sequence[Any]]]:
    """Opened: each one in this pytree, and all that lie within them."""
    for leaf in jax.tree.leaves(value):
        if isinstance(leaf, Jaxpr | ClosedJaxpr):
            yield (opened := open_jaxpr(leaf))
            yield from jaxprs_within([equation.params for equation in opened[0].eqns])


def jaxpr_of(fn: Callable, types: Iterable[Any]) -> ClosedJaxpr:
    return jax.make_jaxpr(fn)(*(jax.ShapeDtypeStruct(t.shape, t.dtype) for t in types))


def bind(equation: JaxprEqn, operands: Sequence[Operand]) -> list[Any]:
    primitive = equation.primitive
    result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def cast(value: Any, dtype: Any) -> Operand:
    if getattr(value, "dtype", dtype) == dtype:
        return value
    if isinstance(value, np.ndarray):
        return np.asarray(value).astype(dtype)
    return jax.lax.convert_element_type(value, dtype)
