"""A domain in the terms of an interior method: bounds, semidefinite blocks, sums and balls."""

import math
from typing import NamedTuple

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


class Sums(NamedTuple):
    """Each row of entries adds up to its total."""

    entries: Int[np.ndarray, "sums terms"]
    totals: Float[Array, " sums"]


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

    @property
    def is_fixed(self) -> Array:
        return self.lower == self.upper


def has_standard_form(domain: Domain) -> bool:
    """A user's own set offers only a projection."""
    built_in = Space | BoxRegion | SimplexRegion | L1Region | L2Region | Slices
    return all(isinstance(region, built_in) for region in domain.regions)


def standard_form(domain: Domain) -> StandardForm:
    parts = [
        _of_region(region, np.arange(span.start, span.stop))
        for region, span in zip(domain.regions, spans(domain.sizes), strict=True)
    ]
    return _joined(parts)


def _joined(parts: list[StandardForm]) -> StandardForm:
    lower, upper, extent, *lists, has_bounds = zip(*parts, strict=True)
    vectors = (jnp.concatenate(each) for each in (lower, upper, extent))
    return StandardForm(*vectors, *(sum(each, []) for each in lists), any(has_bounds))  # pyright: ignore


def _of_region(region: Region, entries: Int[np.ndarray, " n"]) -> StandardForm:
    infinite = np.full(entries.size, np.inf)
    whole = StandardForm(-infinite, infinite, infinite, [], [], [])  # pyright: ignore
    match region:
        case BoxRegion(lower=lower, upper=upper):
            return whole._replace(
                lower=lower, upper=upper, extent=upper - lower, has_bounds=True
            )
        case SimplexRegion(box=box, total=total):
            stack = SimplexRegion(BoxRegion(box.lower[None], box.upper[None]), total[None])
            return _of_stack(stack, entries[None], whole)
        case L1Region(radius=radius) | L2Region(radius=radius):
            span, order = (
                slice(entries[0], entries[-1] + 1),
                1 + isinstance(region, L2Region),
            )
            side = jnp.where(radius > 0, infinite, 0)
            extent = jnp.full(entries.size, radius)
            return StandardForm(-side, side, extent, [], [], [Ball(span, radius, order)])
        case Slices(stacks=stacks, slicings=slicings):
            places = spans(slicing.size for slicing in slicings)
            return _joined(
                [
                    _of_stack(
                        stack,
                        slicing.split(entries[place]),
                        _of_region(Space(), entries[place]),
                    )  # pyright: ignore
                    for stack, slicing, place in zip(stacks, slicings, places, strict=True)
                ]
            )
    return whole


def _of_stack(
    stack: Region, entries: Int[np.ndarray, "slices entries"], whole: StandardForm
) -> StandardForm:
    def in_order(values: Array) -> Vector:
        flat, order = (
            jnp.broadcast_to(values, entries.shape).ravel(),
            np.argsort(entries.ravel()),
        )
        return flat if np.all(np.diff(order) > 0) else flat[order]

    if isinstance(stack, PSDRegion):
        side = math.isqrt(entries.shape[1])
        matrices = entries.reshape(-1, side, side)
        if stack.trace is None:
            return whole._replace(blocks=[matrices])
        traces = Sums(np.diagonal(matrices, axis1=1, axis2=2), stack.trace)
        extent = in_order(stack.trace[:, None])
        return whole._replace(extent=extent, blocks=[matrices], sums=[traces])
    assert isinstance(stack, SimplexRegion)
    lower, upper, total = stack.box.lower, stack.box.upper, stack.total
    spare = jnp.abs(jnp.minimum(total - lower.sum(1), upper.sum(1) - total))
    extent = jnp.minimum(upper - lower, spare[:, None])
    return StandardForm(
        *map(in_order, (lower, upper, extent)), [], [Sums(entries, total)], [], True
    )
