"""The root of a sum of squares."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array

from .. import kinks
from ..dependence import Kind, exponent
from ..duals import Smoother
from ..program import Bands, Step
from .base import Exact, Smoothed, Uses

NAMES = frozenset({"sqrt", "pow"})


def bands(step: Step, uses: Uses) -> Bands | None:
    is_root = step.name == "sqrt" or exponent(step, uses.literals) == 0.5
    is_norm = is_root and uses.kinds[step.inputs[0]] == Kind.SQUARES
    is_real = not step.has_complex_operand
    return Bands(step.result_types[0].shape) if is_norm and is_real else None


def smooth(
    step: Step, operands: Sequence[Array], width: Array, exact: Exact, smoother: Smoother
) -> Smoothed:
    square = operands[0]
    return Smoothed([smoother.root(square, width)], jnp.sqrt(square), kinks.ABSOLUTE_BETA)
