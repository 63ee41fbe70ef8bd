"""The marker from which a user's own smoothing reads its width."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array

from ..duals import Smoother
from ..program import WIDTH_MARKER, Bands, Step
from .base import Exact, Smoothed, Uses

NAMES = frozenset({WIDTH_MARKER})


def bands(step: Step, uses: Uses) -> Bands | None:
    return Bands(())


def smooth(
    step: Step, operands: Sequence[Array], width: Array, exact: Exact, smoother: Smoother
) -> Smoothed:
    z = operands[0]
    return Smoothed([width], jnp.sum(jnp.abs(z)) / max(z.size, 1))
