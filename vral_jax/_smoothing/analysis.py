"""Which steps of a program are kinks that depend on the variable."""

import dataclasses
import enum
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp

from .._numbers import is_floating
from . import primitives
from .flatten import flatten
from .program import (
    CUSTOM_RULE,
    JAX_FUNCTION,
    OPAQUE_MARKER,
    WIDTH_MARKER,
    Block,
    Program,
    Slots,
    Step,
)


class Kind(enum.IntEnum):
    """How a value depends on the variable. The root of `SQUARES` is a norm."""

    FIXED = 0
    SQUARES = 1
    GENERAL = 2


_KNOWN = primitives.SMOOTH | primitives.KINKS | primitives.CONTROL | primitives.DISCRETE
_KNOWN |= {JAX_FUNCTION, OPAQUE_MARKER, WIDTH_MARKER}
_PRODUCTS = {"mul", "dot_general"}
_KEEP_SQUARES = _PRODUCTS | {
    "add",
    "add_any",
    "broadcast_in_dim",
    "concatenate",
    "convert_element_type",
    "copy",
    "cumsum",
    "dynamic_slice",
    "gather",
    "reduce_sum",
    "reshape",
    "scatter-add",
    "select_n",
    "slice",
    "squeeze",
    "stack",
    "transpose",
}


def mark_kinks(program: Program, variables: Slots, sample: Slots) -> Program:
    """Number the kinks through which `variables` reach the result."""
    kinds = dependence(program, variables)
    live = _reaching(program.block, _is_inexact)
    literals = {slot: value for slot, value, _ in program.literals}
    readers = defaultdict(set)
    for step in program.block.walk():
        for slot in step.inputs if live.intersection(step.outputs) else ():
            readers[slot].add(step.name)
    entries: list[int] = []

    def is_kink(step: Step) -> bool:
        if not live.intersection(step.outputs) or not kinds[step.outputs[0]]:
            return False
        if _has_complex_operand(step):
            return False
        if step.name == "sqrt" or _exponent(step, literals) == 0.5:
            return kinds[step.inputs[0]] == Kind.SQUARES
        # The kink of log|z|, as in `logsumexp`, is at a pole and so is never reached.
        if step.name == "abs" and readers[step.outputs[0]] == {"log"}:
            return step.outputs[0] in program.block.outputs
        return step.name in primitives.KINKS or step.name == WIDTH_MARKER

    def number(step: Step) -> int:
        entries.append(math.prod(step.equation.outvars[0].aval.shape))
        return len(entries) - 1

    def mark(block: Block) -> Block:
        steps = tuple(
            dataclasses.replace(
                step,
                bodies=tuple(map(mark, step.bodies)),
                site=number(step) if is_kink(step) else None,
            )
            for step in block.steps
        )
        return dataclasses.replace(block, steps=steps)

    block, frontier = _share(mark(program.block), sample, kinds)
    varying_while = any(
        step.name == "while" and any(kinds[slot] for slot in step.inputs)
        for step in block.walk()
    )
    felt = _reaching(block, lambda _: True)
    on_path = [
        step
        for step in block.walk()
        if any(kinds[slot] for slot in step.inputs) and felt.intersection(step.outputs)
    ]
    neck, neck_size = _neck(block, variables)
    return dataclasses.replace(
        program,
        block=block,
        entries=tuple(entries),
        has_varying_while=varying_while,
        has_edge=any(_is_singular(step, kinds) for step in on_path),
        unknown=tuple(sorted(set(filter(None, map(_unknown, on_path))))),
        rules=tuple(sorted(set(filter(None, map(_rule, on_path))))),
        row_width=_row_width(block, kinds),
        neck=neck,
        neck_size=neck_size,
        frontier=frontier,
    )


def _is_singular(step: Step, kinds: dict[int, Kind]) -> bool:
    if step.name == "div":
        return bool(kinds[step.inputs[1]])
    if step.name == "integer_pow":
        return step.equation.params["y"] < 0
    is_singular = step.name in primitives.SINGULAR and step.site is None
    return is_singular or step.label in primitives.SINGULAR_FUNCTIONS


def _unknown(step: Step) -> str | None:
    """What to call this step, if it may have a kink or a jump that stays as it is."""
    if step.name == CUSTOM_RULE:
        body = flatten(step.equation.params["call_jaxpr"])[0].block
        rough = {s.name for s in body.walk()} & (primitives.KINKS | primitives.UNKNOWN)
        return f"{min(rough)} inside {step.label}" if rough else None
    if step.name in primitives.COMPARISONS:
        return "a comparison"
    if step.name in primitives.KINKS and _has_complex_operand(step):
        return f"{step.name} of a complex number"
    if step.name == "convert_element_type":
        dtype = step.equation.outvars[0].aval.dtype
        return None if jnp.issubdtype(dtype, jnp.inexact) else f"a cast to {dtype}"
    return None if step.name in _KNOWN else step.name


def _rule(step: Step) -> str | None:
    if step.name == CUSTOM_RULE:
        return f"the derivative rule of {step.label}"
    return "a rule given to with_smoothing" if step.name == OPAQUE_MARKER else None


def _is_inexact(var: Any) -> bool:
    return hasattr(var.aval, "dtype") and jnp.issubdtype(var.aval.dtype, jnp.inexact)


def _has_complex_operand(step: Step) -> bool:
    return any(_is_inexact(v) and not is_floating(v.aval) for v in step.equation.invars)


def _share(block: Block, sample: Slots, kinds: dict[int, Kind]) -> tuple[Block, Slots]:
    """Mark the steps that read no sample, and find the frontier of their results."""
    sampled, made, read = set(sample), set(), set(block.outputs)
    steps = []
    for step in block.steps:
        is_shared = sampled.isdisjoint(step.inputs)
        results = zip(step.outputs, step.equation.outvars, strict=True)
        made.update(slot for slot, var in results if is_shared and is_floating(var.aval))
        sampled.update(() if is_shared else step.outputs)
        read.update(() if is_shared else step.inputs)
        steps.append(dataclasses.replace(step, is_shared=is_shared))
    frontier = tuple(slot for slot in sorted(made & read) if kinds[slot])
    return dataclasses.replace(block, steps=tuple(steps)), frontier


def _row_width(block: Block, kinds: dict[int, Kind]) -> int:
    own = Block((), tuple(step for step in block.steps if not step.is_shared), ())
    sizes = [
        math.prod(var.aval.shape)
        for step in own.walk()
        for slot, var in zip(step.outputs, step.equation.outvars, strict=True)
        if kinds[slot]
    ]
    return max([1, *sizes])


def _neck(block: Block, variables: Slots) -> tuple[Slots, int]:
    """The smallest set of floating values that, between two steps, stands for `variables`.

    There is none if the variables themselves are read until the end.
    """
    last_read = {slot: i for i, step in enumerate(block.steps) for slot in step.inputs}
    last_read |= dict.fromkeys(block.outputs, len(block.steps))
    sizes = dict.fromkeys(variables, math.inf)
    best: tuple[Slots, float] = (), math.inf
    for index, step in enumerate(block.steps):
        if sizes.keys() & step.inputs:
            for slot, var in zip(step.outputs, step.equation.outvars, strict=True):
                sizes[slot] = (
                    math.prod(var.aval.shape) if is_floating(var.aval) else math.inf
                )
        sizes = {s: size for s, size in sizes.items() if last_read.get(s, 0) > index}
        if sum(sizes.values()) < best[1]:
            best = tuple(sizes), sum(sizes.values())
    return (best[0], int(best[1])) if best[0] else ((), 0)


def dependence(program: Program, variables: Slots) -> dict[int, Kind]:
    """The kind of every slot. Loops feed back, so sweep until nothing changes."""
    kinds = defaultdict(lambda: Kind.FIXED, dict.fromkeys(variables, Kind.GENERAL))
    literals = {slot: value for slot, value, _ in program.literals}

    def implied(step: Step) -> Iterator[tuple[int, Kind]]:
        if step.bodies:
            yield from ((target, kinds[source]) for source, target in _links(step))
            return
        kind = _result_kind(step, [kinds[slot] for slot in step.inputs], literals)
        for slot, var in zip(step.outputs, step.equation.outvars, strict=True):
            if _is_inexact(var):
                yield slot, kind

    changed = True
    while changed:
        changed = False
        for step in program.block.walk():
            for slot, kind in implied(step):
                if kind > kinds[slot]:
                    kinds[slot], changed = kind, True
    return kinds


def _exponent(step: Step, literals: dict[int, float]) -> float | None:
    match step.name:
        case "square":
            return 2
        case "integer_pow":
            return step.equation.params["y"]
        case "pow":
            return literals.get(step.inputs[1])
    return None


def _result_kind(step: Step, operands: list[Kind], literals: dict[int, float]) -> Kind:
    if step.name == "stop_gradient" or not any(operands):
        return Kind.FIXED
    if _exponent(step, literals) == 2 or (step.name in _PRODUCTS and all(operands)):
        return Kind.SQUARES
    if step.name in _KEEP_SQUARES or (step.name == "div" and not operands[1]):
        return max(operands)
    return Kind.GENERAL


def _links(step: Step) -> Iterator[tuple[int, int]]:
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


def _reaching(block: Block, carries: Callable[[Any], bool]) -> set[int]:
    """Slots that reach the result through values that `carries`, and no `stop_gradient`."""
    found = set(block.outputs)
    for step in reversed(block.steps):
        passes_on = step.name != "stop_gradient" and any(
            slot in found and carries(var)
            for slot, var in zip(step.outputs, step.equation.outvars, strict=True)
        )
        if passes_on:
            found.update(step.inputs, *(_reaching(body, carries) for body in step.bodies))
    return found
