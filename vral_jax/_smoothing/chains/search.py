"""Put one step in the place of each chain that holds a switch.

A switch is a comparison or the like. Its chain runs from a root, the earliest array from
which the switch follows entry by entry, for as long as steps keep the entries apart. The
jumps of its parts, as in `sign(z) * z`, have cancelled by then.
"""

import dataclasses
import enum
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._numbers import is_floating
from .. import flow, primitives
from ..dependence import Kind, is_singular
from ..jaxprs import Operand
from ..primitives import JAX_FUNCTION, PIECEWISE
from ..program import Block, Chain, Program, Slot, Step
from ..rules.corners import ROOTS
from .strides import stride_after

_UPWARD = primitives.POINTWISE | {"broadcast_in_dim", "reshape", "squeeze", JAX_FUNCTION}


class _Height(enum.Enum):
    """How far up a root is sought, in the order in which they are tried."""

    BELOW_NORMS = enum.auto()  # which then keep their own smoothing
    SINGLE = enum.auto()  # through steps whose varying operands have one source
    MERGED = enum.auto()  # and up the first of several


class _Link(NamedTuple):
    """A value that follows the root."""

    stride: int
    # The varying slots besides the root that it depends on. None stands for a log, a root
    # or the like, which a chain takes in only if it must.
    others: frozenset[Slot | None] = frozenset()
    is_switched: bool = False
    is_flat: bool = False  # whether it depends on the root through switches alone


_Links = dict[Slot, _Link]


def with_chains(
    program: Program, constants: list[Operand], kinds: Mapping[Slot, Kind]
) -> Program:
    unbounded = {
        slot
        for slot, value in zip(program.constants, constants, strict=True)
        if isinstance(value, np.ndarray) and value.size == 1 and not np.isfinite(value)
    }
    return dataclasses.replace(program, block=_Search(program.block, kinds, unbounded)())


class _Search:
    """A chain that reads an `unbounded` constant, an infinity or NaN, guards a domain."""

    def __init__(self, block: Block, kinds: Mapping[Slot, Kind], unbounded: set[Slot]):
        self.block, self.steps, self.kinds = block, block.steps, kinds
        self.varying = flow.downstream(block.steps, kinds)
        fixed = (step for step in block.steps if self.varying.isdisjoint(step.inputs))
        self.unbounded = flow.downstream(fixed, unbounded)
        self.tops: dict[Slot, Slot] = {}

    def __call__(self) -> Block:
        done: set[Slot] = set()
        for switch in (step for step in self.block.steps if step.is_switch):
            operands = [s for s in switch.inputs if s in self.varying and is_floating(s)]
            if operands and switch.outputs[0] not in done:
                root, links = self._best_chain(operands[0])
                # A switch behind a guard has a chain of its own, which starts there.
                linked = (step for step in self.steps if links.keys() & step.inputs)
                guards = filter(self._guards, linked)
                done |= links.keys() - flow.downstream(self.steps, flow.results(guards))
                self.steps, self.tops = self._replaced(root, links), {}
        felt = [slot for step in self.steps if step.has_effects for slot in step.inputs]
        needed = flow.upstream(self.steps, [*self.block.outputs, *felt])
        steps = (s for s in self.steps if s.has_effects or needed.intersection(s.outputs))
        return dataclasses.replace(self.block, steps=tuple(map(self._within, steps)))

    def _within(self, step: Step) -> Step:
        bodies = (_Search(body, self.kinds, self.unbounded)() for body in step.bodies)
        return dataclasses.replace(step, bodies=tuple(bodies))

    def _best_chain(self, slot: Slot) -> tuple[Slot, _Links]:
        """Look higher if the pieces read more than the root: `where(a > b, a - b, 0)`."""
        root, links = slot, {}
        for height in _Height:
            links = self._follow(root := self._root_of(slot, height))
            if not any(link.others - {None} for link in links.values() if link.is_switched):
                break
        return root, links

    def _root_of(self, slot: Slot, height: _Height) -> Slot:
        root = slot
        for step in reversed(self.steps):
            if slot not in step.outputs:
                continue
            is_norm = step.name in ROOTS and self.kinds.get(step.inputs[0]) == Kind.SQUARES
            if step.name not in _UPWARD or is_norm and height == _Height.BELOW_NORMS:
                break
            source, *rest = dict.fromkeys(s for s in step.inputs if s in self.varying)
            is_single = height == _Height.MERGED or all(
                self._top(other) == self._top(source) for other in rest
            )
            is_kept = stride_after(step, {source: 1}, source.size) is not None
            if not (is_single and is_kept) or self._guards(step):
                break
            slot, root = source, source if is_floating(source) else root
        return root

    def _top(self, slot: Slot) -> Slot:
        """Remembered, since paths that part and meet again double the search."""
        if slot not in self.tops:
            self.tops[slot] = self._root_of(slot, _Height.SINGLE)
        return self.tops[slot]

    def _follow(self, root: Slot) -> _Links:
        links = {root: _Link(1)}
        for step in self.steps:
            own = {slot: links[slot] for slot in step.inputs if slot in links}
            if own and (link := self._link(step, own, root.size)):
                for slot in step.outputs:
                    links[slot] = link._replace(is_flat=link.is_flat or not slot.is_inexact)
        return links

    def _link(self, step: Step, own: _Links, count: int) -> _Link | None:
        stride = stride_after(step, {slot: v.stride for slot, v in own.items()}, count)
        new = self.varying.intersection(step.inputs) - own.keys()
        bending = {slot for slot, link in own.items() if not link.is_flat} | new
        others = frozenset(new).union(*(link.others for link in own.values()))
        others |= {None} if is_singular(step, bending) else set()
        switched = [link for link in own.values() if link.is_switched]
        is_closed = switched and not any(link.is_flat for link in switched)
        if stride is None or is_closed and others.difference(*(s.others for s in switched)):
            return None
        is_flat = not bending or step.name in primitives.STEPS
        return _Link(stride, others, bool(switched) or step.is_switch, is_flat)

    def _guards(self, step: Step) -> bool:
        """Whether it reads an infinity or NaN, other than to answer a NaN with."""
        if self.unbounded.isdisjoint(step.inputs):
            return False
        tests = (s for s in self.steps if s.name == "ne" and len({*s.inputs}) == 1)
        return not any(test.outputs[0] in step.inputs for test in tests)

    def _replaced(self, root: Slot, links: _Links) -> tuple[Step, ...]:
        """The steps, with a chain for each switched value that is read from outside."""
        outside = [step for step in self.steps if not links.keys() >= set(step.outputs)]
        # A mask that puts an infinity in the place of some entries counts as outside.
        outside += [s for s in self.steps if self._guards(s) and s.inputs[0] not in links]
        read = set(self.block.outputs).union(*(step.inputs for step in outside))
        ends = {s for s, link in links.items() if link.is_switched and not link.is_flat}
        ends = {slot for slot in ends & read if is_floating(slot) and slot.size}
        steps = []
        for step in self.steps:
            found = (self._chain(root, links, end) for end in step.outputs if end in ends)
            chains = list(filter(None, found))
            is_replaced = chains and len(chains) == len(step.outputs)
            steps += chains if is_replaced else [step, *chains]
        return tuple(steps)

    def _chain(self, root: Slot, links: _Links, end: Slot) -> Step | None:
        after = links.keys() - {root}
        linked = [step for step in self.steps if after.intersection(step.outputs)]
        steps = flow.needed(linked, [end])
        if any(map(self._guards, steps)):
            return None
        others = {slot for step in steps for slot in step.inputs if slot.literal is None}
        inputs, link = (root, *sorted(others - links.keys())), links[end]
        chain = Chain(Block(inputs, steps, (end,)), link.stride, not link.others - {None})
        choices = [step for step in steps if step.name in ("select_n", "cond")]
        origin = (choices or [step for step in steps if step.is_switch])[0].origin
        return Step(PIECEWISE, inputs, (end,), None, origin, chain=chain)
