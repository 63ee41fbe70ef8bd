"""The questions that the command asks of some returns, under the user's limits."""

import math
from argparse import Namespace
from collections.abc import Callable

import numpy as np

from .._models.frontier import Point, frontier, rounded
from .._models.mandate import Mandate
from .._models.padding import padded
from .._models.portfolio import best_mean, least_cvar
from .._models.trades import Trades
from .._outer.vral import VRAL
from .._solution import Solution
from .._status import Status
from .answer import Record
from .files import InputError
from .terminal import spinner

# Enough for the curve to look smooth.
_FRONTIER_POINTS = 20
# Weights are printed to four places, and settle more slowly than the objective.
_RTOL = 1e-5


class NotSolved(Exception):
    """The message is meant for the user."""


class Market:
    def __init__(self, returns: np.ndarray, args: Namespace, trades: Trades | None):
        assets, cap = returns.shape[1], args.max_weight
        if assets * cap < 1 - math.ulp(1):
            cause = f"--max-weight {cap:g}: the caps total {assets * cap:.10g}, below 1"
            raise InputError(f"{cause}. The least cap that fits is 1/{assets}.")
        self.returns, self.max_cvar, self.level = returns, args.max_cvar, args.level
        self.mandate = Mandate(np.zeros(assets), np.full(assets, cap), trades=trades)
        # With padding, tomorrow's file finds today's program in the cache.
        self._data = padded(returns)

    def best(self) -> Solution:
        if self.max_cvar is None:
            return self._solve(least_cvar, -math.inf, self.level)
        return self._solve(best_mean, self.max_cvar, self.level)

    def limit(self, best: Solution, per_year: float | None) -> Record:
        """What the limit costs. A point is too long a step to go by the multiplier."""
        looser = self._solve(best_mean, self.max_cvar + 0.01, self.level)
        multiplier, gain = float(best.multipliers["cvar"]), None
        binds = multiplier > 0
        if looser.status == Status.solved:
            gain = float(best.objective - looser.objective)
            binds = gain > max(float(best.gap), _RTOL * abs(float(best.objective)))
        if not binds:
            multiplier = gain = 0.0
        yearly = None if gain is None else per_year and gain * per_year
        gains = {"multiplier": multiplier, "gain": gain, "yearly_gain": yearly}
        return {"max_cvar": self.max_cvar, "binds": binds, **gains}

    def failure(self, status: str) -> NotSolved:
        """The library's own advice is about settings that have no flag."""
        if status != "infeasible" or self.max_cvar is None:
            looser = "" if self.max_cvar is None else ", or try a looser --max-cvar"
            return NotSolved(f"not solved ({status}). Check the data{looser}.")
        cause = f"infeasible: no portfolio meets --max-cvar {self.max_cvar:g}."
        safest = self._solve(least_cvar, -math.inf, self.level)
        least = f"The least attainable CVaR is {rounded(float(safest.objective), up=True)}."
        return NotSolved(f"{cause} {least}" if safest.status == Status.solved else cause)

    def frontier(self) -> list[Point]:
        def least(min_return: float, level: float) -> Solution:
            found = self._solve(least_cvar, min_return, level)
            if found.status != Status.solved:
                raise NotSolved("no plot, as a point of the frontier was not solved.")
            return found

        means, trades = self.returns.mean(axis=0), self.mandate.trades
        return frontier(least, means, self.level, _FRONTIER_POINTS, _RTOL, trades=trades)

    def _solve(self, model: Callable, limit: float, level: float) -> Solution:
        with spinner("solving"):
            return self.mandate.solve(model, self._data, limit, level, VRAL(_RTOL))
