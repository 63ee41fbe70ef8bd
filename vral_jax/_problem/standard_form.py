"""A domain as an interior method takes it: bounds, semidefinite blocks, sums and balls.

A user's own set offers only a projection, and is left as it is.
"""

import math
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._numbers import Scalar
from .domain import Domain
from .layout import spans
from .projections import Vector
from .regions import BoxRegion, L1Region, L2Region, Region, SimplexRegion, Space
from .semidefinite import PSDRegion
from .slices import Slices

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
    has_bounds: bool = False  # whether any may be finite, but for a fixed entry's
    others: tuple[tuple[Region, slice], ...] = ()

    @property
    def is_fixed(self) -> Array:
        return self.lower == self.upper

    def onto_others(self, point: Vector) -> Vector:
        for region, span in self.others:
            point = point.at[span].set(region.restore(point[span]))
        return point


def standard_form(domain: Domain) -> StandardForm:
    parts = [
        _of_region(region, np.arange(span.start, span.stop))
        for region, span in zip(domain.regions, spans(domain.sizes), strict=True)
    ]
    return _joined(parts)


def _joined(parts: list[StandardForm]) -> StandardForm:
    return StandardForm(
        lower=jnp.concatenate([part.lower for part in parts]),
        upper=jnp.concatenate([part.upper for part in parts]),
        extent=jnp.concatenate([part.extent for part in parts]),
        blocks=[block for part in parts for block in part.blocks],
        sums=[sums for part in parts for sums in part.sums],
        balls=[ball for part in parts for ball in part.balls],
        has_bounds=any(part.has_bounds for part in parts),
        others=tuple(other for part in parts for other in part.others),
    )


def _free(size: int) -> StandardForm:
    infinite = cast(Vector, np.full(size, np.inf))
    return StandardForm(-infinite, infinite, infinite, [], [], [])


def _of_region(region: Region, entries: Int[np.ndarray, " n"]) -> StandardForm:
    free = _free(entries.size)
    match region:
        case BoxRegion(lower=lower, upper=upper):
            return StandardForm(lower, upper, upper - lower, [], [], [], True)
        case SimplexRegion(box=box, total=total):
            stack = SimplexRegion(BoxRegion(box.lower[None], box.upper[None]), total[None])
            return _of_stack(stack, entries[None])
        case L1Region(radius=radius) | L2Region(radius=radius):
            order = 1 + isinstance(region, L2Region)
            ball = Ball(slice(entries[0], entries[-1] + 1), radius, order)
            side = jnp.where(radius > 0, free.upper, 0)
            return StandardForm(-side, side, jnp.full(entries.size, radius), [], [], [ball])
        case Slices(stacks=stacks, slicings=slicings):
            places = spans(slicing.size for slicing in slicings)
            parts = zip(stacks, slicings, places, strict=True)
            return _joined([_of_stack(s, each.split(entries[at])) for s, each, at in parts])
        case Space():
            return free
    return free._replace(others=((region, slice(entries[0], entries[-1] + 1)),))


def _of_stack(stack: Region, entries: Int[np.ndarray, "slices entries"]) -> StandardForm:
    def in_order(values: Array) -> Vector:
        flat = jnp.broadcast_to(values, entries.shape).ravel()
        order = np.argsort(entries.ravel())
        return flat if np.all(np.diff(order) > 0) else flat[order]

    if isinstance(stack, PSDRegion):
        side = math.isqrt(entries.shape[1])
        matrices = entries.reshape(-1, side, side)
        form = _free(entries.size)._replace(blocks=[matrices])
        if stack.trace is None:
            return form
        traces = Sums(np.diagonal(matrices, axis1=1, axis2=2), stack.trace)
        return form._replace(extent=in_order(stack.trace[:, None]), sums=[traces])
    assert isinstance(stack, SimplexRegion)
    lower, upper, total = stack.box.lower, stack.box.upper, stack.total
    spare = jnp.abs(jnp.minimum(total - lower.sum(1), upper.sum(1) - total))
    extent = in_order(jnp.minimum(upper - lower, spare[:, None]))
    sums = [Sums(entries, total)]
    return StandardForm(in_order(lower), in_order(upper), extent, [], sums, [], True)
