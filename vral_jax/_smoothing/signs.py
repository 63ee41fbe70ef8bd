"""Which values stay clear of 0, so that their logarithms and the like have no edge."""

import enum
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping

import numpy as np

from .program import Operand, Step


class Sign(enum.IntEnum):
    ANY = 0
    NONNEGATIVE = 1
    POSITIVE = 2


_POSITIVE = {"cosh", "exp", "exp2", "logistic"}
_LIKE_THE_LEAST = {
    *("broadcast_in_dim", "concatenate", "convert_element_type", "copy", "cumsum", "div"),
    *("mul", "reduce_sum", "reshape", "slice", "sqrt", "squeeze", "transpose"),
}
# The place of the operand that meets the edge, and the sign that keeps it away.
_CLEARANCE = dict.fromkeys(("log", "log2", "pow", "rsqrt", "sqrt"), (0, Sign.POSITIVE)) | {
    "div": (1, Sign.POSITIVE),
    "integer_pow": (0, Sign.POSITIVE),
    "log1p": (0, Sign.NONNEGATIVE),
}


def signs_of(
    steps: Iterable[Step], constants: Mapping[int, Operand], varying: Container[int]
) -> dict[int, Sign]:
    """The sign of every slot. Of the constants, only plain numbers are looked at."""
    signs: dict[int, Sign] = defaultdict(lambda: Sign.ANY)
    for slot, value in constants.items():
        if isinstance(value, np.ndarray) and value.ndim == 0 and np.isrealobj(value):
            signs[slot] = Sign(int(value >= 0) + int(value > 0))
    for outer in steps:
        for step in outer.chain.block.walk() if outer.chain else [outer]:
            if len(step.outputs) == 1 and not step.has_complex_operand:
                signs[step.outputs[0]] = _sign_after(step, signs, varying)
    return signs


def _sign_after(step: Step, signs: Mapping[int, Sign], varying: Container[int]) -> Sign:
    operands = [signs[slot] for slot in step.inputs]
    is_even = step.name == "integer_pow" and step.params["y"] % 2 == 0
    if step.name in _POSITIVE:
        return Sign.POSITIVE
    if is_even or step.name in ("abs", "square"):
        return max(operands[0], Sign.NONNEGATIVE)
    if step.name in _LIKE_THE_LEAST:
        return min(operands)
    if step.name == "add" and all(operands):
        return max(operands)
    if step.name == "select_n" and all(operands[1:]):
        # Where a mask gives 0, the variable has no slope.
        return min((signs[s] for s in step.inputs if s in varying), default=Sign.ANY)
    return Sign.ANY


def is_clear_of_its_edge(step: Step, signs: Mapping[int, Sign]) -> bool:
    if step.name not in _CLEARANCE:
        return False
    place, needed = _CLEARANCE[step.name]
    return signs[step.inputs[place]] >= needed
