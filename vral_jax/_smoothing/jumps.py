"""The numbers that move a jump in a function of a random sample.

The derivative of an expectation is the expectation of the derivative only if the function
is continuous. For E[1(u < p)] it is 1, though every sample's own derivative is 0.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from . import primitives
from .dependence import is_inexact, links, reaching
from .program import Program, Step

# Whatever makes integers or booleans of real numbers is a jump, and so are these.
_REAL_JUMPS = primitives.STEPS | {"rem"}
# But equality holds with a probability of 0, and a factor's pivots cancel.
_NO_JUMPS = {"eq", "eq_to", "is_finite", "lu", "ne"}

Edges = list[tuple[int, int]]


def jump_sources(
    program: Program, random: Iterable[int], variables: Iterable[int]
) -> set[int]:
    """The slots with a derivative in an operand of a jump that depends on `random` slots.

    A comparison of the `variables` joins pieces of a convex function, which is continuous.
    """
    edges = [edge for step in program.block.walk() for edge in _edges(step)]
    is_random, varies = _closure(edges, random), _closure(edges, variables)
    felt = reaching(program.block, None)
    operands = [
        slot
        for step in program.block.walk()
        if _is_jump(step, felt) and is_random.intersection(step.inputs)
        if varies.isdisjoint(step.inputs)
        for slot in step.inputs
    ]
    return sources(program, operands)


def sources(program: Program, slots: Iterable[int]) -> set[int]:
    """The slots in which any of these has a derivative."""
    edges = [
        (target, source)
        for step in program.block.walk()
        if step.name != "stop_gradient"
        if step.bodies or any(map(is_inexact, step.result_types))
        for source, target in _edges(step)
    ]
    return _closure(edges, slots)


def _is_jump(step: Step, felt: set[int]) -> bool:
    if (
        step.bodies
        or step.name in _NO_JUMPS
        or not any(map(is_inexact, step.operand_types))
    ):
        return False
    results = zip(step.outputs, step.result_types, strict=True)
    used = [kind for slot, kind in results if slot in felt]
    return any(step.name in _REAL_JUMPS or not is_inexact(kind) for kind in used)


def _edges(step: Step) -> Iterator[tuple[int, int]]:
    if not step.bodies:
        yield from ((source, target) for source in step.inputs for target in step.outputs)
        return
    yield from links(step)
    if step.name == "while":
        (test, body), (constants, own, _) = step.bodies, step.while_layout()
        yield from zip(constants + body.inputs[len(own) :], test.inputs, strict=True)


def _closure(edges: Edges, start: Iterable[int]) -> set[int]:
    following = defaultdict(list)
    for source, target in edges:
        following[source].append(target)
    found, pending = set(), list(start)
    while pending:
        if (slot := pending.pop()) not in found:
            found.add(slot)
            pending += following[slot]
    return found
