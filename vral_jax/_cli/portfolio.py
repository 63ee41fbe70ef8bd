"""`vral portfolio`: the best mean return under a CVaR limit, from files of prices."""

import json
import math
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from .._extras import require_extra
from .._files import InputError, Options, Returns, read_returns
from .._models.frontier import Point, frontier, lowest_cvar, rounded
from .._models.padding import padded
from .._models.portfolio import best_mean, least_cvar
from .._outer.vral import VRAL
from .._problem.problem import Problem
from .._solution import Solution
from .._solve import solve
from .._status import Status, status_name
from .outputs import check_destination, save, weights_csv
from .progress import spinner
from .terminal import NOT_SOLVED, SOLVED, aligned, write

PLOT_KINDS = ("png", "svg", "pdf")
# Enough for the curve to look smooth.
_FRONTIER_POINTS = 20
# Weights are printed to four places, and settle more slowly than the objective.
_RTOL = 1e-5


class Limits(NamedTuple):
    max_cvar: float
    level: float
    max_weight: float


class Outputs(NamedTuple):
    json: bool
    output: str | None
    plot: str | None


class Answer(NamedTuple):
    """What `--json` prints. Unless it is solved there are no figures."""

    status: str
    weights: dict[str, float] | None
    mean_return: float | None
    cvar: float | None
    rows: int


class _NotSolved(Exception):
    pass


def run_portfolio(
    paths: Sequence[str], options: Options, limits: Limits, outputs: Outputs
) -> int:
    _check_outputs(outputs, paths)
    returns = read_returns(paths, options)
    write(sys.stderr if outputs.json else sys.stdout, returns.notes)
    market = _Market(returns, limits)
    answer = market.answer()
    # The answer is printed first, so that a file that cannot be written loses nothing.
    if outputs.json:
        write(sys.stdout, [json.dumps(answer._asdict(), allow_nan=False)])
    elif answer.weights:
        write(sys.stdout, _report(answer, answer.weights, limits))
    if answer.weights is None:
        write(sys.stderr, [f"vral: {market.failure(answer.status)}"])
        return NOT_SOLVED
    if outputs.output is not None:
        save("--output", outputs.output, weights_csv(answer.weights))
    if outputs.plot is not None:
        try:
            _plot(outputs.plot, market, answer)
        except _NotSolved as status:
            write(
                sys.stderr, [f"vral: no plot, as the frontier was not solved ({status})."]
            )
            return NOT_SOLVED
    return SOLVED


def _check_outputs(outputs: Outputs, paths: Sequence[str]) -> None:
    if outputs.output is not None:
        check_destination("--output", outputs.output, paths)
        paths = [*paths, outputs.output]
    if outputs.plot is not None:
        check_destination("--plot", outputs.plot, paths)
        if _kind(outputs.plot) not in PLOT_KINDS:
            endings = ", ".join(f".{kind}" for kind in PLOT_KINDS)
            raise InputError(f"--plot {outputs.plot}: it must end in one of {endings}.")
        try:
            require_extra("matplotlib", "plot", "--plot")
        except ModuleNotFoundError as error:
            raise InputError(str(error)) from None


def _kind(path: str) -> str:
    return Path(path).suffix[1:].lower()


class _Market:
    """The returns and the limits, and the questions that the command asks of them."""

    def __init__(self, returns: Returns, limits: Limits):
        assets = len(returns.names)
        total = assets * limits.max_weight
        if total < 1 and not math.isclose(total, 1, rel_tol=sys.float_info.epsilon):
            raise InputError(
                f"--max-weight {limits.max_weight:g}: the caps total {total:.10g}, but the "
                f"weights must total 1. The least cap that fits is 1/{assets}."
            )
        self.returns, self.limits = returns, limits
        # With padding, tomorrow's file finds today's program in the cache.
        self._data, self._start = padded(returns.values), np.full(assets, 1 / assets)

    def answer(self) -> Answer:
        max_cvar, level, _ = self.limits
        solution = self._solve(best_mean, max_cvar, level, "portfolio")
        status, rows = status_name(solution.status), len(self.returns.values)
        if status != "solved":
            return Answer(status, None, None, None, rows)
        weights = dict(zip(self.returns.names, solution.x.tolist(), strict=True))
        cvar = float(solution.constraints["cvar"]) + max_cvar
        return Answer(status, weights, -float(solution.objective), cvar, rows)

    def failure(self, status: str) -> str:
        """The library's own advice is about settings that have no flag."""
        if status != "infeasible":
            return f"not solved ({status}). Check the data, or try a looser --max-cvar."
        cause = f"infeasible: no portfolio meets --max-cvar {self.limits.max_cvar:g}."
        try:
            lowest = rounded(lowest_cvar(self._least_cvar, self.limits.level), up=True)
        except _NotSolved:
            return f"{cause} Raise it."
        return f"{cause} The least attainable CVaR is {lowest}."

    def frontier(self) -> list[Point]:
        means = self.returns.values.mean(axis=0)
        return frontier(self._least_cvar, means, self.limits.level, _FRONTIER_POINTS, _RTOL)

    def _least_cvar(self, min_return: float, level: float) -> Solution:
        solution = self._solve(least_cvar, min_return, level, "frontier")
        if solution.status != Status.solved:
            raise _NotSolved(status_name(solution.status))
        return solution

    def _solve(
        self, model: Callable[..., Problem], limit: float, level: float, task: str
    ) -> Solution:
        problem = model(self._data, limit, level, self.limits.max_weight)
        with spinner(task):
            solution = solve(problem, self._start, VRAL(_RTOL), throw=False)
        # On the device, each comparison of a status would be a program to compile.
        return jax.device_get(solution)


def _report(answer: Answer, weights: dict[str, float], limits: Limits) -> list[str]:
    rows = [(name, f"{weight:.4f}") for name, weight in weights.items()]
    return [
        "",
        *aligned([("asset", "weight"), *rows]),
        "",
        f"mean return  {answer.mean_return:.5g}",
        f"CVaR         {answer.cvar:.5g} at level {limits.level:g} "
        f"(limit {limits.max_cvar:g})",
        "Both are fractions per period of the data, measured on that data.",
    ]


def _plot(path: str, market: _Market, answer: Answer) -> None:
    from .picture import Scene, render

    assert answer.weights is not None and answer.cvar is not None
    losses = -market.returns.values @ list(answer.weights.values())
    scene = Scene(
        answer.weights, losses, market.limits.level, answer.cvar, market.frontier()
    )
    content, notes = render(scene, _kind(path))
    save("--plot", path, content)
    write(sys.stderr, notes)
