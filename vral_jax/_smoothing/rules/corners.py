"""The kinks that a parabola rounds: `abs`, `maximum`, `minimum`, `clip` and norms."""

import jax.numpy as jnp

from .. import kinks
from ..dependence import Kind, exponent
from ..program import Bands, Step
from .base import Kink, Smoothed, Uses, sign_of

ROOTS = frozenset({"sqrt", "pow"})
NAMES = ROOTS | {"abs", "max", "min", "clamp"}


def bands(step: Step, uses: Uses) -> Bands | None:
    is_kink = not step.has_complex_operand
    if step.name in ROOTS:
        is_root = step.name == "sqrt" or exponent(step) == 0.5
        is_kink &= is_root and uses.kinds.get(step.inputs[0]) == Kind.SQUARES
    elif step.name == "abs":
        # The kink of log|z|, as in `logsumexp`, is at a pole and so is never reached.
        is_kink = {r and r.name for r in uses.readers[step.outputs[0]]} != {"log"}
    return Bands(step.outputs[0].shape) if is_kink else None


def smooth(kink: Kink) -> Smoothed:
    step, operands, width, _, smoother = kink
    z = operands[0]
    if step.name in ROOTS or step.has_complex_operand:
        square = z if step.name in ROOTS else z.real**2 + z.imag**2
        value = smoother.root(square, width)
        return Smoothed([value], jnp.sqrt(square), kinks.ABSOLUTE_BETA)
    if step.name == "abs":
        return Smoothed([smoother.absolute(z, width)], z, kinks.ABSOLUTE_BETA)
    if step.name == "clamp":
        lower, z, upper = jnp.broadcast_arrays(*operands)
        value = -smoother.maximum(-smoother.maximum(z, lower, width), -upper, width)
        return Smoothed([value], jnp.minimum(jnp.abs(z - lower), jnp.abs(z - upper)))
    (a, b), sign = jnp.broadcast_arrays(*operands), sign_of(step)
    value = smoother.maximum(a, b, width) if sign > 0 else -smoother.maximum(-a, -b, width)
    return Smoothed([value], a - b, sign * kinks.MAXIMUM_BETA)
