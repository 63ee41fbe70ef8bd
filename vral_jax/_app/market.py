"""The questions that the command asks of some returns, under the user's limits."""

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from .._models.frontier import Point, frontier, lowest_cvar, rounded
from .._models.padding import padded
from .._models.portfolio import best_mean, least_cvar
from .._outer.vral import VRAL
from .._problem.problem import Problem
from .._solution import Solution
from .._solve import solve
from .._status import Status, status_name
from .answer import POINT, Limit, Stretch
from .files import InputError
from .progress import spinner

# Enough for the curve to look smooth.
_FRONTIER_POINTS = 20
# Weights are printed to four places, and settle more slowly than the objective.
_RTOL = 1e-5


class Limits(NamedTuple):
    max_cvar: float | None
    level: float
    max_weight: float


class NotSolved(Exception):
    pass


class Market:
    def __init__(self, stretch: Stretch, limits: Limits):
        assets = stretch.returns.shape[1]
        total = assets * limits.max_weight
        if total < 1 and not math.isclose(total, 1, rel_tol=sys.float_info.epsilon):
            raise InputError(
                f"--max-weight {limits.max_weight:g}: the caps total {total:.10g}, but the "
                f"weights must total 1. The least cap that fits is 1/{assets}."
            )
        self.stretch, self.limits = stretch, limits
        # With padding, tomorrow's file finds today's program in the cache.
        self._data, self._start = padded(stretch.returns), np.full(assets, 1 / assets)

    def best(self) -> Solution:
        max_cvar, level, _ = self.limits
        if max_cvar is None:
            return self._solve(least_cvar, -math.inf, level, "portfolio")
        return self._solve(best_mean, max_cvar, level, "portfolio")

    def limit(self, best: Solution) -> Limit | None:
        """What the limit costs. A point is too long a step to go by the multiplier."""
        max_cvar, level, _ = self.limits
        if max_cvar is None:
            return None
        looser = self._solve(best_mean, max_cvar + POINT, level, "limit")
        multiplier, gain = float(best.multipliers["cvar"]), None
        binds = multiplier > 0
        if looser.status == Status.solved:
            gain = float(best.objective - looser.objective)
            binds = gain > max(float(best.gap), _RTOL * abs(float(best.objective)))
        if not binds:
            multiplier = gain = 0.0
        per_year = self.stretch.per_year
        yearly = None if gain is None or per_year is None else gain * per_year
        return Limit(max_cvar, binds, multiplier, gain, yearly)

    def failure(self, status: str) -> str:
        """The library's own advice is about settings that have no flag."""
        if self.limits.max_cvar is None:
            return f"not solved ({status}). Check the data."
        if status != "infeasible":
            return f"not solved ({status}). Check the data, or try a looser --max-cvar."
        cause = f"infeasible: no portfolio meets --max-cvar {self.limits.max_cvar:g}."
        try:
            lowest = rounded(lowest_cvar(self._least_cvar, self.limits.level), up=True)
        except NotSolved:
            return f"{cause} Raise it."
        return f"{cause} The least attainable CVaR is {lowest}."

    def frontier(self) -> list[Point]:
        means = self.stretch.returns.mean(axis=0)
        return frontier(self._least_cvar, means, self.limits.level, _FRONTIER_POINTS, _RTOL)

    def _least_cvar(self, min_return: float, level: float) -> Solution:
        solution = self._solve(least_cvar, min_return, level, "frontier")
        if solution.status != Status.solved:
            raise NotSolved(status_name(solution.status))
        return solution

    def _solve(
        self, model: Callable[..., Problem], limit: float, level: float, task: str
    ) -> Solution:
        problem = model(self._data, limit, level, self.limits.max_weight)
        with spinner(task):
            solution = solve(problem, self._start, VRAL(_RTOL), throw=False)
        # On the device, each comparison of a status would be a program to compile.
        return jax.device_get(solution)
