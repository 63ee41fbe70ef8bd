"""Which slots lead to which, along the links that each step makes between them."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

from .program import Slot, Step

Link = tuple[Slot, Slot]  # a source and a target
Links = Callable[[Step], Iterable[Link]]


def reads(step: Step) -> Iterator[Link]:
    """A step cannot run without all its inputs."""
    return itertools.product(step.inputs, step.outputs)


def values(step: Step) -> Iterator[Link]:
    """The same, but into the bodies of control flow and out of them."""
    if not step.bodies:
        yield from reads(step)
        return
    if step.name != "scan":
        choice = step.inputs[0] if step.name == "cond" else step.bodies[0].outputs[0]
        yield from itertools.product([choice], step.outputs)
    # A while loop's test has the same inputs as its body.
    for body in step.bodies[-1:] if step.name == "while" else step.bodies:
        carry = body.inputs[: step.carries]
        yield from zip(step.looped, body.inputs, strict=True)
        yield from zip(body.outputs, step.outputs, strict=True)
        yield from zip(body.outputs, carry, strict=False)
        yield from zip(carry, step.outputs, strict=False)


def changes(step: Step) -> Iterable[Link]:
    """Those that no `stop_gradient` hides."""
    return () if step.name == "stop_gradient" else values(step)


def slopes(step: Step) -> Iterator[Link]:
    """Those that have a derivative."""
    return ((source, target) for source, target in changes(step) if target.is_inexact)


def downstream(
    steps: Iterable[Step], slots: Iterable[Slot], links: Links = reads
) -> set[Slot]:
    """The `slots`, and all that they lead to."""
    following = defaultdict(list)
    for source, target in itertools.chain(*map(links, steps)):
        following[source].append(target)
    found, pending = set(), list(slots)
    while pending:
        if (slot := pending.pop()) not in found:
            found.add(slot)
            pending += following[slot]
    return found


def upstream(
    steps: Iterable[Step], slots: Iterable[Slot], links: Links = reads
) -> set[Slot]:
    """The `slots`, and all that lead to them."""
    return downstream(steps, slots, lambda step: ((b, a) for a, b in links(step)))


def needed(steps: Sequence[Step], slots: Iterable[Slot]) -> tuple[Step, ...]:
    """The steps that compute these `slots`."""
    found = upstream(steps, slots)
    return tuple(step for step in steps if found.intersection(step.outputs))


def results(steps: Iterable[Step]) -> list[Slot]:
    return [slot for step in steps for slot in step.outputs]
