"""Functions that bring a derivative rule of their own."""

import re
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from . import library
from .program import Operand, bind, types_of

_JAX_FOLDER = str(Path(jax.__file__).parent)


def describe(equation: JaxprEqn) -> tuple[str, bool]:
    """The function's name, and whether it is one of JAX's that is known to be smooth."""
    name, place = source_of(body := equation.params["call_jaxpr"])
    if is_of_jax(place) and (public := library.smooth_function(library.definition(body))):
        return public, True
    line = re.split(r"[/\\]", place)[-1]
    return f"{name} ({line})" if line else name, False


def source_of(jaxpr: Any) -> tuple[str, str]:
    """The name of the function that was traced, and its file and line."""
    name, _, place = library.definition(jaxpr).partition(" at ")
    return name, place


def is_of_jax(place: str) -> bool:
    return place.startswith(_JAX_FOLDER)


def traced_rule(equation: JaxprEqn) -> Any:
    """The rule as a closed jaxpr, or None if it fails on these operands.

    JAX's `xlogy`, for one, fails on integers.
    """

    def call(*operands: Array) -> list[Operand]:
        return list(bind(equation, operands))

    def apply(*operands: Array) -> Any:
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(call, operands, tuple(map(_as_tangent, operands)))
        results, pull_back = jax.vjp(call, *operands)
        return pull_back(list(map(_as_tangent, results)))

    types = [jax.ShapeDtypeStruct(t.shape, t.dtype) for t in types_of(equation.invars)]
    try:
        return jax.make_jaxpr(apply)(*types)
    except (TypeError, ValueError, AttributeError, NotImplementedError):
        return None


def _as_tangent(value: Any) -> Any:
    is_inexact = jnp.issubdtype(value.dtype, jnp.inexact)
    return value if is_inexact else np.zeros(value.shape, jax.dtypes.float0)
