"""Put one step in the place of each chain that holds a switch.

A switch is a comparison or the like. Its chain runs from a root, the earliest array from
which the switch follows entry by entry, for as long as steps keep the entries apart. The
jumps of its parts, as in `sign(z) * z`, have cancelled by then.
"""

import dataclasses
import enum
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp

from ..._numbers import is_floating
from .. import primitives
from ..dependence import Kind, is_singular, reaching
from ..program import JAX_FUNCTION, PIECEWISE, Block, Chain, Step, Type
from ..rules import norms
from .strides import stride_after

# In the place of a slot: a log, a root or the like, which a chain takes in only if it must.
_SINGULAR = -1
_UPWARD = primitives.POINTWISE | {"broadcast_in_dim", "reshape", "squeeze", JAX_FUNCTION}


class _Height(enum.Enum):
    """How far up a root is sought, in the order in which they are tried."""

    BELOW_NORMS = enum.auto()  # which then keep their own smoothing
    SINGLE = enum.auto()  # through steps whose varying operands have one source
    MERGED = enum.auto()  # and up the first of several


class _Link(NamedTuple):
    """A value that follows the root."""

    stride: int
    others: frozenset[int]  # the varying slots besides the root that it depends on
    is_switched: bool
    is_flat: bool  # whether it depends on the root through switches alone


@dataclasses.dataclass(frozen=True)
class _Search:
    steps: tuple[Step, ...]
    varying: set[int]
    unbounded: set[int]  # constants that hold an infinity or NaN
    kinds: Mapping[int, Kind]
    tops: dict[int, int] = dataclasses.field(default_factory=dict, init=False)

    def root_of(self, slot: int, height: _Height) -> tuple[int, Type] | None:
        found, may_merge = None, height == _Height.MERGED
        for step in reversed(self.steps):
            if slot not in step.outputs:
                continue
            if height == _Height.BELOW_NORMS and self._is_norm(step):
                break
            pairs = zip(step.inputs, step.operand_types, strict=True)
            sources = {s: kind for s, kind in pairs if s in self.varying}
            source, kind = next(iter(sources.items()))
            is_single = (
                may_merge or len(sources) == 1 or len({*map(self._top, sources)}) == 1
            )
            is_kept = stride_after(step, {source: 1}, math.prod(kind.shape)) is not None
            if not (is_single and is_kept) or step.name not in _UPWARD or self.guards(step):
                break
            slot, found = source, (source, kind) if is_floating(kind) else found
        return found

    def _is_norm(self, step: Step) -> bool:
        return step.name in norms.NAMES and self.kinds[step.inputs[0]] == Kind.SQUARES

    def _top(self, slot: int) -> int:
        """Remembered, since paths that part and meet again double the search."""
        if slot not in self.tops:
            self.tops[slot] = (self.root_of(slot, _Height.SINGLE) or (slot,))[0]
        return self.tops[slot]

    def follow(self, root: int, kind: Type) -> dict[int, _Link]:
        links, count = {root: _Link(1, frozenset(), False, False)}, math.prod(kind.shape)
        for step in self.steps:
            if (link := self._link(step, links, count)) is not None:
                for slot, result in zip(step.outputs, step.result_types, strict=True):
                    is_flat = link.is_flat or not jnp.issubdtype(result.dtype, jnp.inexact)
                    links[slot] = link._replace(is_flat=is_flat)
        return links

    def _link(self, step: Step, links: dict[int, _Link], count: int) -> _Link | None:
        own = {slot: links[slot] for slot in step.inputs if slot in links}
        if not own:
            return None
        stride = stride_after(step, {slot: v.stride for slot, v in own.items()}, count)
        new = self.varying.intersection(step.inputs) - own.keys()
        bending = {slot for slot, link in own.items() if not link.is_flat} | new
        others = new.union(*(link.others for link in own.values()))
        others |= {_SINGULAR} if is_singular(step, bending) else set()
        switched = [link for link in own.values() if link.is_switched]
        is_closed = switched and not any(link.is_flat for link in switched)
        if (
            stride is None
            or is_closed
            and others - set().union(*(s.others for s in switched))
        ):
            return None
        is_flat = not bending or step.name in primitives.STEPS
        return _Link(stride, frozenset(others), bool(switched) or step.is_switch, is_flat)

    def guards(self, step: Step) -> bool:
        """Whether it reads an infinity or NaN, other than to answer a NaN with."""
        if self.unbounded.isdisjoint(step.inputs):
            return False
        tests = (s for s in self.steps if s.name == "ne" and len({*s.inputs}) == 1)
        return not any(test.outputs[0] in step.inputs for test in tests)

    def behind_guards(self, links: dict[int, _Link]) -> set[int]:
        slots: set[int] = set()
        for step in self.steps:
            is_guard = self.guards(step) and links.keys() & step.inputs
            if is_guard or slots.intersection(step.inputs):
                slots.update(step.outputs)
        return slots

    def chain_step(self, root: int, links: dict[int, _Link], end: int, last: Step) -> Step:
        needed, steps = {end}, []
        for step in reversed(self.steps):
            if root not in step.outputs and any(
                s in needed and s in links for s in step.outputs
            ):
                steps.insert(0, step)
                needed.update(step.inputs)
        types = {
            slot: kind
            for step in steps
            for slot, kind in zip(step.inputs, step.operand_types, strict=True)
            if slot == root or slot not in links
        }
        choices = [step for step in steps if step.name in ("select_n", "cond")]
        inputs = (root, *sorted(types.keys() - {root}))
        chain = Chain(
            Block(inputs, tuple(steps), (end,)),
            links[end].stride,
            is_whole=not links[end].others - {_SINGULAR},
            is_square=self.kinds[end] == Kind.SQUARES,
        )
        return Step(
            PIECEWISE,
            inputs,
            (end,),
            signature=None,
            operand_types=tuple(types[slot] for slot in inputs),
            result_types=(last.result_types[last.outputs.index(end)],),
            origin=(choices or [step for step in steps if step.is_switch])[0].origin,
            chain=chain,
        )


def with_chains(block: Block, kinds: Mapping[int, Kind], unbounded: set[int]) -> Block:
    """A chain that reads one of the `unbounded` constants only guards a domain."""
    varying, unbounded = {slot for slot in block.inputs if kinds[slot]}, set(unbounded)
    for step in block.steps:
        if varying.intersection(step.inputs):
            varying.update(step.outputs)
        elif unbounded.intersection(step.inputs):
            unbounded.update(step.outputs)
    search, done = _Search(block.steps, varying, unbounded, kinds), set()
    for switch in block.steps:
        operands = zip(switch.inputs, switch.operand_types, strict=True)
        operand = next(
            ((s, t) for s, t in operands if s in varying and is_floating(t)), None
        )
        if switch.is_switch and operand and switch.outputs[0] not in done:
            root, links = _best_chain(search, *operand)
            # A switch behind a guard has a chain of its own, which starts there.
            done.update(links.keys() - search.behind_guards(links))
            search = dataclasses.replace(
                search, steps=_replaced(search, root, links, block)
            )
    needed = reaching(dataclasses.replace(block, steps=search.steps), None)
    steps = tuple(
        dataclasses.replace(
            s, bodies=tuple(with_chains(b, kinds, unbounded) for b in s.bodies)
        )
        for s in search.steps
        if needed.intersection(s.outputs) or s.has_effects
    )
    return dataclasses.replace(block, steps=steps)


def _best_chain(search: _Search, slot: int, kind: Type) -> tuple[int, dict[int, _Link]]:
    """Look higher if the pieces read more than the root: `where(a > b, a - b, 0)`."""
    root, links = slot, {}
    for height in _Height:
        root, root_type = search.root_of(slot, height) or (slot, kind)
        links = search.follow(root, root_type)
        if not any(
            link.others - {_SINGULAR} for link in links.values() if link.is_switched
        ):
            break
    return root, links


def _replaced(
    search: _Search, root: int, links: dict[int, _Link], block: Block
) -> tuple[Step, ...]:
    """The steps, with a chain for each switched value that is read from outside."""
    outside = [step for step in search.steps if not links.keys() >= set(step.outputs)]
    # A mask that puts an infinity in the place of some entries counts as outside.
    outside += [s for s in search.steps if search.guards(s) and s.inputs[0] not in links]
    read = set(block.outputs).union(*(step.inputs for step in outside))
    steps = []
    for step in search.steps:
        results = zip(step.outputs, step.result_types, strict=True)
        chains = [
            search.chain_step(root, links, slot, step)
            for slot, kind in results
            if slot in read
            and slot in links
            and is_floating(kind)
            and math.prod(kind.shape)
            if links[slot].is_switched and not links[slot].is_flat
        ]
        chains = [
            whole
            for whole in chains
            if whole.chain and not any(map(search.guards, whole.chain.block.steps))
        ]
        steps += chains if len(chains) == len(step.outputs) else [step, *chains]
    return tuple(steps)
