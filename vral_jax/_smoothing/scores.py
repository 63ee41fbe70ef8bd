"""The scores of a row: its products with the variable, or with an affine function of it.

Along a line they are affine too, so a line search need not read the rows again.
"""

from collections.abc import Iterable

from .._numbers import is_floating
from . import flow, primitives
from .program import Block, Slot, Slots, Step

# The steps that make a few numbers of a row's many.
_CONTRACTIONS = "dot_general", "scatter-add"
# One that all rows share is worth keeping only if it reads more numbers than this.
_SLIGHT = 2**12


def curved_slots(block: Block, variables: Iterable[Slot]) -> set[Slot]:
    """Those that the `variables` reach, but not as an affine function would."""
    varying = flow.downstream(block.steps, variables)

    def bends(step: Step) -> bool:
        moves = [slot in varying for slot in step.inputs]
        is_real = all(map(is_floating, step.outputs))
        return any(moves) and not (is_real and primitives.is_linear(step.name, moves))

    return flow.downstream(block.steps, flow.results(filter(bends, block.steps)))


def scores_of(block: Block, variables: Slots) -> tuple[Slots, Slots]:
    """Them all, and any neck: one that is a number, and stands for the `variables`."""
    last_read = {slot: i for i, step in enumerate(block.steps) for slot in step.inputs}
    last_read |= dict.fromkeys(block.outputs, len(block.steps))
    curved, live, scores, neck = curved_slots(block, variables), set(variables), (), ()
    for index, step in enumerate(block.steps):
        live.update(step.outputs if step.varies else ())
        live = {slot for slot in live if last_read.get(slot, 0) > index}
        if not step.varies or curved.issuperset(step.outputs):
            continue
        score = step.outputs[0]
        is_slight = step.is_shared and max(slot.size for slot in step.inputs) <= _SLIGHT
        if not neck and live == {score} and score.size == 1 and score.is_sampled:
            neck = (score,)
        if score in neck or step.name in _CONTRACTIONS and not is_slight:
            scores += (score,)
    return scores, neck


def entrywise_slots(block: Block, neck: Slots) -> frozenset[Slot]:
    """The vectors made from the `neck`, if each entry of the result needs only its own."""
    after = flow.downstream(block.steps, neck).difference(neck)
    made = flow.downstream(block.steps, (slot for slot in after if slot.size != 1))

    def keeps_apart(step: Step) -> bool:
        is_spread = step.name == "broadcast_in_dim" and step.inputs[0].size == 1
        is_pointwise = step.name in primitives.POINTWISE or is_spread
        return is_pointwise and len(step.outputs[0].shape) == 1

    is_apart = all(keeps_apart(s) for s in block.steps if made.intersection(s.outputs))
    return frozenset(made if is_apart and made >= set(block.outputs) else ())
