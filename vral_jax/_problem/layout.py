"""Between a pytree of arrays and one flat vector."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .projections import Vector


class Layout(eqx.Module):
    tree: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    symmetric: tuple[int, ...] = eqx.field(static=True, default=())  # leaves, by number

    @classmethod
    def of(cls, x: PyTree) -> "Layout":
        leaves, tree = jax.tree.flatten(x)
        return cls(tree, tuple(np.shape(leaf) for leaf in leaves))

    @property
    def sizes(self) -> list[int]:
        return list(map(math.prod, self.shapes))

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def flatten(self, x: PyTree) -> Vector:
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(x)])

    def unflatten(self, flat: Vector) -> PyTree:
        """Rebuild the pytree from the leading entries of `flat`."""
        return self.assemble([flat[span] for span in spans(self.sizes)])

    def assemble(self, pieces: list[Vector]) -> PyTree:
        """Rebuild it from the leading `pieces`, which are its flattened leaves."""
        leaves = [p.reshape(shape) for p, shape in zip(pieces, self.shapes, strict=False)]
        # A function such as log det is convex on symmetric matrices only, so it must not
        # see the other directions.
        for index in self.symmetric:
            leaves[index] = (leaves[index] + leaves[index].mT) / 2
        return jax.tree.unflatten(self.tree, leaves)


def spans(sizes: Iterable[int]) -> Iterator[slice]:
    """Consecutive slices of the given sizes."""
    start = 0
    for size in sizes:
        yield slice(start, start + size)
        start += size
