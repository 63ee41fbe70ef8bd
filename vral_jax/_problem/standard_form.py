"""A domain as an interior method takes it: bounds, semidefinite blocks, sums and balls.

A user's own set offers only a projection, and is left as it is.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._numbers import Scalar
from .domain import Domain
from .projections import Vector
from .regions import BallRegion, BoxRegion, Region, SimplexRegion, Space
from .semidefinite import PSDRegion

_MOST_MASKED = 2**16


class Sums(NamedTuple):
    """Each row of entries adds up to its total."""

    entries: Int[np.ndarray, "sums terms"]
    totals: Float[Array, " sums"]

    def terms(self, point: Vector) -> Float[Array, "terms sums"]:
        """The transpose of a mask is quicker to compile than that of an index."""
        if point.size * self.entries.size > _MOST_MASKED:
            return point[self.entries.T]
        places = np.arange(point.size)[:, None, None]
        return jnp.where(np.any(places == self.entries[None], axis=2), point[:, None], 0)


class Ball(NamedTuple):
    span: slice
    radius: Scalar
    order: int  # of the norm


class StandardForm(NamedTuple):
    lower: Vector
    upper: Vector
    extent: Vector  # how far each entry can move; infinite if without end
    blocks: list[Int[np.ndarray, "matrices side side"]]  # the entries of each
    sums: list[Sums]
    balls: list[Ball]
    has_bounds: bool  # whether any may be finite, but for a fixed entry's
    others: Sequence[tuple[Region, slice]]

    @property
    def is_fixed(self) -> Array:
        return self.lower == self.upper

    def onto_others(self, point: Vector) -> Vector:
        for region, span in self.others:
            point = point.at[span].set(region.restore(point[span]))
        return point


def standard_form(domain: Domain) -> StandardForm:
    ranges, blocks, sums, balls, others = [], [], [], [], []
    for region, slicing, span in domain.factors():
        entries = slicing.split(np.arange(span.start, span.stop))
        upper = extent = np.full(entries.shape, np.inf)
        lower = -upper
        match region:
            case Space():
                pass
            case SimplexRegion(lower=lower, upper=upper, total=total):
                spare = jnp.abs(jnp.minimum(total - lower.sum(-1), upper.sum(-1) - total))
                extent = jnp.minimum(upper - lower, spare[..., None])
                sums.append(Sums(entries.reshape(total.size, -1), total.ravel()))
            case BoxRegion(lower=lower, upper=upper):
                extent = upper - lower
            case BallRegion(radius=radius, order=order):
                upper = jnp.where(radius > 0, upper, 0)
                lower, extent = -upper, jnp.full(entries.shape, radius)
                balls.append(Ball(span, radius, order))
            case PSDRegion(trace=trace):
                blocks.append(entries.reshape(-1, *slicing.shape[-2:]))
                if trace is not None:
                    extent = jnp.broadcast_to(trace[..., None], entries.shape)
                    sums.append(Sums(blocks[-1].diagonal(axis1=1, axis2=2), trace.ravel()))
            case _:
                others.append((region, span))
        ranges.append(map(slicing.join, (lower, upper, extent)))
    lower, upper, extent = map(jnp.concatenate, zip(*ranges, strict=True))
    has_bounds = any(isinstance(region, BoxRegion) for region in domain.regions)
    return StandardForm(lower, upper, extent, blocks, sums, balls, has_bounds, others)
