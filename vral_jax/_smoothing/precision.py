"""A jaxpr in float64, from a function that was written for the caller's precision.

The function is first traced as the caller's own code would trace it, which always works.
A second trace, with x64 on, also keeps the digits of its Python numbers. It is used unless
it fails, as a loop whose carry is a float32 does, or might be another function. Whatever
is still narrow is then widened.
"""

import contextlib
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import PyTree

from .._precision.scope import Caller
from . import custom, primitives
from .closures import originals_of
from .program import open_jaxpr
from .widening import Widening, bodies_of

Types = Sequence[jax.ShapeDtypeStruct]


def jaxpr_in_float64(
    fn: Callable, types: Types, caller: Caller
) -> tuple[ClosedJaxpr, PyTree]:
    """The jaxpr for inputs of these `types`, and the structure of its results."""
    own = [jax.ShapeDtypeStruct(t.shape, caller.type_of(t.dtype)) for t in types]
    try:
        first, result = _traced(fn, own, caller.x64)
        x64 = caller.x64
    except OverflowError:
        # A Python integer, such as a time in milliseconds, does not fit int32.
        first, result, own, x64 = *_traced(fn, types, True), types, True
    closed = first
    if (own != list(types) or not x64) and not _depends_on_precision(first):
        # While `first` lives, JAX reuses its 32-bit copies of NumPy arrays. Otherwise it
        # would keep 64-bit ones, on which the caller's own code would later fail.
        with contextlib.suppress(TypeError, ValueError):
            (closed, result), x64 = _traced(fn, types, True), True
    constants = [const for body in bodies_of(closed) for const in open_jaxpr(body)[1]]
    originals = originals_of(fn, constants)
    narrowed = [
        t for t, aval in zip(types, closed.in_avals, strict=True) if t.dtype != aval.dtype
    ]
    has_long_integers = any(
        jnp.issubdtype(v.dtype, np.integer) for v in (*narrowed, *originals.values())
    )
    widening = Widening(x64, has_long_integers, originals)
    if narrowed or originals or widening.is_needed(closed):
        closed = widening.entry(closed, types)
    return closed, jax.tree.structure(result)


def _traced(fn: Callable, types: Types, x64: bool) -> tuple[ClosedJaxpr, PyTree]:
    with jax.enable_x64(x64):
        return jax.make_jaxpr(fn, return_shape=True)(*types)


def _depends_on_precision(closed: ClosedJaxpr) -> bool:
    """Draws differ with their dtype, and the user's callbacks and rules run again later."""

    def depends(equation: JaxprEqn) -> bool:
        name = equation.primitive.name
        if name in primitives.CUSTOM:
            return not custom.is_of_jax(custom.source_of(equation.params["call_jaxpr"])[1])
        return name.startswith(("random_", "rng_", "threefry")) or name.endswith("callback")

    return any(depends(e) for body in bodies_of(closed) for e in open_jaxpr(body)[0].eqns)
