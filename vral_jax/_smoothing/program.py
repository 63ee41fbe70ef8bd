"""A traced function as a flat list of steps over numbered slots.

Unlike a jaxpr, a `Program` holds no floating constant and compares by structure. So
two closures that differ only in their numbers share one compiled solve.
"""

import dataclasses
import functools
import math
import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax.core
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jax.extend.source_info_util import SourceInfo, summarize

from .._numbers import FLOAT, is_floating
from . import primitives

# Names of the two jitted functions by which `with_smoothing` marks a user's own kink.
WIDTH_MARKER = "vral_smoothing_width"
OPAQUE_MARKER = "vral_smoothed_by_user"
# Names of steps that call a function with a derivative rule: a smooth one of JAX's, or any.
JAX_FUNCTION, CUSTOM_RULE = "jax_function", "custom_rule"
PIECEWISE = "piecewise"

# XLA makes several kernels of a longer sum.
_SHORT = 32

Slots = tuple[int, ...]
Type = jax.core.ShapedArray
Operand = jax.Array | np.ndarray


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
    is_square: bool  # whether a root of its sum is a norm


class Origin(NamedTuple):
    """The call that the user wrote."""

    name: str
    source: SourceInfo

    def __str__(self) -> str:
        place = re.search(r"[^/\\]*?:\d+(?=:\d+ |\s|$)", summarize(self.source))
        return self.name.lstrip("_") + (f" ({place[0]})" if place else "")


@dataclasses.dataclass(frozen=True)
class Step:
    """One primitive, or a `chain`. Control flow has `bodies`; `site` numbers a kink."""

    name: str
    inputs: Slots
    outputs: Slots
    signature: Hashable
    operand_types: tuple[Type, ...] = dataclasses.field(compare=False)
    result_types: tuple[Type, ...] = dataclasses.field(compare=False)
    origin: Origin = dataclasses.field(compare=False)
    equation: Any = dataclasses.field(compare=False, default=None)
    bodies: tuple["Block", ...] = ()
    chain: Chain | None = None
    site: int | None = None
    bands: Bands | None = None
    is_shared: bool = False  # whether it is outside control flow and reads no sample
    # For the call of a function that has a derivative rule:
    label: str = ""  # its name,
    hides: str = ""  # a kink or a switch in its body,
    is_pointwise: bool = False  # and whether it takes each entry by itself

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def has_effects(self) -> bool:
        return self.equation is not None and bool(self.equation.effects)

    @property
    def has_complex_operand(self) -> bool:
        return any(
            str(getattr(t, "dtype", "")).startswith("complex") for t in self.operand_types
        )

    @property
    def is_switch(self) -> bool:
        """A loop that gives integers alone is a search, as in `searchsorted`."""
        is_search = bool(self.bodies) and not any(map(is_floating, self.result_types))
        return self.name in primitives.SWITCHES or bool(self.hides) or is_search

    @property
    def is_shared_corner(self) -> bool:
        """Whether it is a shared kink that holds an absolute value of each entry."""
        is_corner = self.name in ("abs", "max", "min") and not self.has_complex_operand
        return self.is_shared and self.site is not None and is_corner

    @property
    def is_short_product(self) -> bool:
        """Whether it is a shared product of two vectors, which XLA would fuse as a sum."""
        if self.name != "dot_general" or not self.is_shared or self.result_types[0].ndim:
            return False
        return all(
            kind.ndim == 1 and kind.size <= _SHORT and kind.dtype == FLOAT
            for kind in self.operand_types
        )

    @property
    def inflates(self) -> bool:
        """Whether it makes more numbers than it reads, as a broadcast does."""
        made, read = (
            sum(math.prod(getattr(kind, "shape", ())) for kind in side)
            for side in (self.result_types, self.operand_types)
        )
        return made > read

    def scan_layout(self) -> tuple[int, int]:
        """How many constants and carries a scan has, read off the ranks."""
        outer, body = self.equation, open_jaxpr(self.equation.params["jaxpr"])[0]

        def same_rank(left: Sequence[Any], right: Sequence[Any]) -> int:
            pairs = zip(left, right, strict=True)
            return sum(a.aval.ndim == b.aval.ndim for a, b in pairs)

        carries = same_rank(outer.outvars, body.outvars)
        return same_rank(outer.invars, body.invars) - carries, carries

    def while_layout(self) -> tuple[Slots, Slots, Slots]:
        """A while loop's inputs: the test's constants, the body's, and the carry."""
        first = self.equation.params["cond_nconsts"]
        second = first + self.equation.params["body_nconsts"]
        return self.inputs[:first], self.inputs[first:second], self.inputs[second:]


@dataclasses.dataclass(frozen=True)
class Block:
    inputs: Slots
    steps: tuple[Step, ...]
    outputs: Slots

    def walk(self) -> Iterator[Step]:
        """Every step, those inside control flow included."""
        for step in self.steps:
            yield step
            for body in step.bodies:
                yield from body.walk()


@dataclasses.dataclass(frozen=True)
class Program:
    """`constants` are slots that the caller fills; `literals` are part of the program."""

    block: Block
    constants: Slots
    literals: tuple[tuple[int, Any, Any], ...]
    entries: tuple[int, ...] = ()  # how many kinks each site stands for
    has_varying_while: bool = False
    has_edge: bool = False  # whether the variable passes through a log, a root or the like
    is_polynomial: bool = False  # whether its pieces are, as far as its operations show
    unknown: tuple[str, ...] = ()  # operations on the variable that no rule smooths
    rules: tuple[str, ...] = ()  # the user's own rules on its way, which may be at fault
    rough: tuple[Step, ...] = dataclasses.field(
        compare=False, default=()
    )  # kinks, unknowns
    workspace: int = 0  # the numbers that rules hold for each row
    row_width: int = 1  # the largest array that depends on both variable and sample
    neck: Slots = ()  # a score of one number, if the variable reaches the result through it
    entrywise: frozenset[int] = frozenset()  # the vectors after it, if they stay apart

    @property
    def shared_slots(self) -> set[int]:
        return {
            slot for step in self.block.steps if step.is_shared for slot in step.outputs
        }

    @property
    def shared_sites(self) -> set[int | None]:
        shared = Block((), tuple(step for step in self.block.steps if step.is_shared), ())
        return {step.site for step in shared.walk()}

    @property
    def sites(self) -> int:
        return len(self.entries)


def types_of(atoms: Sequence[Any]) -> tuple[Type, ...]:
    return tuple(atom.aval for atom in atoms)


def open_jaxpr(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    """A jaxpr and its constants, whether or not it was closed."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def jaxpr_of(fn: Callable, types: Sequence[Type]) -> ClosedJaxpr:
    return jax.make_jaxpr(fn)(*(jax.ShapeDtypeStruct(t.shape, t.dtype) for t in types))


def expanded(equation: Any) -> ClosedJaxpr:
    """What a primitive of `jax.experimental.hijax` stands for."""
    expand = functools.partial(equation.primitive.to_lojax, **equation.params)
    return jaxpr_of(expand, types_of(equation.invars))


def bind(equation: JaxprEqn, operands: Sequence[Operand]) -> Sequence[Any]:
    primitive = equation.primitive
    result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return result if primitive.multiple_results else [result]
