"""The minimum of a convex function of one number, from its slopes alone.

Values would be lost in rounding long before the slopes are.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._numbers import Flag, Scalar

# The lengths that one round tries: first, below every length so far, and within a bracket.
_FIRST = np.array([1e-3, 0.03, 0.2, 0.6, 1, 1.6, 4, 16])
_BELOW = 0.1 ** np.array([9, 6, 4, 3, 2, 1.3, 0.7, 0.3])
_WITHIN = np.arange(1, 9) / 9
_MOST_ROUNDS, _SHORTEST = 10, 1e-20
# The search ends once the slope varies by this share of the first across the bracket.
_FLAT = 0.8
# A length this near 1 becomes 1, which the duals' own step assumes.
_NEARLY_WHOLE = 0.03


class _Bracket(NamedTuple):
    ends: Float[Array, "2 2"]  # the lengths, over the slopes there
    tried: Float[Array, " lengths"]  # next
    rounds: Int[Array, ""]


def line_search(
    slope_at: Callable[[Scalar], Scalar], first_slope: Scalar, longest: Scalar
) -> tuple[Scalar, Int[Array, ""]]:
    """A length of at most `longest`, and the rounds taken. Where the function is not
    defined, its slope must be +inf."""

    def is_wide(bracket: _Bracket) -> Flag:
        (_, high), (falling, rising) = bracket.ends
        is_flat = (rising - falling <= -_FLAT * first_slope) | jnp.isinf(high)
        may_go_on = (bracket.rounds < _MOST_ROUNDS) & (high > _SHORTEST)
        return (bracket.rounds == 0) | ~is_flat & may_go_on

    def narrow(bracket: _Bracket) -> _Bracket:
        found = jnp.stack([bracket.tried, jax.vmap(slope_at)(bracket.tried)])
        table = jnp.hstack([bracket.ends[:, :1], found, bracket.ends[:, 1:]])
        last = jax.lax.argmax(table[1, 1:] > 0, 0, jnp.int32)
        ends = jax.lax.dynamic_slice_in_dim(table, last, 2, 1, allow_negative_indices=False)
        low, high = ends[0]
        tried = low + (high - low) * jnp.where(low > 0, _WITHIN, _BELOW)
        return _Bracket(ends, tried, bracket.rounds + 1)

    first = jnp.minimum(_FIRST * jnp.minimum(longest, 1), longest)
    start = _Bracket(jnp.array([[0, jnp.inf], [first_slope, jnp.inf]]), first, jnp.int32(0))
    ((low, high), (falling, rising)), _, rounds = jax.lax.while_loop(is_wide, narrow, start)
    secant = jnp.where(
        jnp.isinf(rising) | (high <= _SHORTEST),
        low,
        low + (high - low) * falling / (falling - rising),
    )
    is_whole = (jnp.abs(secant - 1) < _NEARLY_WHOLE) & ((low == 1) | (high == 1))
    return jnp.where(is_whole & jnp.isfinite(rising), 1, secant), rounds
