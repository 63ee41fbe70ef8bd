"""Entries in order: `sort`, `top_k` and `partition`.

What is smoothed is the sum of the k largest entries, a CVaR over them, and the k-th is the
difference of two such sums. So any weights that fall with the rank stay convex.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._problem.projections import onto_simplex
from .. import kinks
from ..program import Bands, Slot, Step
from .base import Kink, Smoothed, Uses

NAMES = frozenset({"sort", "top_k"})

Span = tuple[int, int]  # of places along the axis
Entries = Float[Array, "*lines n"]
PerLine = Float[Array, " *lines"]

# Each rank that is read costs a projection of all the entries. Beyond this, none is done.
_MOST_NUMBERS = 2**22
# An entry this many widths from the k-th is wholly in or out of the k largest.
_REACH = 3


def bands(step: Step, uses: Uses) -> Bands | None:
    if step.has_complex_operand or any(uses.readers[slot] for slot in step.outputs[1:]):
        return None
    return bands_along(step, step.outputs[0], _axis(step), uses)


def bands_along(step: Step, slot: Slot, axis: int, uses: Uses) -> Bands | None:
    """One band for each line along `axis`, for the span of it that is read."""
    shape = slot.shape
    spans = [
        (r.params["start_indices"][axis], r.params["limit_indices"][axis])
        if r is not None and r.name == "slice"
        else (0, shape[axis])
        for r in uses.readers[slot]
    ]
    span = min(span[0] for span in spans), max(span[1] for span in spans)
    lines = shape[:axis] + shape[axis + 1 :]
    numbers = math.prod(lines) * step.inputs[0].shape[axis] * (span[1] - span[0])
    return Bands(lines, span, numbers) if 0 < numbers <= _MOST_NUMBERS else None


def smooth(kink: Kink) -> Smoothed:
    step, operands, width, exact, _ = kink
    assert step.bands is not None
    axis, sign = _axis(step), 1 if step.name == "top_k" else -1
    ordered, *rest = exact(jax.lax.stop_gradient(operands))
    z, ordered = (sign * jnp.moveaxis(v, axis, -1) for v in (operands[0], ordered))
    value = sign * jnp.moveaxis(largest(z, ordered, width, step.bands.detail), -1, axis)
    return Smoothed([value, *rest], kinks.spread(z, (-1,)))


def largest(z: Entries, ordered: Entries, width: PerLine, span: Span) -> Entries:
    """`ordered`, the largest entries of `z` in falling order, smoothed within `span`."""
    ordered = jax.lax.stop_gradient(ordered)
    parts = (
        ordered[..., : span[0]],
        _smoothed(z, ordered, width, span),
        ordered[..., span[1] :],
    )
    return jnp.concatenate(parts, -1)


def _axis(step: Step) -> int:
    axis = step.params.get("dimension", step.params.get("axis", -1))
    return axis % len(step.inputs[0].shape)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _smoothed(z: Entries, ordered: Entries, width: PerLine, span: Span) -> Entries:
    """The sum of k is the most of θ·z + width · θ·(1 − θ), over θ in [0, 1] of sum k."""
    shares, above = _shares(z, ordered, width, span)
    excess = shares * (above + 1 - shares) - jnp.maximum(above, 0)
    return ordered[..., slice(*span)] + width[..., None] * jnp.diff(jnp.sum(excess, -1))


@_smoothed.defjvp
def _smoothed_jvp(span: Span, primals: tuple, tangents: tuple) -> tuple[Entries, Entries]:
    (z, ordered, width), (move, _, widening) = primals, tangents
    shares = _shares(z, ordered, width, span)[0]
    each = shares * (move[..., None, :] + (1 - shares) * widening[..., None, None])
    return _smoothed(z, ordered, width, span), jnp.diff(jnp.sum(each, -1))


def _shares(
    z: Entries, ordered: Entries, width: PerLine, span: Span
) -> tuple[Float[Array, "*lines k n"], Float[Array, "*lines k n"]]:
    """The best θ for each k, and how many widths each entry is above the k-th."""
    counts = np.arange(span[0], span[1] + 1)
    edges = jax.lax.stop_gradient(ordered)[..., np.maximum(counts - 1, 0), None]
    reach = _REACH * width[..., None, None]
    above = _REACH * kinks.slope(z[..., None, :] - edges, reach)
    ones = jnp.ones(z.shape[-1], z.dtype)

    @functools.partial(jnp.vectorize, signature="(n),()->(n)")
    def project(line: Array, count: Array) -> Array:
        return onto_simplex(line, ones, count, 0 * ones, ones)

    totals = jnp.broadcast_to(counts.astype(z.dtype), above.shape[:-1])
    return project((1 + above) / 2, totals), above
