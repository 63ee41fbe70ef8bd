"""The greatest or least of many entries: over axes, windows, segments or a running span."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numbers import finite_or
from .. import kinks
from ..duals import Smoother
from ..program import Bands, Step
from .base import Kink, Smoothed, Uses, sign_of

NAMES = frozenset(
    kind + side
    for kind in ("reduce_", "reduce_window_", "scatter-", "cum")
    for side in ("max", "min")
)


def bands(step: Step, uses: Uses) -> Bands | None:
    is_empty = not all(slot.size for slot in step.inputs)
    return None if is_empty or step.has_complex_operand else Bands(step.outputs[0].shape)


def smooth(kink: Kink) -> Smoothed:
    step, operands, width, exact, smoother = kink
    sign = sign_of(step)
    signed = [z if sign > 0 or z.dtype != width.dtype else -z for z in operands]
    if step.name.startswith("scatter"):
        top = sign * jax.lax.stop_gradient(exact(operands)[0])
        found = _over_segments(step, signed, top, width)
    elif step.name.startswith("cum"):
        found = _running(step, signed[0], width)
    elif step.name.startswith("reduce_window"):
        found = _over_axes(*_windows(step, signed[0]), width, smoother)
    else:
        found = _over_axes(signed[0], tuple(step.params["axes"]), width, smoother)
    return Smoothed([sign * found.results[0]], found.argument, sign * found.beta)


def _over_axes(
    z: Array, axes: tuple[int, ...], width: Array, smoother: Smoother
) -> Smoothed:
    beta = math.log(math.prod(z.shape[axis] for axis in axes))
    return Smoothed([smoother.log_sum_exp(z, width, axes)], kinks.spread(z, axes), beta)


def _windows(step: Step, z: Array) -> tuple[Array, tuple[int, ...]]:
    """`z` with an axis after each of its own that runs over a window, and those axes."""
    params = step.params
    gaps = zip(params["padding"], params["base_dilation"], strict=True)
    z = jax.lax.pad(z, np.array(-np.inf, z.dtype), [(*ends, d - 1) for ends, d in gaps])
    for axis, count in reversed(list(enumerate(step.outputs[0].shape))):
        starts = np.arange(count) * params["window_strides"][axis]
        offsets = np.arange(params["window_dimensions"][axis])
        z = jnp.take(
            z, np.add.outer(starts, offsets * params["window_dilation"][axis]), axis
        )
    return z, tuple(range(1, z.ndim, 2))


def _over_segments(
    step: Step, operands: Sequence[Array], top: Array, width: Array
) -> Smoothed:
    base, indices, updates = operands
    layout, mode = step.params["dimension_numbers"], step.params["mode"]

    def collect(each: Array) -> Array:
        return jax.lax.scatter_add(jnp.zeros_like(top), indices, each, layout, mode=mode)

    def deal(each: Array) -> Array:
        """To each update, the number of its segment; 0 if it falls in none."""
        return jax.linear_transpose(collect, updates)(each)[0]

    below, is_placed = updates - deal(top), deal(jnp.ones_like(top)) > 0
    terms = kinks.soft_terms(
        jnp.where(is_placed, below, 0), jnp.where(is_placed, deal(width), 1)
    )
    total = kinks.soft_terms(base - top, width) + collect(terms)
    spread = collect(finite_or(below, 0)) + finite_or(base - top, 0)
    count = collect(jnp.ones_like(updates)) + 1
    return Smoothed([kinks.soft_top(top, total, width)], spread / count)


def _running(step: Step, z: Array, width: Array) -> Smoothed:
    axis = step.params["axis"]

    def advance(top: Array, entry: tuple[Array, Array]) -> tuple[Array, tuple]:
        new = kinks.maximum(top, *entry)
        return new, (new, top - entry[0])

    entries = jnp.moveaxis(z, axis, 0), jnp.moveaxis(width, axis, 0)
    start = jnp.full_like(entries[0][0], -np.inf)
    stacked = jax.lax.scan(advance, start, entries, reverse=step.params["reverse"])[1]
    tops, gaps = (jnp.moveaxis(part, 0, axis) for part in stacked)
    return Smoothed([tops], gaps)
