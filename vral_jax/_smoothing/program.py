"""A traced function as a flat list of steps over numbered slots.

Unlike a jaxpr, a `Program` holds no floating constant and compares by structure. So
two closures that differ only in their numbers share one compiled solve.
"""

import dataclasses
import math
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.source_info_util import SourceInfo, summarize

from .._numbers import is_floating
from . import primitives
from .jaxprs import Operand, bind, cast


class Slot(NamedTuple):
    """The place of one array."""

    number: int
    shape: tuple[int, ...]
    dtype: Any
    varies: bool = False  # whether any path leads to it from the variable,
    is_sampled: bool = False  # or from the sample
    literal: Any = None  # its value, if that is part of the structure

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_inexact(self) -> bool:
        return jnp.issubdtype(self.dtype, jnp.inexact)


Slots = tuple[Slot, ...]


class Bands(NamedTuple):
    """How a kink is smoothed."""

    shape: tuple[int, ...]  # of its widths
    detail: Any = None  # for its rule
    workspace: int = 0  # the numbers that the rule holds, if many more than the operands


class Chain(NamedTuple):
    """Steps that take each entry of their first input by itself."""

    block: "Block"
    stride: int  # the results of one entry that lie together
    is_whole: bool  # whether no other input depends on the variable


class Origin(NamedTuple):
    """The call that the user wrote."""

    name: str
    source: SourceInfo

    def __str__(self) -> str:
        place = re.search(r"[^/\\]*?:\d+(?=:\d+ |\s|$)", summarize(self.source))
        return self.name.lstrip("_") + (f" ({place[0]})" if place else "")


@dataclasses.dataclass(frozen=True)
class Step:
    """One primitive, or a `chain`. A `site` numbers a kink.

    Control flow has `bodies`, which read its inputs where they are. Their own inputs are
    a loop's carry and a scan's slices, and stand for its last ones.
    """

    name: str
    inputs: Slots
    outputs: Slots
    signature: Hashable  # all else that decides its value and slopes
    origin: Origin = dataclasses.field(compare=False)
    equation: Any = dataclasses.field(compare=False, default=None)
    # What is applied in the place of the equation, if anything is.
    function: Callable | None = dataclasses.field(compare=False, default=None)
    bodies: tuple["Block", ...] = ()
    chain: Chain | None = None
    site: int | None = None
    bands: Bands | None = None
    is_pointwise: bool = False  # whether it takes each entry by itself
    label: str = ""  # the name of a function that has a derivative rule,
    hides: str = ""  # and a kink or a switch in its body

    def apply(self, operands: Sequence[Operand]) -> list[Any]:
        found = self.function(*operands) if self.function else bind(self.equation, operands)
        return [cast(v, slot.dtype) for v, slot in zip(found, self.outputs, strict=True)]

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def has_effects(self) -> bool:
        return self.equation is not None and bool(self.equation.effects)

    @property
    def has_complex_operand(self) -> bool:
        return any(jnp.issubdtype(slot.dtype, jnp.complexfloating) for slot in self.inputs)

    @property
    def varies(self) -> bool:
        return any(slot.varies for slot in self.inputs)

    @property
    def is_shared(self) -> bool:
        """Whether it reads no sample."""
        return not any(slot.is_sampled for slot in self.inputs)

    @property
    def is_switch(self) -> bool:
        """A loop that gives integers alone is a search, as in `searchsorted`."""
        is_search = bool(self.bodies) and not any(map(is_floating, self.outputs))
        return self.name in primitives.SWITCHES or bool(self.hides) or is_search

    @property
    def is_shared_corner(self) -> bool:
        """Whether it is a shared kink that holds an absolute value of each entry."""
        is_corner = self.name in ("abs", "max", "min") and not self.has_complex_operand
        return self.is_shared and self.site is not None and is_corner

    @property
    def looped(self) -> Slots:
        """The inputs that those of its last body stand for."""
        return self.inputs[len(self.inputs) - len(self.bodies[-1].inputs) :]

    @property
    def carries(self) -> int:
        """How many results of its last body are not stacked, as a scan's last are."""
        pairs = zip(self.bodies[-1].outputs, self.outputs, strict=True)
        return sum(inner.shape == outer.shape for inner, outer in pairs)


def walk(steps: Iterable[Step], opens_chains: bool = False) -> Iterator[Step]:
    """Every step, those inside control flow included."""
    for step in steps:
        if opens_chains and step.chain:
            yield from step.chain.block.walk()
            continue
        yield step
        for body in step.bodies:
            yield from walk(body.steps, opens_chains)


@dataclasses.dataclass(frozen=True)
class Block:
    inputs: Slots
    steps: tuple[Step, ...]
    outputs: Slots

    def walk(self) -> Iterator[Step]:
        return walk(self.steps)


@dataclasses.dataclass(frozen=True)
class Program:
    block: Block
    constants: Slots  # which the caller fills
    entries: tuple[int, ...] = ()  # how many kinks each site stands for
    has_varying_while: bool = False
    has_edge: bool = False  # whether the variable passes through a log, a root or the like
    is_polynomial: bool = False  # whether its pieces are, as far as its operations show
    unknown: tuple[str, ...] = ()  # operations on the variable that no rule smooths
    rules: tuple[str, ...] = ()  # the user's own rules on its way, which may be at fault
    # The kinks and the unknown operations.
    rough: tuple[Step, ...] = dataclasses.field(compare=False, default=())
    workspace: int = 0  # the numbers that rules hold for each row
    row_width: int = 1  # the largest array that depends on both variable and sample
    scores: Slots = ()
    neck: Slots = ()  # a score of one number, if the variable reaches the result through it
    entrywise: frozenset[Slot] = frozenset()  # the vectors after it, if they stay apart

    @property
    def shared_slots(self) -> set[Slot]:
        return {s for step in self.block.steps if step.is_shared for s in step.outputs}

    @property
    def shared_sites(self) -> set[int | None]:
        return {step.site for step in walk(s for s in self.block.steps if s.is_shared)}

    @property
    def sites(self) -> int:
        return len(self.entries)
