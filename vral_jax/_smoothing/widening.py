"""Rewrite a jaxpr so that every operation on a 64-bit value is done in 64 bits.

The others stay as they were traced, so random draws are the very ones that the user's own
code makes. An explicit mesh is taken out of the types too, since a solve has its own.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.extend.source_info_util import user_context
from jax.sharding import AxisType, NamedSharding
from jaxtyping import Array

from .._numbers import has_explicit_mesh, replaced
from .._precision.words import is_wide, wide_type
from . import primitives
from .program import Operand, bind, expanded, open_jaxpr, types_of

# These mean the same at any precision. Others, such as a shift, keep their traced types.
_WIDENED = (
    primitives.SMOOTH | primitives.KINKS | primitives.ORDERINGS | primitives.POINTWISE
)
_WIDENED |= primitives.CALLS | primitives.CONTROL | primitives.CUSTOM
_WIDENED |= {"argmax", "argmin", "atan2", "eig", "householder_product", "qr", "reduce"}
_JAXPRS = core.Jaxpr, core.ClosedJaxpr


def bodies_of(jaxpr: Any) -> Iterator[Any]:
    """The jaxpr, and all that lie within it."""
    yield jaxpr
    for equation in open_jaxpr(jaxpr)[0].eqns:
        for value in jax.tree.leaves(list(equation.params.values())):
            yield from bodies_of(value) if isinstance(value, _JAXPRS) else ()


@dataclasses.dataclass(frozen=True)
class Widening:
    """Call its methods with x64 on."""

    x64: bool  # the setting under which the jaxpr was traced, and its rules will be
    has_long_integers: bool  # whether some int32 of the jaxpr stands for an int64
    originals: Mapping[int, np.ndarray]  # to use in place of constants, by their `id`

    def type_of(self, dtype: Any) -> Any:
        if jnp.issubdtype(dtype, jnp.floating):
            return np.dtype(np.float64)
        is_widened = dtype == np.complex64 or dtype == np.int32 and self.has_long_integers
        return wide_type(dtype) if is_widened else dtype

    def is_needed(self, jaxpr: Any) -> bool:
        for body, consts in map(open_jaxpr, bodies_of(jaxpr)):
            atoms = [v for e in body.eqns for v in (*e.invars, *e.outvars)]
            values = *consts, *types_of([*atoms, *body.invars, *body.outvars])
            dtypes = {value.dtype for value in values if hasattr(value, "dtype")}
            is_placed = any(map(has_explicit_mesh, values[len(consts) :]))
            if is_placed or any(self.type_of(dtype) != dtype for dtype in dtypes):
                return True
        return False

    def entry(self, closed: core.ClosedJaxpr, types: Sequence[Any]) -> core.ClosedJaxpr:
        """For inputs of these `types`. A result that they do not reach keeps its own."""
        placed = [c for c in closed.consts if has_explicit_mesh(jax.typeof(c))]
        with jax.ensure_compile_time_eval():
            stand_ins = {id(c): jnp.zeros(c.shape, c.dtype) for c in placed}
        real = {id(stand_ins[id(const)]): const for const in placed}
        plain = closed.replace(consts=[stand_ins.get(id(c), c) for c in closed.consts])
        new = self._traced(plain, types, widens_results=False)
        return new.replace(consts=[real.get(id(const), const) for const in new.consts])

    def _body(self, jaxpr: Any) -> Any:
        if not self.is_needed(jaxpr):
            return jaxpr
        avals = types_of(open_jaxpr(jaxpr)[0].invars)
        types = [
            jax.ShapeDtypeStruct(aval.shape, self.type_of(aval.dtype)) for aval in avals
        ]
        closed = self._traced(jaxpr, types, widens_results=True)
        return closed if isinstance(jaxpr, core.ClosedJaxpr) else closed.jaxpr

    def _traced(self, closed: Any, types: Sequence[Any], widens_results: bool) -> Any:
        calls: list[core.JaxprEqn] = []

        def evaluate(*inputs: Array) -> list[Operand]:
            results = self._evaluate(closed, inputs, calls)
            return list(map(self._wide, results)) if widens_results else results

        old, new = open_jaxpr(closed)[0], jax.make_jaxpr(evaluate)(*types)
        # Functions are recognised by the place at which they were defined.
        equations = [
            _named_as(calls.pop(0), e) if e.primitive.name in primitives.CUSTOM else e
            for e in new.jaxpr.eqns
        ]
        return new.replace(
            jaxpr=new.jaxpr.replace(eqns=equations, debug_info=old.debug_info)
        )

    def _evaluate(
        self, closed: Any, inputs: Sequence[Operand], calls: list
    ) -> list[Operand]:
        """`calls` receives the equations that have a derivative rule."""
        jaxpr, consts = open_jaxpr(closed)
        consts = [self.originals.get(id(const), const) for const in consts]
        values = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True)
        )

        def read(atom: Any) -> Operand:
            if isinstance(atom, core.Literal):
                return np.asarray(atom.val, atom.aval.dtype)  # pyright: ignore
            return values[atom]

        for equation in jaxpr.eqns:
            name, operands = equation.primitive.name, list(map(read, equation.invars))
            calls += [equation] * (name in primitives.CUSTOM)
            with user_context(equation.source_info.traceback):
                if name == primitives.COMPOUND and any(map(is_wide, operands)):
                    with jax.enable_x64(self.x64):
                        parts = expanded(equation)
                    results = self._evaluate(parts, operands, calls)
                else:
                    results = self._apply(equation, operands)
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _apply(self, equation: core.JaxprEqn, operands: list[Operand]) -> Sequence[Operand]:
        name, traced = equation.primitive.name, types_of(equation.invars)
        if name == "reshard":
            return operands
        if name not in _WIDENED or not self._reaches(equation, operands):
            return bind(
                equation, [_cast(v, t.dtype) for v, t in zip(operands, traced, strict=True)]
            )
        operands = [
            _cast(v, self.type_of(t.dtype)) for v, t in zip(operands, traced, strict=True)
        ]
        if name in primitives.CUSTOM:
            return self._with_rule(equation)(*operands)
        if name == "cond":
            operands[0] = _cast(operands[0], np.dtype(np.int32))
        params = {key: self._parameter(value) for key, value in equation.params.items()}
        return list(map(self._wide, bind(equation.replace(params=params), operands)))

    def _reaches(self, equation: core.JaxprEqn, operands: list[Operand]) -> bool:
        """Whether it reads a value that is placed, or has 64 bits, also within a body."""
        bodies = [v for v in equation.params.values() if isinstance(v, _JAXPRS)]
        held = (
            c for body in bodies for each in bodies_of(body) for c in open_jaxpr(each)[1]
        )
        is_placed = any(map(has_explicit_mesh, types_of(equation.invars)))
        return (
            is_placed
            or any(map(is_wide, operands))
            or any(id(c) in self.originals for c in held)
        )

    def _parameter(self, value: Any) -> Any:
        if isinstance(value, _JAXPRS):
            return self._body(value)
        if isinstance(value, NamedSharding) and AxisType.Explicit in value.mesh.axis_types:
            return None
        if isinstance(value, tuple) and any(isinstance(part, _JAXPRS) for part in value):
            return jax.tree.map(self._parameter, value)
        return self.type_of(value) if isinstance(value, np.dtype) else value

    def _wide(self, value: Operand) -> Operand:
        return _cast(value, self.type_of(value.dtype))

    def _with_rule(self, equation: core.JaxprEqn) -> Any:
        """The widened function, whose derivative rule is widened when it is needed."""
        types = types_of(equation.invars)

        def call(*operands: Array) -> list[Operand]:
            return self._run(equation.params["call_jaxpr"], operands)

        def by_rule(derive: Any, like: list, *operands: Array) -> list[Operand]:
            with jax.enable_x64(self.x64), jax.default_matmul_precision("highest"):
                rule = jax.make_jaxpr(derive)(types, like)
            return self._run(rule, operands)

        def of_moved(at: Sequence[Array], places: list[int]) -> Callable:
            return lambda *moved: list(bind(equation, replaced(at, places, moved)))

        def forward(primals: tuple, tangents: tuple) -> tuple:
            places = [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]
            places = [i for i in places if jnp.issubdtype(types[i].dtype, jnp.inexact)]
            found = by_rule(
                lambda at, moves: jax.jvp(
                    of_moved(at, places), [at[i] for i in places], moves
                ),
                [types[i] for i in places],
                *primals,
                *(tangents[i] for i in places),
            )
            return found[: len(found) // 2], found[len(found) // 2 :]

        def backward(primals: tuple, cotangents: list[Array]) -> tuple:
            def pull_back(at: Sequence[Array], cotangents: list[Array]) -> tuple:
                return jax.vjp(lambda *at: list(bind(equation, at)), *at)[1](cotangents)

            like = [aval.to_tangent_aval() for aval in types_of(equation.outvars)]
            return tuple(by_rule(pull_back, like, *primals, *cotangents))

        if equation.primitive.name == "custom_jvp_call":
            wrapped = jax.custom_jvp(call)
            wrapped.defjvp(forward, symbolic_zeros=True)
        else:
            wrapped = jax.custom_vjp(call)
            wrapped.defvjp(lambda *operands: (call(*operands), operands), backward)
        return wrapped

    def _run(self, jaxpr: Any, operands: Sequence[Operand]) -> list[Operand]:
        return core.jaxpr_as_fun(self._body(jaxpr))(*operands)


def _cast(value: Any, dtype: Any) -> Operand:
    if value.dtype == dtype:
        return value
    if isinstance(value, np.ndarray):
        return np.asarray(value).astype(dtype)
    return jax.lax.convert_element_type(value, dtype)


def _named_as(old: core.JaxprEqn, new: core.JaxprEqn) -> core.JaxprEqn:
    body, info = (
        new.params["call_jaxpr"],
        open_jaxpr(old.params["call_jaxpr"])[0].debug_info,
    )
    named = body.replace(jaxpr=body.jaxpr.replace(debug_info=info))
    return new.replace(params=new.params | {"call_jaxpr": named})
