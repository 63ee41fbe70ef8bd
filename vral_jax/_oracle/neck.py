"""Derivatives of a term whose many entries are functions of a few numbers a row.

Either mode of autodiff would carry rows × entries × variables numbers. Forward mode from
the neck on, and reverse mode up to it, carry rows × entries and end in a matrix product.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from .._numbers import Scalar
from .._problem.projections import Vector
from .._rows.sample import Chunk
from .._smoothing.interpreter import PerSite
from .functions import Placed
from .terms import Entries

AtNeck = Float[Array, " neck"]


class Neck(NamedTuple):
    """One term on some rows."""

    placed: Placed
    chunk: Chunk

    def _call(self, fn: Callable, row: PyTree, point: Vector, widths: PerSite, **more):
        f, own = self.placed.functions, self.placed.kink_widths(widths)
        row = self.placed.term.admitted(row, f.args)
        return fn(f.layout.unflatten(point), row, f.args, widths=own, style=f.style, **more)

    def _head(self, point: Vector, widths: PerSite) -> Float[Array, "rows neck"]:
        to_neck = self.placed.term.fn.to_neck
        return self.chunk.map(
            lambda row: ravel_pytree(self._call(to_neck, row, point, widths))[0]
        )

    def _tail(self, row: PyTree, point: Vector, widths: PerSite, z: AtNeck) -> Entries:
        fn = self.placed.term.fn
        _, unravel = ravel_pytree(self._call(fn.to_neck, row, point, widths))
        given = dict(zip(fn.program.neck, unravel(z), strict=True))
        value, _ = self._call(fn, row, point, widths, given=given)
        value = self.placed.term.weighted(value, row, self.placed.functions.args)
        return jnp.ravel(value).astype(point.dtype)

    def slopes(
        self, point: Vector, widths: PerSite, entries: Array | slice = slice(None)
    ) -> tuple[Entries, Array, Array]:
        """The weighted sum over the rows, its Jacobian, and η times its slope in η."""

        def total(widths: PerSite) -> tuple[Entries, Entries]:
            values = self.placed.rowwise(point, widths, self.chunk).integrand[:, entries]
            value = self.chunk.weights @ values
            return value, value

        by_width, value = jax.jacfwd(total, has_aux=True)(widths)
        z, pull_back = jax.vjp(lambda point: self._head(point, widths), point)
        slope = jax.jacfwd(lambda *at: self._tail(*at)[entries], 3)
        slopes = self.chunk.map(lambda row, z: slope(row, point, widths, z), z)
        weighted = (self.chunk.weights[:, None, None] * slopes).astype(z.dtype)
        return value, jax.vmap(pull_back, 1)(weighted)[0], by_width * widths[None]

    def quadratic(
        self, point: Vector, widths: PerSite, multipliers: Entries
    ) -> Callable[[Vector, PerSite], Scalar]:
        """A cheap function with the second derivatives of Σ multipliers · entries."""

        def expand(row: PyTree, z: AtNeck) -> tuple[tuple[Array, Array], AtNeck]:
            def slope(z: AtNeck, widths: PerSite) -> tuple[AtNeck, AtNeck]:
                weighted = jax.jacfwd(
                    lambda z: self._tail(row, point, widths, z) @ multipliers
                )
                return (weighted(z),) * 2

            return jax.jacfwd(slope, (0, 1), has_aux=True)(z, widths)

        z = self._head(point, widths)
        (bend, drift), slope = self.chunk.map(expand, z)

        def model(new_point: Vector, new_widths: PerSite) -> Scalar:
            move = self._head(new_point, new_widths) - z
            mean_slope = slope + drift @ (new_widths - widths)
            mean_slope += jnp.sum(bend * move[:, None], axis=2) / 2
            return self.chunk.weights @ jnp.sum(mean_slope * move, axis=1)

        return model
