"""The scores of a row: its products with the variable, or with an affine function of it.

Along a line they are affine too, so a line search need not read the rows again.
"""

import math
from collections.abc import Iterator

from .._numbers import is_floating
from . import primitives
from .dependence import reaching
from .program import Block, Slots, Step

# The steps that make a few numbers of a row's many.
_CONTRACTIONS = "dot_general", "scatter-add"
# One that all rows share is worth keeping only if it reads more numbers than this.
_SLIGHT = 2**12


def score_block(block: Block, variables: Slots, neck: Slots) -> Block:
    """The steps that lead to the scores, which are its outputs. Any `neck` is one."""
    scores = [
        slot
        for step in _affine_steps(block, variables)
        for slot in step.outputs
        if slot in neck
        or step.name in _CONTRACTIONS
        and not (step.is_shared and _is_slight(step))
    ]
    needed = reaching(Block(block.inputs, block.steps, tuple(scores)), None)
    steps = tuple(step for step in block.steps if needed.intersection(step.outputs))
    return Block(block.inputs, steps, tuple(scores))


def _is_slight(step: Step) -> bool:
    return max(kind.size for kind in step.operand_types) <= _SLIGHT


def neck_of(block: Block, variables: Slots) -> Slots:
    """One affine number of the row that, between two steps, stands for the `variables`."""
    last_read = {slot: i for i, step in enumerate(block.steps) for slot in step.inputs}
    last_read |= dict.fromkeys(block.outputs, len(block.steps))
    affine, live = set(map(id, _affine_steps(block, variables))), set(variables)
    for index, step in enumerate(block.steps):
        live.update(step.outputs if live.intersection(step.inputs) else ())
        live = {slot for slot in live if last_read.get(slot, 0) > index}
        is_score = id(step) in affine and not step.is_shared
        if (
            is_score
            and live == {step.outputs[0]}
            and math.prod(step.result_types[0].shape) == 1
        ):
            return tuple(live)
    return ()


def entrywise_slots(block: Block, neck: Slots) -> frozenset[int]:
    """The vectors made from the `neck`, if each entry of the result needs only its own."""
    varying, made = set(neck), set()
    for step in block.steps:
        if varying.isdisjoint(step.inputs):
            continue
        varying.update(step.outputs)
        if made.isdisjoint(step.inputs) and all(
            kind.size == 1 for kind in step.result_types
        ):
            continue
        is_spread = step.name == "broadcast_in_dim" and step.operand_types[0].size == 1
        is_pointwise = step.name in primitives.POINTWISE or is_spread
        if not is_pointwise or step.chain is not None or step.result_types[0].ndim != 1:
            return frozenset()
        made.update(step.outputs)
    return frozenset(made if made >= set(block.outputs) else ())


def is_affine_in(block: Block, variables: Slots) -> bool:
    reached = {slot for step in _affine_steps(block, variables) for slot in step.outputs}
    moving = reached.union(variables)
    return all(
        moving.isdisjoint(s.inputs) or reached.issuperset(s.outputs) for s in block.steps
    )


def _affine_steps(block: Block, variables: Slots) -> Iterator[Step]:
    varying, affine = set(variables), set(variables)
    for step in block.steps:
        if not (moving := [slot for slot in step.inputs if slot in varying]):
            continue
        varying.update(step.outputs)
        is_linear = primitives.is_linear(
            step.name, [slot in moving for slot in step.inputs]
        )
        if (
            is_linear
            and affine.issuperset(moving)
            and all(map(is_floating, step.result_types))
        ):
            affine.update(step.outputs)
            yield step
