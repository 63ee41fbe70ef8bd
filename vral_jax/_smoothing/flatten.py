"""Turn a jaxpr into a `Program`, with its calls inlined and its numbers set apart."""

import dataclasses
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
    Operand,
    Origin,
    Program,
    Slots,
    Step,
    expanded,
    open_jaxpr,
    types_of,
)
from .recurrences import as_product
from .restatements import restated_function, restated_pick

# A derivative rule is set aside if, as in `relu`, its function holds nothing but these.
_BARE_KINK = {"abs", "max", "min", "neg", "convert_element_type", "broadcast_in_dim"}
_SMOOTHED = (
    primitives.KINKS | primitives.ORDERINGS | primitives.COMPARISONS | primitives.STEPS
)
_ROUGH = _SMOOTHED | primitives.UNKNOWN
# A rule calls functions that have rules. A solution's Hessian goes this far down.
_RULE_ORDERS = 3


def flatten(
    closed: core.Jaxpr | core.ClosedJaxpr,
    variables: int = 0,
    orders: int = _RULE_ORDERS,
    merges: bool = False,
    keeps_rules: bool = False,
    samples: int | None = None,
) -> tuple[Program, list[Operand]]:
    """The structure and the constants of a jaxpr whose first inputs are `variables`.

    With `merges`, an expression that is written twice becomes one. The structure then
    depends on which of the numbers in it are equal. Unless it `keeps_rules`, a
    derivative rule that hides a kink from the smoothing is set aside. Given how many
    inputs after those are the `samples`, affine loops become products.
    """
    builder = _Builder(orders, merges, keeps_rules)
    builder.moving.update(range(0 if samples is None else variables + samples))
    block = builder.block(closed, variables)
    program = Program(block, tuple(builder.constants), tuple(builder.literals))
    return program, list(builder.constants.values())


class _Builder:
    def __init__(self, orders: int, merges: bool, keeps_rules: bool) -> None:
        self.orders, self.merges, self.keeps_rules = orders, merges, keeps_rules
        self.slots = itertools.count()
        self.varying: set[int] = set()
        self.moving: set[int] = set()  # outside all loops, with the variable or the sample
        self.constants: dict[int, Operand] = {}
        self.literals: list[tuple[int, Any, Any]] = []
        self.zeros: set[int] = set()
        self.known: dict[Hashable, int] = {}

    def block(
        self, jaxpr: Any, variables: int | None, origin: Origin | None = None
    ) -> Block:
        inputs = tuple(next(self.slots) for _ in open_jaxpr(jaxpr)[0].invars)
        self.varying.update(inputs[:variables])
        steps: dict[Hashable, Step] = {}
        outputs = self.inline(jaxpr, inputs, steps, origin)
        return Block(inputs, tuple(steps.values()), outputs)

    def constant(self, value: Any, is_structural: bool = False) -> int:
        is_number = isinstance(value, np.ndarray) and value.ndim == 0
        key = (value.tobytes(), value.dtype, is_structural) if is_number else id(value)
        if self.merges and key in self.known:
            return self.known[key]
        slot = self.known[key] = next(self.slots)
        if is_structural:
            self.literals.append((slot, value.item(), value.dtype))
            self.zeros.update([slot] if value == 0 else [])
        else:
            self.constants[slot] = value
        return slot

    def inline(
        self,
        closed: core.ClosedJaxpr,
        inputs: Slots,
        steps: dict[Hashable, Step],
        origin: Origin | None,
    ) -> Slots:
        """`origin` is the user's call of one of JAX's functions, if this is its body."""
        jaxpr, consts = open_jaxpr(closed)
        slot_of = dict(zip(jaxpr.invars, inputs, strict=True))
        slot_of.update(zip(jaxpr.constvars, map(self.constant, consts), strict=True))

        def read(atom: Any, structural: bool = False) -> int:
            if not isinstance(atom, core.Literal):
                return slot_of[atom]
            value = np.asarray(atom.val, cast(Any, atom.aval).dtype)
            structural = value.ndim == 0 and (structural or not is_floating(value))
            return self.constant(value, structural)

        for equation in jaxpr.eqns:
            # An exponent decides whether a power is a square or a root.
            operands = tuple(
                read(atom, _name(equation) == "pow") for atom in equation.invars
            )
            outputs = self.add(equation, operands, steps, origin)
            slot_of.update(zip(equation.outvars, outputs, strict=True))
        return tuple(map(read, jaxpr.outvars))

    def add(
        self,
        equation: core.JaxprEqn,
        operands: Slots,
        steps: dict[Hashable, Step],
        origin: Origin | None,
    ) -> Slots:
        name, varies = _name(equation), not self.varying.isdisjoint(operands)
        step = Step(
            name,
            operands,
            (),
            None,
            types_of(equation.invars),
            types_of(equation.outvars),
            origin or Origin(name, equation.source_info),
            equation,
        )
        if name in primitives.CALLS or name in primitives.CUSTOM:
            restated = restated_function(_callee(equation), step) if varies else None
            has_rule = name in primitives.CUSTOM and restated is None
            called = self.custom_step(step, varies) if has_rule else None
            if called is None:
                label, place = custom.source_of(body := _callee(equation))
                if custom.is_of_jax(place):
                    origin = origin or Origin(label, equation.source_info)
                return self.inline(restated or body, operands, steps, origin)
            step = called
        elif name == primitives.COMPOUND:
            return self.inline(expanded(equation), operands, steps, step.origin)
        elif self.merges and (pick := restated_pick(step, steps.values(), self.zeros)):
            return self.inline(pick, operands[:1], steps, step.origin)
        else:
            step = self.plain_step(step, varies, origin)
            moves = [slot in self.moving for slot in operands]
            if name == "scan" and varies and (product := as_product(step, moves)):
                return self.inline(product, operands, steps, step.origin)
        key = step if self.merges and not step.has_effects else len(steps)
        if key not in steps:
            outputs = tuple(next(self.slots) for _ in equation.outvars)
            steps[key] = dataclasses.replace(step, outputs=outputs)
            self.varying.update(outputs if varies else ())
            self.moving.update(() if self.moving.isdisjoint(operands) else outputs)
        return steps[key].outputs

    def plain_step(self, step: Step, varies: bool, origin: Origin | None) -> Step:
        params, variables = step.params, None if varies else 0
        bodies = tuple(self.block(b, variables, origin) for b in _bodies(step.name, params))
        if bodies:
            params = {
                k: v for k, v in params.items() if "jaxpr" not in k and k != "branches"
            }
        signature = self.signature(step, params)
        return dataclasses.replace(step, signature=signature, bodies=bodies)

    def custom_step(self, step: Step, varies: bool) -> Step | None:
        """None if the function's body is to be differentiated in place of its rule."""
        # Hessians need forward mode, which a rule for reverse mode forbids.
        if step.name == "custom_vjp_call" and varies:
            return None
        label, is_smooth = custom.describe(step.equation)
        body, rule = _callee(step.equation), None
        parts = list(flatten(body, orders=0)[0].block.walk())
        names = {part.name for part in parts}
        rough = set() if is_smooth or self.keeps_rules else names & _ROUGH
        is_pointwise = all(map(_is_pointwise, parts))
        # A rule that takes each entry by itself serves the smoothing of a chain.
        if rough and (names <= _BARE_KINK or not is_pointwise and rough <= _SMOOTHED):
            return None
        is_sure = is_smooth and all(map(is_floating, step.operand_types))
        if (
            self.orders
            and not is_sure
            and (rule := custom.traced_rule(step.equation)) is None
        ):
            return None
        return dataclasses.replace(
            step,
            name=JAX_FUNCTION if is_smooth else CUSTOM_RULE,
            signature=self.signature(step, {"body": body, "rule": rule}, lower=1),
            origin=step.origin._replace(name=label.partition(" ")[0]),
            label=label,
            hides=min(rough, default=""),
            is_pointwise=is_pointwise,
        )

    def signature(self, step: Step, params: dict[str, Any], lower: int = 0) -> Hashable:
        """What, besides its name and operands, decides a step's value and slopes."""
        types = tuple(map(str, step.operand_types + step.result_types))
        orders = max(self.orders - lower, 0)
        return types, tuple((k, _fingerprint(params[k], orders)) for k in sorted(params))


def _is_pointwise(step: Step) -> bool:
    spreads_a_number = step.name == "broadcast_in_dim" and not step.operand_types[0].shape
    return step.name in primitives.POINTWISE or step.is_pointwise or spreads_a_number


def _name(equation: core.JaxprEqn) -> str:
    label = equation.params.get("name")
    return label if label in (WIDTH_MARKER, OPAQUE_MARKER) else equation.primitive.name


def _callee(equation: core.JaxprEqn) -> Any:
    return equation.params.get("jaxpr", equation.params.get("call_jaxpr"))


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
