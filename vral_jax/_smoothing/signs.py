"""Which values stay clear of 0, so that their logarithms and the like have no edge."""

import enum
from collections import defaultdict
from collections.abc import Container, Mapping

import numpy as np

from . import primitives
from .jaxprs import Operand
from .program import Block, Slot, Step, walk


class Sign(enum.IntEnum):
    ANY = 0
    NONNEGATIVE = 1
    POSITIVE = 2


_POSITIVE = {"cosh", "exp", "exp2", "logistic"}
# The place of the operand that meets the edge, and the sign that keeps it away.
_CLEARANCE = dict.fromkeys(("log", "log2", "pow", "rsqrt", "sqrt"), (0, Sign.POSITIVE)) | {
    "div": (1, Sign.POSITIVE),
    "integer_pow": (0, Sign.POSITIVE),
    "log1p": (0, Sign.NONNEGATIVE),
}


def signs_of(
    block: Block, constants: Mapping[Slot, Operand], varying: Container[Slot]
) -> dict[Slot, Sign]:
    """The sign of every slot. Of the constants, only plain numbers are looked at."""
    signs: dict[Slot, Sign] = defaultdict(lambda: Sign.ANY)
    for slot, value in constants.items():
        if isinstance(value, np.ndarray) and value.ndim == 0 and np.isrealobj(value):
            signs[slot] = Sign(int(value >= 0) + int(value > 0))
    for step in walk(block.steps, opens_chains=True):
        if len(step.outputs) == 1 and not step.has_complex_operand:
            signs[step.outputs[0]] = _sign_after(step, signs, varying)
    return signs


def _sign_after(step: Step, signs: Mapping[Slot, Sign], varying: Container[Slot]) -> Sign:
    operands = [signs[slot] for slot in step.inputs]
    is_even = step.name == "integer_pow" and step.params["y"] % 2 == 0
    if step.name in _POSITIVE:
        return Sign.POSITIVE
    if is_even or step.name in ("abs", "square"):
        return max(operands[0], Sign.NONNEGATIVE)
    if step.name in primitives.KEEP_SIGNS:
        return min(operands)
    if step.name == "add" and all(operands):
        return max(operands)
    if step.name == "select_n" and all(operands[1:]):
        # Where a mask gives 0, the variable has no slope.
        return min((signs[s] for s in step.inputs if s in varying), default=Sign.ANY)
    return Sign.ANY


def is_clear_of_its_edge(step: Step, signs: Mapping[Slot, Sign]) -> bool:
    if step.name not in _CLEARANCE:
        return False
    place, needed = _CLEARANCE[step.name]
    return signs[step.inputs[place]] >= needed
