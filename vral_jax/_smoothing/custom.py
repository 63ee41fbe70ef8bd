"""Functions that bring a derivative rule of their own."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import Array

from .._numbers import replaced
from .jaxprs import Operand, bind, types_of

Evaluate = Callable[[Any, Sequence[Operand]], list[Operand]]  # a jaxpr, at some operands


def traced_rule(equation: JaxprEqn, x64: bool, places: Sequence[int] = ()) -> ClosedJaxpr:
    """It takes the operands, then the tangents of those in `places`, or the cotangents."""
    types = types_of(equation.invars)

    def forward(at: list[Array], tangents: list[Array]) -> tuple:
        def of_moved(*moved: Array) -> list[Array]:
            return bind(equation, replaced(at, places, moved))

        return jax.jvp(of_moved, [at[i] for i in places], tangents)

    def backward(at: list[Array], cotangents: list[Array]) -> tuple:
        return jax.vjp(lambda *at: bind(equation, at), *at)[1](cotangents)

    with jax.enable_x64(x64), jax.default_matmul_precision("highest"):
        if equation.primitive.name == "custom_jvp_call":
            return jax.make_jaxpr(forward)(types, [types[i] for i in places])
        like = [kind.to_tangent_aval() for kind in types_of(equation.outvars)]
        return jax.make_jaxpr(backward)(types, like)


def reevaluated(equation: JaxprEqn, x64: bool, evaluate: Evaluate) -> Callable:
    """The function, with its body and its rule both run by `evaluate`."""

    def call(*operands: Array) -> list[Operand]:
        return evaluate(equation.params["call_jaxpr"], operands)

    def forward(primals: tuple, tangents: tuple) -> tuple:
        places = [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]
        places = [i for i in places if jnp.issubdtype(primals[i].dtype, jnp.inexact)]
        operands = [*primals, *(tangents[i] for i in places)]
        found = evaluate(traced_rule(equation, x64, places), operands)
        return found[: len(found) // 2], found[len(found) // 2 :]

    def backward(primals: tuple, cotangents: list[Array]) -> tuple:
        return tuple(evaluate(traced_rule(equation, x64), [*primals, *cotangents]))

    if equation.primitive.name == "custom_jvp_call":
        function = jax.custom_jvp(call)
        function.defjvp(forward, symbolic_zeros=True)
    else:
        function = jax.custom_vjp(call)
        function.defvjp(lambda *operands: (call(*operands), operands), backward)
    return function
