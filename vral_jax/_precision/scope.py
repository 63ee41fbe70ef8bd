"""Run a function with x64 on, inside a program that has it off.

`jax.enable_x64` alone does not do it. A transformation may revisit a traced operation
after the context has ended, and would then narrow it. So the function becomes one
primitive, whose operands and results have 32 bits, and whose every rule enters the context.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .._numbers import is_traced, is_transformed, renewed, replaced
from .words import is_wide, narrow_type, packed, unpacked

Result = TypeVar("Result")


class Caller(NamedTuple):
    """The precision of the program around a solve."""

    x64: bool
    dtype: np.dtype  # of the start, and so of the results

    @classmethod
    def of(cls, start: PyTree) -> "Caller":
        return cls(has_x64(), jax.tree.leaves(start)[0].dtype)

    def type_of(self, dtype: Any) -> Any:
        """The dtype in which the caller's own code would see such an array."""
        if jnp.issubdtype(dtype, np.floating):
            return self.dtype
        return dtype if self.x64 else narrow_type(dtype)


def has_x64() -> bool:
    return bool(jax.config.jax_enable_x64)  # pyright: ignore[reportAttributeAccessIssue]


@contextlib.contextmanager
def x64_if_untransformed() -> Iterator[None]:
    """Outside all transformations, calls of `in_float64` in a row need no packing."""
    with jax.enable_x64(has_x64() or not is_transformed()):
        yield


def in_float64(fn: Callable[..., Result], *arguments: PyTree) -> Result:
    """`fn(*arguments)` with x64 on. If it was off, 64-bit results come back `Packed`.

    The derivative's rule runs `fn` again, so costly work that has no derivative belongs
    in a call of its own.
    """
    if has_x64():
        return fn(*unpacked(arguments))

    def call() -> Result:
        return packed(fn(*unpacked(renewed(arguments))))

    if is_transformed():
        return _staged(call)
    with jax.enable_x64(True):
        return call()


def _staged(call: Callable[[], Result]) -> Result:
    """Trace `call`, and bind it on the arrays that it closes over."""
    results: list[Any] = []

    def traced_results() -> list[Array]:
        leaves, tree = jax.tree.flatten(call())
        results[:] = [None if is_traced(leaf) else leaf for leaf in leaves], tree
        return [leaf for leaf in leaves if is_traced(leaf)]

    with jax.enable_x64(True):
        closed = jax.make_jaxpr(traced_results)()
        jaxpr, consts = closed.jaxpr, closed.consts
        places = [i for i, const in enumerate(consts) if _is_operand(const)]
        # What only passes through, such as the rows, is not copied.
        passed = {jaxpr.constvars[i]: consts[i] for i in places}
        is_made = [isinstance(v, Literal) or v not in passed for v in jaxpr.outvars]

        def of_operands(*operands: Array) -> list[Array]:
            outputs = jax.core.eval_jaxpr(jaxpr, replaced(consts, places, operands))
            return [v for v, made in zip(outputs, is_made, strict=True) if made]

        operands = [consts[i] for i in places]
        body = jax.make_jaxpr(of_operands)(*operands)
    made = iter(_primitive.bind(*operands, jaxpr=body) if any(is_made) else ())
    pairs = zip(jaxpr.outvars, is_made, strict=True)
    outputs = (next(made) if is_new else passed[v] for v, is_new in pairs)
    leaves, tree = results
    return tree.unflatten([next(outputs) if v is None else v for v in leaves])


def _is_operand(const: Any) -> bool:
    return is_traced(const) or isinstance(const, jax.Array) and not is_wide(const)


def _typed(values: Sequence) -> list:
    """A rule may be handed Python's and NumPy's numbers, which x64 would then widen."""
    return [
        v
        if isinstance(v, jax.Array | ad.Zero | ad.UndefinedPrimal)
        else np.asarray(v, jax.typeof(v).dtype)
        for v in values
    ]


def _evaluate(*operands: Array, jaxpr: ClosedJaxpr) -> list[Array]:
    with jax.enable_x64(True):
        return jaxpr_as_fun(jaxpr)(*operands)


def _types(*_: Any, jaxpr: ClosedJaxpr) -> tuple[list, Any]:
    return jaxpr.out_avals, jaxpr.effects


def _lower(context: Any, *operands: Any, jaxpr: ClosedJaxpr) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(jaxpr_as_fun(jaxpr))(context, *operands)


def _batch(operands: Sequence[Array], axes: Sequence, *, jaxpr: ClosedJaxpr) -> tuple:
    operands = _typed(operands)
    results = _staged(lambda: jax.vmap(jaxpr_as_fun(jaxpr), tuple(axes))(*operands))
    return results, [0] * len(results)


def _jvp(primals: Sequence[Array], tangents: Sequence, *, jaxpr: ClosedJaxpr) -> tuple:
    """Tangents that are known to be 0 stay so, on both sides."""
    primals, tangents = _typed(primals), _typed(tangents)
    places = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def moving_results(*moved: Array) -> list[Array | None]:
        results = jaxpr_as_fun(jaxpr)(*replaced(primals, places, moved))
        return [result if _has_tangent(result) else None for result in results]

    at, moves = ([values[i] for i in places] for values in (primals, tangents))
    changes = _staged(lambda: jax.jvp(moving_results, at, moves)[1])
    zeros = [ad.Zero(aval.to_tangent_aval()) for aval in jaxpr.out_avals]
    changes = [z if c is None else c for c, z in zip(changes, zeros, strict=True)]
    return _primitive.bind(*primals, jaxpr=jaxpr), changes


def _has_tangent(value: Array) -> bool:
    is_inexact = jnp.issubdtype(value.dtype, np.inexact)
    is_moved = isinstance(value, ad.JVPTracer) and not isinstance(value.tangent, ad.Zero)
    return is_inexact and is_moved


def _transpose(cotangents: Sequence, *operands: Any, jaxpr: ClosedJaxpr) -> list:
    cotangents, operands = _typed(cotangents), tuple(_typed(operands))
    places = [i for i, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    used = [i for i, each in enumerate(cotangents) if not isinstance(each, ad.Zero)]

    def linear(*moves: Array) -> list[Array]:
        results = jaxpr_as_fun(jaxpr)(*replaced(operands, places, moves))
        return [results[i] for i in used]

    def pull_back() -> Sequence[Array]:
        types = (operands[i].aval for i in places)
        return jax.linear_transpose(linear, *types)([cotangents[i] for i in used])

    none = [None] * len(operands)
    return replaced(none, places, _staged(pull_back)) if used else none


_primitive = Primitive("in_float64")
_primitive.multiple_results = True
# A compound primitive in the body, such as `searchsorted`, is expanded when it is lowered.
_primitive.is_high = lambda *avals, **params: False
_primitive.def_impl(_evaluate)
_primitive.def_effectful_abstract_eval(_types)
mlir.register_lowering(_primitive, _lower)
batching.primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
