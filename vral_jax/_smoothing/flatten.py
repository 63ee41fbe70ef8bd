"""Turn a jaxpr into a `Program`, with its calls inlined and its numbers set apart."""

import dataclasses
import functools
import itertools
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .._numbers import is_floating, is_traced
from . import library, primitives
from .custom import traced_rule
from .interpreter import Interpreter
from .jaxprs import Operand, cast, jaxpr_of, open_jaxpr, types_of
from .primitives import CUSTOM_RULE, JAX_FUNCTION, OPAQUE_MARKER, WIDTH_MARKER
from .program import Block, Origin, Program, Slot, Slots, Step
from .recurrences import as_product
from .restatements import restated_function, restated_pick
from .widening import Widening

# A derivative rule is set aside if, as in `relu`, its function holds nothing but these.
_BARE_KINK = {"abs", "max", "min", "neg", "convert_element_type", "broadcast_in_dim"}
_SMOOTHED = primitives.KINKS | primitives.ORDERINGS
_SMOOTHED |= primitives.COMPARISONS | primitives.STEPS
_ROUGH = _SMOOTHED | primitives.UNKNOWN
_CALLS = primitives.CALLS | primitives.CUSTOM


@dataclasses.dataclass
class Flattener:
    """Gives each equation of one jaxpr its slots, or reads what it stands for."""

    widening: Widening
    # Whether nothing will be smoothed, so that a rule may hide a kink and a loop stays one.
    is_exact: bool = False
    # Whether an expression that is written twice becomes one. The structure then depends
    # on which of the numbers in it are equal.
    merges: bool = False
    # A rule calls functions that have rules. A solution's Hessian goes this far down.
    orders: int = 3

    def __post_init__(self) -> None:
        self._numbers = itertools.count()
        self._constants: dict[Slot, Operand] = {}
        self._known: dict[Hashable, Slot] = {}
        self._blocks: list[dict[Hashable, Step]] = [{}]  # those that are open

    def __call__(
        self, jaxpr: Any, types: Sequence[Any] = (), variables: int = 0, samples: int = 0
    ) -> tuple[Program, list[Operand]]:
        """Its structure and its constants. The `variables` come before the `samples`."""
        types = types or types_of(open_jaxpr(jaxpr)[0].invars)
        sampled = range(variables, variables + samples)
        inputs = tuple(
            self._slot(kind, _dtype(kind), place < variables, place in sampled)
            for place, kind in enumerate(types)
        )
        outputs = self._inline(jaxpr, inputs, None)
        block = Block(inputs, tuple(self._blocks[0].values()), outputs)
        # A constant that has been widened leaves its narrow self unread.
        read = set(outputs)
        for step in block.walk():
            read.update(step.inputs, *(body.outputs for body in step.bodies))
        constants = {slot: v for slot, v in self._constants.items() if slot in read}
        return Program(block, tuple(constants)), list(constants.values())

    def _slot(self, kind: Any, dtype: Any, *flags: bool) -> Slot:
        return Slot(next(self._numbers), getattr(kind, "shape", ()), dtype, *flags)

    def _fresh(self, slots: Iterable[Slot]) -> Slots:
        return tuple(slot._replace(number=next(self._numbers)) for slot in slots)

    def _constant(self, value: Any) -> Slot:
        value = self.widening.originals.get(id(value), value)
        is_number = isinstance(value, np.ndarray) and value.ndim == 0
        key = (value.tobytes(), value.dtype) if is_number else id(value)
        if not (self.merges and key in self._known):
            self._known[key] = self._slot(value, _dtype(value))
            self._constants[self._known[key]] = value
        return self._known[key]

    def _inline(self, closed: Any, inputs: Slots, origin: Origin | None) -> Slots:
        """`origin` is the user's call of one of JAX's functions, if this is its body."""
        jaxpr, consts = open_jaxpr(closed)
        slot_of = dict(zip(jaxpr.invars, inputs, strict=True))
        slot_of.update(zip(jaxpr.constvars, map(self._constant, consts), strict=True))

        def read(atom: Any, is_structural: bool = False) -> Slot:
            if not isinstance(atom, core.Literal):
                return slot_of[atom]
            value = np.asarray(atom.val, atom.aval.dtype)  # pyright: ignore
            if value.ndim == 0 and (is_structural or not is_floating(value)):
                return Slot(-1, (), value.dtype, literal=value.item())
            return self._constant(value)

        for equation in jaxpr.eqns:
            label, name = equation.params.get("name"), equation.primitive.name
            name = label if label in (WIDTH_MARKER, OPAQUE_MARKER) else name
            # An exponent decides whether a power is a square or a root.
            operands = tuple(read(atom, name == "pow") for atom in equation.invars)
            written = origin or Origin(name, equation.source_info)
            outputs = self._add(Step(name, operands, (), None, written, equation), origin)
            slot_of.update(zip(equation.outvars, outputs, strict=True))
        return tuple(map(read, jaxpr.outvars))

    def _add(self, step: Step, origin: Origin | None) -> Slots:
        if step.name == "reshard" and not self.widening.is_idle:
            return step.inputs
        if step.name == primitives.COMPOUND:
            expand = functools.partial(step.equation.primitive.to_lojax, **step.params)
            parts = jaxpr_of(expand, types_of(step.equation.invars))
            return self._inline(parts, step.inputs, step.origin)
        is_wide = self.widening.reaches(step)
        type_of = self.widening.type_of if is_wide else lambda dtype: dtype
        dtypes = (type_of(_dtype(atom.aval)) for atom in step.equation.invars)
        inputs = self._cast(step.inputs, dtypes, step.origin)
        flags, types = (step.varies, not step.is_shared), types_of(step.equation.outvars)
        outputs = tuple(self._slot(kind, type_of(_dtype(kind)), *flags) for kind in types)
        step = dataclasses.replace(step, inputs=inputs, outputs=outputs)
        if step.name not in _CALLS:
            return self._add_primitive(step, origin, is_wide)
        body = step.params["jaxpr" if "jaxpr" in step.params else "call_jaxpr"]
        restated = restated_function(body, step.equation) if step.varies else None
        if step.name in primitives.CUSTOM and not restated and (call := self._ruled(step)):
            return self._add_primitive(call, origin, is_wide)
        if origin is None and library.is_of_jax(body):
            origin = step.origin._replace(name=library.definition(body).split(" at ")[0])
        results = self._inline(restated or body, inputs, origin)
        return self._cast(results, map(_dtype, outputs), step.origin)

    def _add_primitive(self, step: Step, origin: Origin | None, is_wide: bool) -> Slots:
        if step.name in primitives.CONTROL:
            step = self._with_bodies(step, origin)
        elif is_wide:
            step = self.widening.applied_to(step, _evaluate)
        if step.signature is None:
            signature = self._fingerprint(sorted(step.params.items()), self.orders)
            is_pointwise = step.name in primitives.POINTWISE
            step = dataclasses.replace(step, signature=signature, is_pointwise=is_pointwise)
        restated = restated_pick(step, self._blocks[-1].values()) if self.merges else None
        if step.name == "scan" and step.varies and len(self._blocks) == 1:
            restated = None if self.is_exact else as_product(step, self._constants)
        if restated is None:
            return self._keep(step)
        return self._inline(restated, step.inputs, step.origin)

    def _keep(self, step: Step) -> Slots:
        steps, types = self._blocks[-1], (slot[1:] for slot in step.outputs)
        key = step.name, step.inputs, step.signature, step.bodies, *types
        is_merged = self.merges and not step.has_effects
        return steps.setdefault(key if is_merged else len(steps), step).outputs

    def _cast(self, slots: Slots, dtypes: Iterable[Any], origin: Origin) -> Slots:
        def converted(slot: Slot, dtype: Any) -> Slot:
            if slot.literal is not None:
                return slot._replace(dtype=dtype)
            if isinstance(value := self._constants.get(slot), np.ndarray):
                return self._constant(cast(value, dtype))
            # A step gives its results the dtypes of their slots.
            new = self._fresh([slot._replace(dtype=dtype)])
            step = Step("convert_element_type", (slot,), new, None, origin)
            step = dataclasses.replace(step, function=lambda v: [v], is_pointwise=True)
            return self._keep(step)[0]

        pairs = zip(slots, dtypes, strict=True)
        return tuple(s if s.dtype == dtype else converted(s, dtype) for s, dtype in pairs)

    def _with_bodies(self, step: Step, origin: Origin | None) -> Step:
        params, inputs, outputs = step.params, step.inputs, step.outputs

        def block(jaxpr: Any, fixed: Slots, own: Slots, like: Slots = outputs) -> Block:
            self._blocks.append({})
            results = self._inline(jaxpr, fixed + own, origin)
            results = self._cast(results, map(_dtype, like or results), step.origin)
            return Block(own, tuple(self._blocks.pop().values()), results)

        if step.name == "cond":
            bodies = [block(branch, inputs[1:], ()) for branch in params["branches"]]
        elif step.name == "while":
            first, carry = params["cond_nconsts"], self._fresh(outputs)
            test = block(params["cond_jaxpr"], inputs[:first], carry, ())
            fixed = inputs[first : first + params["body_nconsts"]]
            bodies = [test, block(params["body_jaxpr"], fixed, carry)]
        else:
            # The ranks show what is carried, sliced or stacked, whatever the release.
            body = open_jaxpr(params["jaxpr"])[0]
            results = zip(outputs, types_of(body.outvars), strict=True)
            own = [slot for slot, kind in results if slot.shape == kind.shape]
            for slot, kind in zip(inputs, types_of(body.invars), strict=True):
                own += [slot._replace(shape=kind.shape)] * (slot.shape != kind.shape)
            fixed = inputs[: len(inputs) - len(own)]
            bodies = [block(params["jaxpr"], fixed, self._fresh(own))]
        signature = params.get("length"), params.get("reverse")
        return dataclasses.replace(step, bodies=tuple(bodies), signature=signature)

    def _ruled(self, step: Step) -> Step | None:
        """None if the function's body is to be differentiated in place of its rule."""
        # Hessians need forward mode, which a rule for reverse mode forbids.
        if step.name == "custom_vjp_call" and step.varies:
            return None
        body, rule = step.params["call_jaxpr"], None
        smooth = library.smooth_function(body)
        parts = list(Flattener(Widening(self.widening.x64), orders=0)(body)[0].block.walk())
        names = {part.name for part in parts}
        rough = set() if smooth or self.is_exact else names & _ROUGH
        mixed = [part for part in parts if not part.is_pointwise]
        is_pointwise = all(
            p.name == "broadcast_in_dim" and not p.inputs[0].shape for p in mixed
        )
        # A rule that takes each entry by itself serves the smoothing of a chain.
        if rough and (names <= _BARE_KINK or not is_pointwise and rough <= _SMOOTHED):
            return None
        if self.orders and not (smooth and all(map(is_floating, step.inputs))):
            places = [place for place, slot in enumerate(step.inputs) if slot.is_inexact]
            try:
                rule = traced_rule(step.equation, self.widening.x64, places)
            except (TypeError, ValueError, AttributeError, NotImplementedError):
                return None  # as JAX's `xlogy` fails on integers
        label = smooth or library.label_of(body)
        return dataclasses.replace(
            step,
            name=JAX_FUNCTION if smooth else CUSTOM_RULE,
            signature=self._fingerprint((body, rule), max(self.orders - 1, 0)),
            origin=step.origin._replace(name=label.partition(" ")[0]),
            label=label,
            hides=min(rough, default=""),
            is_pointwise=is_pointwise,
        )

    def _fingerprint(self, value: Any, orders: int) -> Any:
        """A hashable stand-in. A new `object` equals nothing, so it compiles again."""
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            program, constants = Flattener(self.widening, orders=orders)(value)
            return program, self._fingerprint(constants, orders)
        if isinstance(value, tuple | list):
            return tuple(self._fingerprint(part, orders) for part in value)
        if isinstance(value, np.ndarray | jax.Array):
            if is_traced(value) or jnp.issubdtype(value.dtype, jax.dtypes.extended):
                return object()
            return value.shape, np.asarray(value).tobytes()
        try:
            hash(value)
        except TypeError:
            return object()
        return value


def _dtype(kind: Any) -> Any:
    """A token has none."""
    return getattr(kind, "dtype", jax.dtypes.float0)


def _evaluate(widening: Widening, jaxpr: Any, operands: Sequence[Operand]) -> list[Operand]:
    """A jaxpr that cannot be inlined, such as a derivative rule, in 64 bits."""
    flatten = Flattener(widening, is_exact=True, orders=0)
    program, constants = flatten(jaxpr, operands, samples=len(operands))
    interpreter = Interpreter(dict(zip(program.constants, constants, strict=True)))
    results = interpreter.block(program.block, operands)
    return [cast(result, widening.type_of(result.dtype)) for result in results]
