"""Read a function that was written for the caller's precision in float64.

Every operation on a 64-bit value is done in 64 bits. The others stay as they were traced,
so random draws are the very ones that the user's own code makes. An explicit mesh is taken
out of the types too, since a solve has its own.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jax.sharding import AxisType, NamedSharding
from jaxtyping import PyTree

from .._numbers import has_explicit_mesh
from .._precision.scope import Caller
from .._precision.words import wide_type
from . import library, primitives
from .closures import originals_of
from .custom import reevaluated
from .jaxprs import jaxpr_of, jaxprs_within, open_jaxpr, types_of
from .program import Step

_WIDE = set(map(np.dtype, ("float64", "complex128", "int64", "uint64")))
# These mean the same at any precision. Others, such as a shift, keep their traced types.
_WIDENED = primitives.SMOOTH | primitives.KINKS | primitives.ORDERINGS
_WIDENED |= primitives.POINTWISE | primitives.CALLS | primitives.CONTROL | primitives.CUSTOM
_WIDENED |= {"argmax", "argmin", "atan2", "eig", "householder_product", "qr", "reduce"}


@dataclasses.dataclass(frozen=True)
class Widening:
    """Unless it is idle, call its methods with x64 on."""

    x64: bool  # the setting under which the jaxpr was traced, and its rules will be
    is_idle: bool = True
    has_long_integers: bool = False  # whether some int32 of the jaxpr stands for an int64
    # To use in place of constants, by their `id`.
    originals: Mapping[int, np.ndarray] = dataclasses.field(default_factory=dict)

    def type_of(self, dtype: Any) -> Any:
        if jnp.issubdtype(dtype, jnp.floating):
            return np.dtype(np.float64)
        is_widened = dtype == np.complex64 or dtype == np.int32 and self.has_long_integers
        return wide_type(dtype) if is_widened else dtype

    def reaches(self, step: Step) -> bool:
        """Whether it reads a value that is placed, or has 64 bits, also within a body."""
        if self.is_idle or step.equation.primitive.name not in _WIDENED:
            return False
        held = (const for _, consts in jaxprs_within(step.params) for const in consts)
        return (
            any(slot.dtype in _WIDE for slot in step.inputs)
            or any(map(has_explicit_mesh, types_of(step.equation.invars)))
            or any(id(const) in self.originals for const in held)
        )

    def applied_to(self, step: Step, evaluate: Callable[..., list]) -> Step:
        """With its parameters widened. `evaluate(self, jaxpr, operands)` serves jaxprs."""
        run = functools.partial(evaluate, self)

        def widened(value: Any) -> Any:
            if isinstance(value, Jaxpr | ClosedJaxpr) and self._changes(value):
                types = types_of(open_jaxpr(value)[0].invars)
                wide = (jax.ShapeDtypeStruct(t.shape, self.type_of(t.dtype)) for t in types)
                closed = jaxpr_of(lambda *operands: run(value, operands), wide)
                return closed if isinstance(value, ClosedJaxpr) else closed.jaxpr
            if isinstance(value, NamedSharding):
                return None if AxisType.Explicit in value.mesh.axis_types else value
            if isinstance(value, tuple) and self._changes(value):
                return jax.tree.map(widened, value)
            return self.type_of(value) if isinstance(value, np.dtype) else value

        if step.equation.primitive.name not in primitives.CUSTOM:
            params = {key: widened(value) for key, value in step.params.items()}
            return dataclasses.replace(step, equation=step.equation.replace(params=params))
        if not self._changes(step.params):
            return step
        return dataclasses.replace(step, function=reevaluated(step.equation, self.x64, run))

    def _changes(self, jaxprs: PyTree) -> bool:
        types = []
        for body, _ in jaxprs_within(jaxprs):
            atoms = [v for e in body.eqns for v in (*e.invars, *e.outvars)]
            types += types_of([*atoms, *body.constvars, *body.invars, *body.outvars])
        dtypes = {kind.dtype for kind in types if hasattr(kind, "dtype")}
        is_narrow = any(self.type_of(dtype) != dtype for dtype in dtypes)
        return is_narrow or any(map(has_explicit_mesh, types))


def traced_for(
    caller: Caller, fn: Callable, types: Sequence[jax.ShapeDtypeStruct]
) -> tuple[ClosedJaxpr, PyTree, Widening]:
    """A jaxpr, its result, and what makes it take inputs of these `types`.

    The function is first traced as the caller's own code would trace it, which always
    works. A second trace, with x64 on, also keeps the digits of its Python numbers. It is
    used unless it fails, as a loop whose carry is a float32 does, or is another function.
    """

    def traced(types: Sequence[Any], x64: bool) -> tuple[ClosedJaxpr, PyTree, bool]:
        with jax.enable_x64(x64):
            return *jax.make_jaxpr(fn, return_shape=True)(*types), x64

    own = [jax.ShapeDtypeStruct(t.shape, caller.type_of(t.dtype)) for t in types]
    try:
        first = traced(own, caller.x64)
    except OverflowError:
        # A Python integer, such as a time in milliseconds, does not fit int32.
        first, own = traced(types, True), types
    closed, result, x64 = first
    equations = (each for body, _ in jaxprs_within(closed) for each in body.eqns)
    if (own != types or not x64) and not any(map(_depends_on_precision, equations)):
        # While `first` lives, JAX reuses its 32-bit copies of NumPy arrays. Otherwise it
        # would keep 64-bit ones, on which the caller's own code would later fail.
        with contextlib.suppress(TypeError, ValueError):
            closed, result, x64 = traced(types, True)
    originals = originals_of(fn, (c for _, consts in jaxprs_within(closed) for c in consts))
    pairs = zip(types, closed.in_avals, strict=True)
    narrowed = [kind for kind, aval in pairs if kind.dtype != aval.dtype]
    has_long_integers = any(
        jnp.issubdtype(v.dtype, np.integer) for v in (*narrowed, *originals.values())
    )
    return closed, result, Widening(x64, False, has_long_integers, originals)


def _depends_on_precision(equation: JaxprEqn) -> bool:
    """Draws differ with their dtype, and the user's callbacks and rules run again later."""
    name = equation.primitive.name
    if name in primitives.CUSTOM:
        return not library.is_of_jax(equation.params["call_jaxpr"])
    return name.startswith(("random_", "rng_", "threefry")) or name.endswith("callback")
