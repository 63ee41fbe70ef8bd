"""The efficient frontier and its two ends, all from one compiled program."""

import decimal
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._solution import Solution
from .trades import Trades

# Solves `least_cvar` for a least mean return and a level.
LeastCVaR = Callable[[float, float], Solution]

# An end of the frontier is quoted to the digits that the default tolerance supports.
_DIGITS = 4


class Point(NamedTuple):
    cvar: float
    mean_return: float
    weights: Float[np.ndarray, " assets"]


def lowest_cvar(least_cvar: LeastCVaR, level: float) -> float:
    return float(least_cvar(-np.inf, level).objective)


def highest_mean(least_cvar: LeastCVaR) -> float:
    # At level 0 the tail is everything, so the CVaR is minus the mean return.
    return -lowest_cvar(least_cvar, 0.0)


def rounded(end: float, *, up: bool) -> str:
    """An end of the frontier, rounded inwards so that it is feasible when typed back."""
    rounding = decimal.ROUND_CEILING if up else decimal.ROUND_FLOOR
    # Through text first, or the last bit of 0.05 would round it up to 0.05001.
    inside = decimal.Context(_DIGITS, rounding).create_decimal(f"{end:.{2 * _DIGITS}g}")
    return f"{float(inside) + 0.0:g}"


def frontier(
    least_cvar: LeastCVaR,
    means: Float[np.ndarray, " assets"],
    level: float,
    points: int,
    rtol: float,
    *,
    trades: Trades | None = None,
    highest: float | None = None,
) -> list[Point]:
    """Portfolios at evenly spaced mean returns, from the safest to the most rewarding.

    Returns are net of the cost of any `trades`. If `means` are not the scenarios' own,
    give the `highest` mean return too.
    """

    def point(min_return: float) -> Point:
        solution = least_cvar(min_return, level)
        weights = np.array(solution.x)
        cost = 0.0 if trades is None else trades.cost(weights)
        return Point(float(solution.objective), float(means @ weights) - cost, weights)

    safest = point(-np.inf)
    # The highest mean is known to `rtol` on either side, so it may be out of reach.
    highest = highest_mean(least_cvar) if highest is None else highest
    highest -= 2 * rtol * abs(highest)
    return [safest, *map(point, np.linspace(safest.mean_return, highest, points)[1:])]
