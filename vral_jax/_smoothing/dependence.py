"""What depends on the variable, and what reaches the result."""

import enum
from collections import defaultdict
from collections.abc import Callable, Container, Iterator, Mapping

import jax.numpy as jnp

from . import library, primitives
from .program import Block, Program, Slots, Step, Type


class Kind(enum.IntEnum):
    """How a value depends on the variable. The root of `SQUARES` is a norm."""

    FIXED = 0
    SQUARES = 1
    GENERAL = 2


_KEEP_SQUARES = primitives.PRODUCTS | {
    "add",
    "add_any",
    "broadcast_in_dim",
    "concatenate",
    "convert_element_type",
    "copy",
    "cumsum",
    "dynamic_slice",
    "gather",
    "real",
    "reduce_sum",
    "reshape",
    "scatter-add",
    "select_n",
    "slice",
    "squeeze",
    "stack",
    "transpose",
}


# One for a whole array, or one for each place along its first axis.
Kinds = Kind | tuple[Kind, ...]


def dependence(
    program: Program, variables: Slots, kind: Kinds = Kind.GENERAL
) -> dict[int, Kind]:
    """The kind of every slot. Loops feed back, so sweep until nothing changes."""
    by_place = kind if isinstance(kind, tuple) else ()
    first = max(kind) if isinstance(kind, tuple) else kind
    kinds = defaultdict(lambda: Kind.FIXED, dict.fromkeys(variables, first))
    literals = {slot: value for slot, value, _ in program.literals}

    def implied(step: Step) -> Iterator[tuple[int, Kind]]:
        if step.bodies:
            yield from ((target, kinds[source]) for source, target in links(step))
            return
        kind = _result_kind(step, [kinds[slot] for slot in step.inputs], literals)
        if by_place and step.name == "slice" and step.inputs[0] in variables:
            start, stop = (step.params[end + "_indices"][0] for end in ("start", "limit"))
            kind = max(by_place[start:stop], default=kind)
        for slot, result in zip(step.outputs, step.result_types, strict=True):
            if is_inexact(result):
                yield slot, kind

    changed = True
    while changed:
        changed = False
        for step in program.block.walk():
            for slot, found in implied(step):
                if found > kinds[slot]:
                    kinds[slot], changed = found, True
    return kinds


def kinds_of_result(program: Program, variables: Slots) -> Kinds:
    """Those of a function of one array. The parts of a stack keep their own."""
    kinds, [slot] = dependence(program, variables), program.block.outputs
    for step in program.block.steps:
        is_stack = step.name in ("concatenate", "stack") and slot in step.outputs
        if is_stack and step.params.get("dimension", step.params.get("axis")) == 0:
            parts = zip(step.inputs, step.operand_types, strict=True)
            counts = [(s, 1 if step.name == "stack" else t.shape[0]) for s, t in parts]
            return tuple(
                kinds[s] or Kind.GENERAL for s, count in counts for _ in range(count)
            )
    return kinds[slot] or Kind.GENERAL


def exponent(step: Step, literals: Mapping[int, float]) -> float | None:
    match step.name:
        case "square":
            return 2
        case "integer_pow":
            return step.params["y"]
        case "pow":
            return literals.get(step.inputs[1])
    return None


def _result_kind(step: Step, operands: list[Kind], literals: Mapping[int, float]) -> Kind:
    if step.name == "stop_gradient" or not any(operands):
        return Kind.FIXED
    if step.chain is not None and step.chain.is_square:
        return Kind.SQUARES
    if exponent(step, literals) == 2 or (
        step.name in primitives.PRODUCTS and all(operands)
    ):
        return Kind.SQUARES
    if step.name in _KEEP_SQUARES or (step.name == "div" and not operands[1]):
        return max(operands)
    return Kind.GENERAL


def links(step: Step) -> Iterator[tuple[int, int]]:
    """The pairs of slots between which control flow copies values."""
    body = step.bodies[-1]
    if step.name == "cond":
        pairs = [(step.inputs[1:], branch.inputs) for branch in step.bodies]
        pairs += [(branch.outputs, step.outputs) for branch in step.bodies]
    elif step.name == "scan":
        constants, carries = step.scan_layout()
        carry = body.inputs[constants : constants + carries]
        pairs = [
            (step.inputs, body.inputs),
            (body.outputs[:carries], carry),
            (body.outputs, step.outputs),
        ]
    else:
        _, constants, initial = step.while_layout()
        carry = body.inputs[len(constants) :]
        pairs = [
            (constants + initial, body.inputs),
            (body.outputs, carry),
            (carry, step.outputs),
        ]
    for sources, targets in pairs:
        yield from zip(sources, targets, strict=True)


def reaching(block: Block, carries: Callable[[Type], bool] | None) -> set[int]:
    """Slots that reach the result through values that `carries`, and no `stop_gradient`.

    With None, every slot that the result needs.
    """
    found = set(block.outputs)
    for step in reversed(block.steps):
        results = zip(step.outputs, step.result_types, strict=True)
        used = [kind for slot, kind in results if slot in found]
        if carries is None:
            passes_on = bool(used) or step.has_effects
        else:
            passes_on = step.name != "stop_gradient" and any(map(carries, used))
        if passes_on:
            found.update(step.inputs, *(reaching(body, carries) for body in step.bodies))
    return found


def is_inexact(kind: Type) -> bool:
    return hasattr(kind, "dtype") and jnp.issubdtype(kind.dtype, jnp.inexact)


def is_singular(step: Step, varying: Container[int]) -> bool:
    """Whether the slope in the `varying` slots is infinite on the edge of a domain."""
    if step.name == "div":
        return step.inputs[1] in varying
    if step.name == "integer_pow":
        return step.params["y"] < 0
    if step.name in ("custom_linear_solve", "triangular_solve"):
        return any(slot in varying for slot in step.inputs[: -len(step.outputs)])
    is_root_or_log = step.name in primitives.SINGULAR and step.site is None
    return is_root_or_log or step.label in library.SINGULAR
