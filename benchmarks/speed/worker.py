"""One method on one problem, in a process of its own so that it starts cold."""

import resource
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import vral_jax as vral

from ..timing import timed
from . import classifiers, models, portfolios, regressions
from .race import ACCURACY, Solved

SIZES = 10_000, 30_000, 100_000, 300_000, 1_000_000
RACES = {
    **{f"factor {rows:,}": partial(portfolios.factor, rows) for rows in SIZES},
    "S&P 500": portfolios.sp500,
    "Wide": portfolios.wide,
    "Adult": classifiers.Adult,
    "spambase": classifiers.Spambase,
    "S&P 100 dominance": portfolios.Dominance,
    "50,000 variables": classifiers.ManyVariables,
    "Lasso": regressions.Lasso,
    "quantile": regressions.Quantile,
    "isotonic": models.Isotonic,
    "transport plan": models.TransportPlan,
    "transport prices": models.TransportPrices,
    "multiclass": models.Multiclass,
    "control": models.Control,
    "power flow": models.PowerFlow,
}
# Warm runs are repeated until they have taken this many seconds, five times at most.
_WARM_SECONDS = 6.0
# A first run of this many seconds is not repeated, and also counts as warm.
_LONG_RUN = 100.0


def _peak_bytes() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _forget_peak() -> None:
    if (path := Path("/proc/self/clear_refs")).exists():
        path.write_text("5")


def _repeated(attempt, first: tuple, least: int) -> dict[str, float]:
    """The median times of warm runs, each of which is its seconds and its answer."""
    runs, last, began = [], first, time.perf_counter()
    while (
        len(runs) < least
        or len(runs) < 5
        and time.perf_counter() - began + last[0] < _WARM_SECONDS
    ):
        runs.append(last := timed(attempt))
    seconds, answers = zip(*runs or [first], strict=True)
    times = {"warm": seconds}
    if isinstance(answers[0], Solved):
        times["solving"] = [answer.seconds for answer in answers]
    return {name: float(np.median(each)) for name, each in times.items()}


def work(pipe, name: str, method: str | None, optimum: float | None) -> None:
    """Send a note before each run, so that the driver can cap it, and then the result."""
    jax.config.update("jax_enable_x64", True)
    race = RACES[name]()
    methods = race.methods()
    _forget_peak()
    before, result = _peak_bytes(), {}
    for attempt in methods[method or "VR-AL"]:
        pipe.send(None)
        try:
            cold, answer = first = timed(attempt)
        except ModuleNotFoundError as error:
            return pipe.send({"note": f"{error.name} is not installed"})
        result = {"cold": cold, "memory": _peak_bytes() - before}
        if isinstance(answer, Solved):
            answer = answer.solution
            result |= {"passes": float(answer.num_passes), "device": _device(answer)}
            answer = ravel_pytree(answer.x)[0]
        if method is None:
            product = partial(np.dot, race.rows, np.ones(race.rows.shape[1]))
            result["product"] = min(timed(product)[0] for _ in range(7))
            result |= {"bytes": race.rows.nbytes, "peers": list(methods)[1:]}
            result["optimum"] = optimum = race.optimum(np.asarray(answer))
        objective, violation = race.score(np.asarray(answer))
        result |= {"error": abs(objective / optimum - 1), "violation": max(violation, 0)}
        if max(result["error"], result["violation"]) <= ACCURACY:
            pipe.send(None)
            is_compiled = method is None and cold < _LONG_RUN
            return pipe.send(result | _repeated(attempt, first, is_compiled))
    pipe.send(result | {"note": "not accurate at any setting"})


def _device(solution: vral.Solution) -> str:
    return next(iter(solution.objective.devices())).device_kind
