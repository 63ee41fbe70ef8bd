"""A line search for convex functions that are nearly piecewise linear."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..._numbers import Flag, Scalar, finite_or

# A step is near enough to the minimum when this share of the first slope is left.
_FLAT = 0.5
# A full step past the minimum is kept if it gains this share of what its slope promised.
_SUFFICIENT = 0.1
# Trials stay this share of the bracket away from its ends.
_MARGIN = 1e-3
_MAX_TRIALS = 10
# In a long sum of like terms, rounding errors pile up to this many times their usual size.
_LONG_SUM = 64
# This share of a step stops short of the edge of a function's domain.
NEARLY_ALL = 0.99


_End = Float[Array, "3"]  # a length, and the value and the slope there


class Search(NamedTuple):
    length: Scalar  # 0 if no trial was an improvement
    result: PyTree
    trials: Int[Array, ""]


class _Bracket(NamedTuple):
    last: Search
    following: Scalar
    low: _End
    high: _End
    best: _End
    done: Flag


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
    and if `skipped`, none is tried. Only the last result is kept, so a search that runs
    out of trials ends by trying its best length again.
    """

    def advance(state: _Bracket) -> _Bracket:
        length, trials = state.following, state.last.trials + 1
        new_value, new_slope, new_result = try_length(length)
        finite = jnp.isfinite(new_value) & jnp.isfinite(new_slope)
        # A convex function has risen by no more than its slope there allows.
        climb = new_value - value
        climb = jnp.minimum(climb, jnp.maximum(length * new_slope, climb / _LONG_SUM))
        no_worse = finite & (climb <= noise)
        full_step_serves = (length >= NEARLY_ALL) & (
            (new_slope <= 0)
            | (new_value <= value + _SUFFICIENT * slope)
            | (slope >= -noise)
        )
        serves = no_worse & (full_step_serves | (jnp.abs(new_slope) <= -_FLAT * slope))

        end, short = jnp.stack([length, new_value, new_slope]), no_worse & (new_slope < 0)
        low, high = jnp.where(short, end, state.low), jnp.where(short, state.high, end)
        best = jnp.where(finite & (new_value < state.best[1]), end, state.best)
        following = _between(low, high, short)
        following = jnp.where((length == 1) & ~finite, NEARLY_ALL, following)
        following = jnp.where(trials == _MAX_TRIALS, best[0], following)
        done = forced | serves | (trials > _MAX_TRIALS)
        return _Bracket(
            Search(length, new_result, trials), following, low, high, best, done
        )

    zero = jnp.zeros_like(value)
    origin, untried = jnp.stack([zero, value, slope]), Search(zero, result, jnp.int32(0))
    start = _Bracket(untried, zero + 1, origin, origin, origin, jnp.array(skipped))
    return jax.lax.while_loop(lambda state: ~state.done, advance, start).last


def _between(low: _End, high: _End, fell_short: Flag) -> Scalar:
    """The minimum of the curve that is straight, then a parabola, and fits both ends.

    This is exact for a parabola. If the last trial `fell_short`, the function is straighter
    than that curve, whose minimum would only creep on. The next then goes at least to where
    the two tangents meet, as they do at a kink, or to the ends' geometric mean if nearer.
    """
    (start, _, first_slope), last_slope = low, high[2]
    width, climb, rise = high - low
    corner = (last_slope * width - climb) / (rise * width)
    corner = jnp.where((corner > 0) & (corner < 1), corner, 0.5)
    bend = jnp.minimum(corner, 1 - corner)
    share = corner - bend + 2 * bend * -first_slope / rise
    middle = (jnp.sqrt(start * high[0]) - start) / width
    share = jnp.where(fell_short, jnp.maximum(share, jnp.minimum(corner, middle)), share)
    share = jnp.where(last_slope > 0, finite_or(share, 0.25), 0.25)
    return start + width * jnp.clip(share, _MARGIN * _MARGIN, 1 - _MARGIN)
