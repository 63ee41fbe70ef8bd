"""The marker from which a user's own smoothing reads its width."""

import jax.numpy as jnp

from ..primitives import WIDTH_MARKER
from ..program import Bands, Step
from .base import Kink, Smoothed, Uses

NAMES = frozenset({WIDTH_MARKER})


def bands(step: Step, uses: Uses) -> Bands | None:
    return Bands(())


def smooth(kink: Kink) -> Smoothed:
    z = kink.operands[0]
    return Smoothed([kink.width], jnp.sum(jnp.abs(z)) / max(z.size, 1))
