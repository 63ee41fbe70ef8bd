"""Turn a jaxpr into a `Program`, with its calls inlined and its numbers set apart."""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .._numbers import is_floating, is_traced
from . import custom, primitives
from .program import (
    CUSTOM_RULE,
    JAX_FUNCTION,
    OPAQUE_MARKER,
    WIDTH_MARKER,
    Block,
    Program,
    Slots,
    Step,
    open_jaxpr,
)

# A derivative rule is set aside if, as in `relu`, its function holds nothing but these.
_BARE_KINK = {"abs", "max", "min", "neg", "convert_element_type", "broadcast_in_dim"}
# A rule calls functions that have rules. A solution's Hessian goes this far down.
_RULE_ORDERS = 3


def flatten(
    closed: Any, variables: int = 0, orders: int = _RULE_ORDERS
) -> tuple[Program, list[Any]]:
    """The structure and the constants of a jaxpr whose first inputs are `variables`."""
    builder = _Builder(orders)
    block = builder.block(closed, variables)
    program = Program(block, tuple(builder.constants), tuple(builder.literals))
    return program, list(builder.constants.values())


class _Builder:
    def __init__(self, orders: int) -> None:
        self.orders = orders
        self.slots = itertools.count()
        self.varying: set[int] = set()
        self.constants: dict[int, Any] = {}
        self.literals: list[tuple[int, Any, Any]] = []

    def block(self, jaxpr: Any, variables: int | None) -> Block:
        inputs = tuple(next(self.slots) for _ in open_jaxpr(jaxpr)[0].invars)
        self.varying.update(inputs[:variables])
        steps: list[Step] = []
        outputs = self.inline(jaxpr, inputs, steps)
        return Block(inputs, tuple(steps), outputs)

    def constant(self, value: Any) -> int:
        slot = next(self.slots)
        self.constants[slot] = value
        return slot

    def inline(self, closed: Any, inputs: Slots, steps: list[Step]) -> Slots:
        jaxpr, consts = open_jaxpr(closed)
        slot_of = dict(zip(jaxpr.invars, inputs, strict=True))
        slot_of.update(zip(jaxpr.constvars, map(self.constant, consts), strict=True))

        def read(atom: Any, structural: bool = False) -> int:
            if not isinstance(atom, core.Literal):
                return slot_of[atom]
            value = np.asarray(atom.val, cast(Any, atom.aval).dtype)
            if value.ndim > 0 or (is_floating(value) and not structural):
                return self.constant(value)
            self.literals.append((next(self.slots), value.item(), value.dtype))
            return self.literals[-1][0]

        for equation in jaxpr.eqns:
            name = _name(equation)
            # An exponent decides whether a power is a square or a root.
            operands = tuple(read(atom, name == "pow") for atom in equation.invars)
            varies = not self.varying.isdisjoint(operands)
            if name in primitives.CUSTOM:
                step = self.custom_step(equation, operands, varies)
            elif name in primitives.CALLS:
                step = None
            else:
                step = self.plain_step(name, equation, operands, varies)
            if step is None:
                outputs = self.inline(_callee(equation), operands, steps)
            else:
                steps.append(step)
                outputs = step.outputs
                self.varying.update(outputs if varies else ())
            slot_of.update(zip(equation.outvars, outputs, strict=True))
        return tuple(map(read, jaxpr.outvars))

    def plain_step(self, name: str, equation: Any, operands: Slots, varies: bool) -> Step:
        params = equation.params
        bodies = tuple(self.block(b, None if varies else 0) for b in _bodies(name, params))
        if bodies:
            params = {
                k: v for k, v in params.items() if "jaxpr" not in k and k != "branches"
            }
        signature = self.signature(equation, params)
        return Step(name, operands, self.results(equation), signature, equation, bodies)

    def custom_step(self, equation: Any, operands: Slots, varies: bool) -> Step | None:
        """None if the function's body is to be differentiated in place of its rule."""
        # Hessians need forward mode, which a rule for reverse mode forbids.
        if equation.primitive.name == "custom_vjp_call" and varies:
            return None
        label, is_smooth = custom.describe(equation)
        body, rule = _callee(equation), None
        if not is_smooth and _is_bare_kink(body):
            return None
        is_sure = is_smooth and all(is_floating(atom.aval) for atom in equation.invars)
        if self.orders and not is_sure and (rule := custom.traced_rule(equation)) is None:
            return None
        signature = self.signature(equation, {"body": body, "rule": rule}, lower=1)
        name = JAX_FUNCTION if is_smooth else CUSTOM_RULE
        return Step(name, operands, self.results(equation), signature, equation, (), label)

    def results(self, equation: Any) -> Slots:
        return tuple(next(self.slots) for _ in equation.outvars)

    def signature(self, equation: Any, params: dict[str, Any], lower: int = 0) -> Hashable:
        """What, besides its name and operands, decides an equation's value and slopes."""
        types = tuple(str(atom.aval) for atom in (*equation.invars, *equation.outvars))
        orders = max(self.orders - lower, 0)
        return types, tuple((k, _fingerprint(params[k], orders)) for k in sorted(params))


def _name(equation: Any) -> str:
    label = equation.params.get("name")
    return label if label in (WIDTH_MARKER, OPAQUE_MARKER) else equation.primitive.name


def _callee(equation: Any) -> Any:
    return equation.params.get("jaxpr", equation.params.get("call_jaxpr"))


def _is_bare_kink(body: Any) -> bool:
    names = {step.name for step in flatten(body, orders=0)[0].block.steps}
    return names <= _BARE_KINK and not names.isdisjoint(primitives.KINKS)


def _bodies(name: str, params: dict[str, Any]) -> Sequence[Any]:
    match name:
        case "scan":
            return [params["jaxpr"]]
        case "while":
            return [params["cond_jaxpr"], params["body_jaxpr"]]
        case "cond":
            return params["branches"]
    return []


def _fingerprint(value: Any, orders: int) -> Any:
    """A hashable stand-in. A new `object` equals nothing, which at worst compiles again."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        program, constants = flatten(value, orders=orders)
        return program, _fingerprint(constants, orders)
    if isinstance(value, tuple | list):
        return tuple(_fingerprint(part, orders) for part in value)
    if isinstance(value, np.ndarray | jax.Array):
        if is_traced(value) or jnp.issubdtype(value.dtype, jax.dtypes.extended):
            return object()
        return value.shape, np.asarray(value).tobytes()
    try:
        hash(value)
    except TypeError:
        return object()
    return value
