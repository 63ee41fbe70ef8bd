"""Which steps of a program are kinks that depend on the variable."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Iterator

import jax.numpy as jnp

from . import primitives
from .dependence import Kind, Kinds, dependence, is_inexact, is_singular, reaching
from .program import (
    CUSTOM_RULE,
    JAX_FUNCTION,
    OPAQUE_MARKER,
    WIDTH_MARKER,
    Block,
    Operand,
    Program,
    Slots,
    Step,
)
from .rules.base import Uses
from .rules.table import RULES
from .scores import entrywise_slots, neck_of
from .signs import is_clear_of_its_edge, signs_of

_KNOWN = primitives.SMOOTH | primitives.KINKS | primitives.CONTROL | primitives.DISCRETE
_KNOWN |= {JAX_FUNCTION, OPAQUE_MARKER, WIDTH_MARKER}
_CURVED = primitives.CURVED | {JAX_FUNCTION, CUSTOM_RULE, OPAQUE_MARKER}


def mark_kinks(
    program: Program, constants: list[Operand], variables: Slots, sample: Slots, kind: Kinds
) -> Program:
    """Number the kinks through which `variables`, of that `kind`, reach the result."""
    kinds = dependence(program, variables, kind)
    block, entries = _numbered(program, kinds)
    block = _share(block, sample)
    varying = {slot for slot in kinds if kinds[slot]}
    felt = reaching(block, lambda _: True)
    on_path = [
        step
        for step in block.walk()
        if varying.intersection(step.inputs) and felt.intersection(step.outputs)
    ]
    pieces = [piece for step in on_path if step.chain for piece in step.chain.block.walk()]
    # Within a chain, a divisor that is looked up in a table does not vary.
    varying.update(_bending(on_path, kinds))
    unknown = [(name, step) for step in on_path if (name := _unknown(step))]
    rough = [step for step in on_path if step.site is not None]
    numbers = dict(zip(program.constants, constants, strict=True))
    signs = signs_of(block.walk(), numbers, varying)
    return dataclasses.replace(
        program,
        block=block,
        entries=entries,
        has_varying_while=any(
            step.name == "while" and varying.intersection(step.inputs)
            for step in block.walk()
        ),
        has_edge=any(
            varying.intersection(step.inputs) and is_singular(step, varying)
            for step in on_path + pieces
            if not is_clear_of_its_edge(step, signs)
        ),
        is_polynomial=not unknown
        and not any(
            step.name in _CURVED and varying.intersection(step.inputs)
            for step in on_path + pieces
        ),
        unknown=tuple(sorted({name for name, _ in unknown})),
        rules=tuple(sorted(set(filter(None, map(_rule, on_path + pieces))))),
        rough=(*(step for _, step in unknown), *rough),
        row_width=_widest(block, kinds),
        workspace=sum(s.bands.workspace for s in rough if s.bands and not s.is_shared),
        neck=(neck := neck_of(block, variables)),
        entrywise=entrywise_slots(block, neck),
    )


def _numbered(program: Program, kinds: dict[int, Kind]) -> tuple[Block, tuple[int, ...]]:
    """The block with a site for each kink that a rule takes, and the sites' sizes."""
    live, felt = reaching(program.block, is_inexact), reaching(program.block, None)
    uses = Uses(kinds, {slot: v for slot, v, _ in program.literals}, defaultdict(list))
    entries: list[int] = []

    def mark(block: Block) -> Block:
        for slot in block.outputs:
            uses.readers[slot].append(None)
        for step in block.steps:
            is_read = (
                live.intersection(step.outputs) or step.name not in primitives.COMPARISONS
            )
            for slot in step.inputs if is_read and felt.intersection(step.outputs) else ():
                uses.readers[slot].append(step)
        return dataclasses.replace(block, steps=tuple(map(number, block.steps)))

    def number(step: Step) -> Step:
        is_live = any(slot in live and kinds[slot] for slot in step.outputs)
        rule = RULES.get(step.name) if is_live else None
        if rule is None or (bands := rule.bands(step, uses)) is None:
            return dataclasses.replace(step, bodies=tuple(map(mark, step.bodies)))
        entries.append(math.prod(bands.shape))
        return dataclasses.replace(step, site=len(entries) - 1, bands=bands)

    return mark(program.block), tuple(entries)


def _bending(steps: list[Step], kinds: dict[int, Kind]) -> Iterator[int]:
    """The slots inside chains that have a slope in the variable."""
    for block in (step.chain.block for step in steps if step.chain):
        variables = tuple(slot for slot in block.inputs if kinds[slot])
        inner = dependence(Program(block, (), ()), variables)
        yield from (slot for slot, kind in inner.items() if kind)


def _unknown(step: Step) -> str | None:
    """What to call this step, if it may have a kink or a jump that stays as it is."""
    if step.name == CUSTOM_RULE:
        return f"{step.hides} inside {step.label}" if step.hides else None
    if step.chain is not None:
        stairs = {piece.name for piece in step.chain.block.walk()} & primitives.STAIRS
        return min(stairs, default=None if step.chain.is_whole else "a comparison")
    if step.name in primitives.COMPARISONS:
        return "a comparison"
    if step.site is not None:
        return None
    if step.name in primitives.KINKS and step.has_complex_operand:
        return None if step.name == "abs" else f"{step.name} of a complex number"
    if step.name == "convert_element_type":
        dtype = step.result_types[0].dtype
        return None if jnp.issubdtype(dtype, jnp.inexact) else f"a cast to {dtype}"
    return None if step.name in _KNOWN else step.name


def _rule(step: Step) -> str | None:
    if step.name == CUSTOM_RULE:
        return f"the derivative rule of {step.label}"
    return "a rule given to with_smoothing" if step.name == OPAQUE_MARKER else None


def _share(block: Block, sample: Slots) -> Block:
    """Mark the steps that read no sample."""
    sampled, steps = set(sample), []
    for step in block.steps:
        is_shared = sampled.isdisjoint(step.inputs)
        sampled.update(() if is_shared else step.outputs)
        steps.append(dataclasses.replace(step, is_shared=is_shared))
    return dataclasses.replace(block, steps=tuple(steps))


def _widest(block: Block, kinds: dict[int, Kind]) -> int:
    own = Block((), tuple(step for step in block.steps if not step.is_shared), ())
    sizes = [
        math.prod(kind.shape)
        for step in own.walk()
        for slot, kind in zip(step.outputs, step.result_types, strict=True)
        if kinds[slot]
    ]
    return max([1, *sizes])
