"""The numbers that move a jump in a function of a random sample.

The derivative of an expectation is the expectation of the derivative only if the function
is continuous. For E[1(u < p)] it is 1, though every sample's own derivative is 0.
"""

from collections.abc import Iterable

from . import flow, primitives
from .program import Program, Slot, Step

# Whatever makes integers or booleans of real numbers is a jump, and so are these.
_REAL_JUMPS = primitives.STEPS | {"rem"}
# But equality holds with a probability of 0, and a factor's pivots cancel.
_NO_JUMPS = {"eq", "eq_to", "is_finite", "lu", "ne"} | primitives.CONTROL


def jump_sources(
    program: Program, random: Iterable[Slot], variables: Iterable[Slot]
) -> set[Slot]:
    """The slots with a derivative in an operand of a jump that depends on `random` slots.

    A comparison of the `variables` joins pieces of a convex function, which is continuous.
    """
    steps = list(program.block.walk())
    drawn, varying = (flow.downstream(steps, s, flow.values) for s in (random, variables))
    felt = flow.upstream(steps, program.block.outputs, flow.values)
    operands = [
        slot
        for step in steps
        if _is_jump(step, felt) and drawn.intersection(step.inputs)
        if varying.isdisjoint(step.inputs)
        for slot in step.inputs
    ]
    return sources(program, operands)


def sources(program: Program, slots: Iterable[Slot]) -> set[Slot]:
    """The slots in which any of these has a derivative."""
    return flow.upstream(program.block.walk(), slots, flow.slopes)


def _is_jump(step: Step, felt: set[Slot]) -> bool:
    if step.name in _NO_JUMPS or not any(slot.is_inexact for slot in step.inputs):
        return False
    used = felt.intersection(step.outputs)
    return any(step.name in _REAL_JUMPS or not slot.is_inexact for slot in used)
