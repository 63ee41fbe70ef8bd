"""The kinks of single entries: `abs`, `maximum`, `minimum` and `clip`."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array

from .. import kinks
from ..duals import Smoother
from ..program import Bands, Step
from .base import Exact, Smoothed, Uses, sign_of

NAMES = frozenset({"abs", "max", "min", "clamp"})


def bands(step: Step, uses: Uses) -> Bands | None:
    # The kink of log|z|, as in `logsumexp`, is at a pole and so is never reached.
    readers = {reader and reader.name for reader in uses.readers[step.outputs[0]]}
    if step.name == "abs" and readers == {"log"}:
        return None
    is_real = not step.has_complex_operand
    return Bands(step.result_types[0].shape) if is_real or step.name == "abs" else None


def smooth(
    step: Step, operands: Sequence[Array], width: Array, exact: Exact, smoother: Smoother
) -> Smoothed:
    if step.name == "abs":
        z = operands[0]
        if step.has_complex_operand:
            value, z = smoother.root(z.real**2 + z.imag**2, width), jnp.abs(z)
            return Smoothed([value], z, kinks.ABSOLUTE_BETA)
        return Smoothed([smoother.absolute(z, width)], z, kinks.ABSOLUTE_BETA)
    if step.name == "clamp":
        lower, z, upper = jnp.broadcast_arrays(*operands)
        value = -smoother.maximum(-smoother.maximum(z, lower, width), -upper, width)
        return Smoothed([value], jnp.minimum(jnp.abs(z - lower), jnp.abs(z - upper)))
    (a, b), sign = jnp.broadcast_arrays(*operands), sign_of(step)
    value = smoother.maximum(a, b, width) if sign > 0 else -smoother.maximum(-a, -b, width)
    return Smoothed([value], a - b, sign * kinks.MAXIMUM_BETA)
