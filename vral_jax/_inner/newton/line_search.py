"""A line search for convex functions that are nearly piecewise linear."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from ..._numbers import Flag, Scalar, finite_or, select

# A step is near enough to the minimum when this share of the first slope is left.
_FLAT = 0.5
# A full step past the minimum is kept if it gains this share of what its slope promised.
_SUFFICIENT = 0.1
# Trials stay this share of the bracket away from its ends.
_MARGIN = 1e-3
_MAX_TRIALS = 10
# This share of a step stops short of the edge of a function's domain.
NEARLY_ALL = 0.99


class _End(NamedTuple):
    length: Scalar
    value: Scalar
    slope: Scalar


class Search(NamedTuple):
    length: Scalar  # 0 if no trial was an improvement
    result: PyTree
    trials: Int[Array, ""]


def line_search(
    try_length: Callable[[Scalar], tuple[Scalar, Scalar, PyTree]],
    value: Scalar,
    slope: Scalar,
    result: PyTree,
    noise: Scalar,
    *,
    forced: Flag | bool = False,
    skipped: Flag | bool = False,
) -> Search:
    """Search lengths in (0, 1], from the `value`, `slope` and `result` at 0.

    `try_length` gives the same three at a length. Values that differ by less than
    `noise` count as equal, so that slopes decide. If `forced`, the full step is taken,
    and if `skipped`, none is tried.
    """

    def advance(state: tuple) -> tuple:
        length, low, high, best_value, best, _ = state
        new_value, new_slope, new_result = try_length(length)
        finite = jnp.isfinite(new_value) & jnp.isfinite(new_slope)
        no_worse = finite & (new_value <= value + noise)
        full_step_serves = (length >= NEARLY_ALL) & (
            (new_slope <= 0)
            | (new_value <= value + _SUFFICIENT * slope)
            | (slope >= -noise)
        )
        done = forced | no_worse & (
            full_step_serves | (jnp.abs(new_slope) <= -_FLAT * slope)
        )
        better = done | (finite & (new_value < best_value))
        trials = best.trials + 1
        best = select(
            better, Search(length, new_result, trials), best._replace(trials=trials)
        )

        end = _End(length, new_value, new_slope)
        short = no_worse & (new_slope < 0)
        low, high = select(short, end, low), select(short, high, end)
        best_value = jnp.where(better, new_value, best_value)
        following = jnp.where((length == 1) & ~finite, NEARLY_ALL, _between(low, high))
        return following, low, high, best_value, best, done

    zero = jnp.zeros_like(value)
    origin = _End(zero, value, slope)
    start = (
        zero + 1,
        origin,
        origin,
        value,
        Search(zero, result, jnp.int32(0)),
        jnp.asarray(skipped),
    )
    return jax.lax.while_loop(
        lambda s: ~s[5] & (s[4].trials < _MAX_TRIALS), advance, start
    )[4]


def _between(low: _End, high: _End) -> Scalar:
    """The minimum of the curve that is straight, then a parabola, and fits both ends.

    This is exact for a parabola and for a kink, where the two tangents meet.
    """
    width, rise = high.length - low.length, high.slope - low.slope
    corner = (high.slope * width - (high.value - low.value)) / (rise * width)
    corner = jnp.where((corner > 0) & (corner < 1), corner, 0.5)
    bend = jnp.minimum(corner, 1 - corner)
    share = corner - bend + 2 * bend * -low.slope / rise
    share = jnp.where(high.slope > 0, finite_or(share, 0.25), 0.25)
    return low.length + width * jnp.clip(share, _MARGIN * _MARGIN, 1 - _MARGIN)
