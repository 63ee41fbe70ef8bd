"""Trees of atoms, and the rules by which they are convex."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from .atoms import AFFINE, ATOMS, CONCAVE, CONVEX
from .sets import Block


@dataclass(frozen=True)
class Affine:
    """A matrix times the blocks, plus an offset. A width of 0 means a scalar."""

    key: int  # names the node's numbers, and seeds them
    blocks: tuple[int, ...]
    width: int
    is_sampled: bool
    is_nonnegative: bool = False
    is_integer: bool = False


@dataclass(frozen=True)
class Variable:
    """A block itself, its differences, or the block less a point."""

    key: int
    block: int
    form: Literal["plain", "differences", "centred"]


@dataclass(frozen=True)
class Apply:
    key: int
    atom: str
    spelling: str
    child: "Node"
    has_unit: bool = False  # whether it is written as atom(unit * child) / unit


@dataclass(frozen=True)
class Join:
    """Scalars, in a sum with positive weights or stacked as a vector."""

    key: int
    form: Literal["sum", "stack"]
    children: tuple["Node", ...]


Node = Affine | Variable | Apply | Join
Blocks = dict[int, Block]


class Traits(NamedTuple):
    curvature: int
    is_nonnegative: bool
    width: int


def walk(node: Node) -> Iterator[Node]:
    """Every node, children first."""
    if isinstance(node, Apply):
        yield from walk(node.child)
    elif isinstance(node, Join):
        for child in node.children:
            yield from walk(child)
    yield node


def traits_of(node: Node, blocks: Blocks) -> Traits | None:
    """None if the rules do not show the node to be convex or concave on the sets."""
    match node:
        case Affine():
            signs = [blocks[key].is_nonnegative for key in node.blocks]
            is_valid = signs and (all(signs) or not node.is_nonnegative)
            return Traits(AFFINE, node.is_nonnegative, node.width) if is_valid else None
        case Variable():
            block = blocks[node.block]
            width = block.size - (node.form == "differences")
            is_nonnegative = block.is_nonnegative and node.form == "plain"
            return Traits(AFFINE, is_nonnegative, width) if width >= 2 else None
        case Apply():
            inner = traits_of(node.child, blocks)
            return inner and composed(node.atom, inner)
    parts = [traits_of(child, blocks) for child in node.children]
    if len(parts) < 2 or any(part is None or part.width for part in parts):
        return None
    curvatures = {part.curvature for part in parts}
    if {CONVEX, CONCAVE} <= curvatures:
        return None
    width = len(parts) if node.form == "stack" else 0
    return Traits(sum(curvatures), all(part.is_nonnegative for part in parts), width)


def composed(name: str, inner: Traits) -> Traits | None:
    """The traits of an atom of an argument, or None if the rules do not allow it."""
    atom = ATOMS[name]
    if atom.needs_nonnegative and not inner.is_nonnegative:
        return None
    if atom.shape != "elementwise" and not inner.width:
        return None
    outward = int(inner.is_nonnegative and inner.curvature == CONVEX)
    slope = {"rising": 1, "falling": -1, "outward": outward, "none": 0}[atom.slope]
    inherited = slope * inner.curvature
    if inner.curvature != AFFINE and (not slope or inherited == -atom.curvature):
        return None
    is_nonnegative = atom.sign in ("nonnegative", "positive")
    is_nonnegative |= atom.sign == "kept" and inner.is_nonnegative
    width = 0 if atom.shape == "vector to scalar" else inner.width
    return Traits(atom.curvature or inherited, is_nonnegative, width)
