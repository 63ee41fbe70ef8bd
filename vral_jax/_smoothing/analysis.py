"""Which steps of a program are kinks that depend on the variable."""

import dataclasses
import math
from collections import defaultdict

from . import flow, primitives
from .dependence import Kind, Kinds, dependence, is_singular
from .jaxprs import Operand
from .primitives import CUSTOM_RULE, JAX_FUNCTION, OPAQUE_MARKER, WIDTH_MARKER
from .program import Block, Program, Slot, Slots, Step, walk
from .rules.base import Uses
from .rules.table import RULES
from .scores import entrywise_slots, scores_of
from .signs import is_clear_of_its_edge, signs_of

_KNOWN = primitives.SMOOTH | primitives.KINKS | primitives.CONTROL | primitives.DISCRETE
_KNOWN |= {JAX_FUNCTION, OPAQUE_MARKER, WIDTH_MARKER}
_CURVED = primitives.CURVED | {JAX_FUNCTION, CUSTOM_RULE, OPAQUE_MARKER}


def mark_kinks(
    program: Program, constants: list[Operand], variables: Slots, kind: Kinds
) -> Program:
    """Number the kinks through which `variables`, of that `kind`, reach the result."""
    kinds = dependence(program, variables, kind)
    block, entries = _numbered(program.block, kinds)
    varying = [step for step in block.walk() if kinds.keys() & step.inputs]
    felt = flow.upstream(block.walk(), block.outputs, flow.changes)
    on_path = [step for step in varying if felt.intersection(step.outputs)]
    pieces = on_path + list(walk((s for s in on_path if s.chain), opens_chains=True))
    bending = [step for step in pieces if kinds.keys() & step.inputs]
    unknown = [(name, step) for step in on_path if (name := _unknown(step))]
    signs = signs_of(block, dict(zip(program.constants, constants, strict=True)), kinds)
    own = list(walk(step for step in block.steps if not step.is_shared))
    scores, neck = scores_of(block, variables)
    return dataclasses.replace(
        program,
        block=block,
        entries=entries,
        has_varying_while=any(step.name == "while" for step in varying),
        has_edge=any(
            is_singular(s, kinds) and not is_clear_of_its_edge(s, signs) for s in bending
        ),
        is_polynomial=not unknown and _CURVED.isdisjoint(step.name for step in bending),
        unknown=tuple(sorted({name for name, _ in unknown})),
        rules=tuple(sorted(set(filter(None, map(_rule, pieces))))),
        rough=(*(step for _, step in unknown), *(step for step in on_path if step.bands)),
        row_width=max([1, *(slot.size for slot in flow.results(own) if slot in kinds)]),
        workspace=sum(step.bands.workspace for step in own if step.bands),
        scores=scores,
        neck=neck,
        entrywise=entrywise_slots(block, neck),
    )


def _numbered(whole: Block, kinds: dict[Slot, Kind]) -> tuple[Block, tuple[int, ...]]:
    """The block with a site for each kink that a rule takes, and the sites' sizes."""
    steps, uses, entries = list(whole.walk()), Uses(kinds, defaultdict(list)), []
    live = flow.upstream(steps, whole.outputs, flow.slopes)
    felt = flow.upstream(steps, whole.outputs, flow.values)
    for step in steps:
        used = live if step.name in primitives.COMPARISONS else felt
        if used.intersection(step.outputs):
            for slot in step.inputs:
                uses.readers[slot].append(step)

    def mark(block: Block) -> Block:
        for slot in block.outputs:
            uses.readers[slot].append(None)
        return dataclasses.replace(block, steps=tuple(map(number, block.steps)))

    def number(step: Step) -> Step:
        is_live = any(slot in live and slot in kinds for slot in step.outputs)
        rule = RULES.get(step.name) if is_live else None
        if rule is None or (bands := rule.bands(step, uses)) is None:
            return dataclasses.replace(step, bodies=tuple(map(mark, step.bodies)))
        entries.append(math.prod(bands.shape))
        return dataclasses.replace(step, site=len(entries) - 1, bands=bands)

    return mark(whole), tuple(entries)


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
    if step.name == "convert_element_type" and not step.outputs[0].is_inexact:
        return f"a cast to {step.outputs[0].dtype}"
    return None if step.name in _KNOWN else step.name


def _rule(step: Step) -> str | None:
    if step.name == CUSTOM_RULE:
        return f"the derivative rule of {step.label}"
    return "a rule given to with_smoothing" if step.name == OPAQUE_MARKER else None
