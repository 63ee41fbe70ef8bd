"""The kinks that read no sample, such as those of an ℓ₁ penalty."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numbers import FLOAT, finite_or
from .._problem.projections import Vector
from .._smoothing.duals import WithArguments
from .._smoothing.interpreter import PerKink
from .held import HeldOracle

PerCorner = Float[Array, " corners"]


def is_shared_kink(held: HeldOracle) -> Bool[np.ndarray, " kinks"]:
    own = [
        site in term.fn.program.shared_sites
        for term in held.functions.terms
        for site in range(len(term.entries))
    ]
    is_shared = own + [True] * (len(held.sites) - len(own))
    return np.repeat(np.array(is_shared, bool), held.sites)


def has_shared_corners(held: HeldOracle) -> bool:
    has_ball = any(ball.order == 1 for ball in held.form.balls)
    steps = (step for t in held.functions.terms for step in t.fn.program.block.steps)
    has_corner = has_ball or any(step.is_shared_corner for step in steps)
    return has_corner and not held.functions.traits.needs_forward_mode


def shared_corners(held: HeldOracle, point: Vector, widths: PerKink) -> PerCorner:
    """Their arguments, over their widths."""
    noted = held.evaluate(point, widths, None, WithArguments).noted
    arguments = (z.ravel() for each in noted.values() for z in each.shared)
    return jnp.concatenate([jnp.zeros(0, FLOAT), *arguments])


def corner_rates(
    held: HeldOracle, point: Vector, widths: PerKink, step: Vector
) -> PerCorner:
    """How far a step moves each, over its distance from its kink or its width."""
    if not has_shared_corners(held):
        return jnp.zeros(0, FLOAT)
    here, change = jax.jvp(lambda p: shared_corners(held, p, widths), (point,), (step,))
    return finite_or(jnp.abs(change) / jnp.maximum(jnp.abs(here), 1), 0)
