"""A Jacobian is an array or, if some terms are sparse, stands in for one."""

import dataclasses
from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._numbers import short_sum
from .._problem.layout import spans
from .._problem.projections import Vector
from .band import Columns

PerRow = Float[Array, " rows"]


class Mixed(eqx.Module):
    """Dense rows, the first among them, and rows that hold a few `values` each."""

    dense: Float[Array, "dense n"]
    values: Float[Array, "length sparse"]
    columns: Int[Array, "length sparse"]
    runs: tuple[tuple[int, bool], ...] = eqx.field(static=True)  # rows, and if sparse

    def __matmul__(self, v: Vector) -> PerRow:
        own, runs = (self.dense @ v, self._sparse_times(v)), self.runs
        places = [
            spans([n for n, is_sparse in runs if is_sparse == kind]) for kind in (0, 1)
        ]
        return jnp.concatenate([own[kind][next(places[kind])] for _, kind in runs])

    def __rmatmul__(self, weights: PerRow) -> Vector:
        dense, sparse = self.apart(weights)
        return dense @ self.dense + self._pulled_back(sparse)

    def __abs__(self) -> "Mixed":
        return dataclasses.replace(self, dense=abs(self.dense), values=abs(self.values))

    def __pow__(self, power: int) -> "Mixed":
        return dataclasses.replace(self, dense=self.dense**power, values=self.values**power)

    def apart(self, per_row: PerRow) -> tuple[PerRow, PerRow]:
        parts: tuple[list, list] = [jnp.zeros(0, per_row.dtype)], []
        places = spans(count for count, _ in self.runs)
        for (_, is_sparse), span in zip(self.runs, places, strict=True):
            parts[is_sparse].append(per_row[span])
        return jnp.concatenate(parts[0]), jnp.concatenate(parts[1])

    def sparse_gram(self, weights: PerRow, v: Vector) -> Vector:
        """Jᵀ diag(weights) J v, over the sparse rows alone."""
        return self._pulled_back(self.apart(weights)[1] * self._sparse_times(v))

    def _sparse_times(self, v: Vector) -> PerRow:
        return short_sum(self.values * v[self.columns])

    def _pulled_back(self, weights: PerRow) -> Vector:
        zero = jnp.zeros(self.dense.shape[1], self.values.dtype)
        return zero.at[self.columns].add(weights[None] * self.values)


Jacobian = Float[Array, "rows n"] | Mixed


def stacked(parts: Sequence[Array], columns: Sequence[Columns | None]) -> Jacobian:
    """From each term's rows, which hold only its `columns` if it has those."""
    pairs = list(zip(parts, columns, strict=True))
    dense = jnp.concatenate([part for part, own in pairs if own is None])
    sparse = [(part, own.variables) for part, own in pairs if own is not None]
    if not sparse:
        return dense
    length = max(index.shape[1] for _, index in sparse)
    values, index = (
        jnp.concatenate([jnp.pad(a, ((0, 0), (0, length - a.shape[1]))) for a in side])
        for side in zip(*sparse, strict=True)
    )
    runs = tuple((len(part), own is not None) for part, own in pairs)
    return Mixed(dense, values.T, index.T, runs)


def split_first(
    jacobian: Jacobian, on_dense: Callable[[Array], Array] = lambda rows: rows
) -> tuple[Vector, Jacobian]:
    """The objective's row and the others, once `on_dense` has changed the dense ones."""
    if not isinstance(jacobian, Mixed):
        rows = on_dense(jacobian)
        return rows[0], rows[1:]
    rows = on_dense(jacobian.dense)
    return rows[0], dataclasses.replace(jacobian, dense=rows[1:], runs=jacobian.runs[1:])


def dense_part(jacobian: Jacobian, per_row: PerRow) -> tuple[Array, PerRow]:
    if isinstance(jacobian, Mixed):
        return jacobian.dense, jacobian.apart(per_row)[0]
    return jacobian, per_row
