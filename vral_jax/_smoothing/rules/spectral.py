"""Eigenvalues and singular values, whose vectors are not used.

A smooth symmetric function of a spectrum is a smooth function of the matrix. So the
spectrum is smoothed as a sorted vector, unless the program treats its entries alike.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numbers import epsilon
from .. import kinks
from ..program import Bands, Slot, Step
from . import order
from .base import Kink, Smoothed, Uses

NAMES = frozenset({"eigh", "svd"})

# Equal values are moved apart by this power of epsilon, times the largest. Autodiff
# divides by their difference, and that quotient keeps a quarter of the digits.
_SEPARATION = 0.75
_SYMMETRIC = frozenset({"reduce_sum", "reduce_prod", "reduce_max", "reduce_min"})


def bands(step: Step, uses: Uses) -> Bands | None:
    slot = step.outputs[_place(step)]
    *lines, count = slot.shape
    has_vectors = any(uses.readers[other] for other in step.outputs if other != slot)
    if has_vectors or step.params.get("subset_by_index") or not count:
        return None
    if _are_alike(slot, len(lines), uses):
        return Bands(tuple(lines))
    return order.bands_along(step, slot, len(lines), uses)


def smooth(kink: Kink) -> Smoothed:
    step, [matrix], width, exact, _ = kink
    assert step.bands is not None
    results = list(exact([_separated(step, matrix, width)]))
    values = results[_place(step)]
    if step.name == "svd":
        sign, size = 1, jnp.mean(values, -1)
        values = kinks.absolute(values, width[..., None])
    else:
        sign, size = -1, jnp.mean(jnp.abs(values), -1)
    if (span := step.bands.detail) is not None:
        values = sign * order.largest(sign * values, sign * values, width, span)
    results[_place(step)] = values
    return Smoothed(results, size)


def _place(step: Step) -> int:
    """That of the spectrum among the results."""
    return int(step.name == "eigh")


def _are_alike(slot: Slot, axis: int, uses: Uses) -> bool:
    """Whether the entries along `axis` go through one function, and are then reduced."""
    alike, pending, partners = {slot}, [slot], set()
    while pending:
        for step in uses.readers[pending.pop()]:
            if step is not None and step.name in _SYMMETRIC and axis in step.params["axes"]:
                continue
            if step is None or not step.is_pointwise:
                return False
            partners.update(s for s in step.inputs if s.shape[axis:] not in ((), (1,)))
            pending += set(step.outputs) - alike
            alike.update(step.outputs)
    return partners <= alike


def _separated(step: Step, matrix: Array, width: Array) -> Array:
    """`matrix`, moved by a constant so that no two of its values are equal."""
    fixed, width = jax.lax.stop_gradient((matrix, width))
    if step.name == "eigh":
        lower = step.params["lower"]
        left, values = jax.lax.linalg.eigh(fixed, lower=lower, symmetrize_input=False)
        right = jnp.conj(left.mT)
    else:
        left, values, right = jnp.linalg.svd(fixed, full_matrices=False)
        left, values, right = left[..., ::-1], values[..., ::-1], right[..., ::-1, :]
    size = jnp.max(jnp.abs(values), -1, keepdims=True) + width[..., None]
    ranks = jnp.cumsum(jnp.ones_like(values), -1)
    ladder = epsilon(values) ** _SEPARATION * size * ranks
    floor = jax.lax.cummax(values - ladder, values.ndim - 1)
    # A singular value also meets its own negative.
    floor = jnp.maximum(floor, 0) if step.name == "svd" else floor
    rise = (floor - (values - ladder)).astype(matrix.dtype)
    return matrix + (left * rise[..., None, :]) @ right
