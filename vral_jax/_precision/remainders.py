"""Keep what 32 bits lose apart from a pytree's leaves, which are a stored format."""

import hashlib

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._numbers import is_traced
from .words import Split, is_split


class Remainders:
    """The `Split` arrays of a tree, by their places. It is static, and equal by content."""

    def __init__(self, parts: dict[int, Split]):
        self._parts, total = parts, hashlib.sha256(repr(list(parts)).encode())
        for leaf in jax.tree.leaves(parts):
            total.update(np.ascontiguousarray(leaf).data)
        self._digest = total.digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Remainders) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"Remainders({self._digest.hex()[:8]})"

    def restored(self, tree: PyTree) -> PyTree:
        """An entry that has been replaced since, as by loading a file, has no remainder."""
        leaves, structure = jax.tree.flatten(tree, is_leaf=is_split)
        for place, part in self._parts.items():
            if (leaf := leaves[place]).shape == part.narrow.shape:
                is_same = jnp.expand_dims(
                    leaf == part.narrow, range(leaf.ndim, part.rest.ndim)
                )
                leaves[place] = Split(leaf, jnp.where(is_same, part.rest, 0))
        return structure.unflatten(leaves)


def set_apart(tree: PyTree) -> tuple[PyTree, Remainders]:
    """`tree` with the 32-bit versions of its known `Split` arrays, and what they lack."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=is_split)
    parts = {
        place: leaf
        for place, leaf in enumerate(leaves)
        if is_split(leaf) and not is_traced(leaf) and leaf.rest.is_fully_addressable
    }
    narrow = [leaf.narrow if place in parts else leaf for place, leaf in enumerate(leaves)]
    return structure.unflatten(narrow), Remainders(parts)
