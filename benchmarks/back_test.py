"""A monthly back-test with costs, views and a gross limit, beside CVXPY with HiGHS.

Run `python -m benchmarks.back_test`. Each month trades from the last one's drifted weights.
"""

import argparse
import time
from collections.abc import Iterator
from contextlib import contextmanager

import cvxpy as cp
import jax
import numpy as np

from benchmarks.problems import sp500_returns
from vral_jax.estimators import CVaRPortfolio

_MONTH = 21
# HiGHS's tolerances are absolute, and daily means are small.
_SCALE = 1e3


def reference(model, returns, expected):
    """CVXPY's weights and optimum for a model with one level, and whether it fell back."""
    weights, threshold = cp.Variable(returns.shape[1]), cp.Variable()
    trades = cp.abs(weights - model.previous_weights)
    cost = cp.sum(cp.multiply(model.costs, trades))
    tail = cp.mean(cp.pos(-returns @ weights - threshold)) / (1 - model.level)
    mean, cvar = expected @ weights - cost, threshold + tail + cost
    rules = [cp.sum(weights) == 1, cp.norm1(weights) <= model.max_gross]
    rules += [weights >= model.min_weight, weights <= model.max_weight]
    best = cp.Problem(
        cp.Maximize(_SCALE * mean), [*rules, _SCALE * cvar <= _SCALE * model.max_cvar]
    )
    best.solve("HIGHS")
    if fell_back := best.status == cp.INFEASIBLE:
        cp.Problem(cp.Minimize(_SCALE * cvar), rules).solve("HIGHS")
    return weights.value, float(cvar.value if fell_back else mean.value), fell_back


@contextmanager
def compilations() -> Iterator[list[str]]:
    """The programs that XLA builds meanwhile."""
    built = []

    def listen(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            built.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield built
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def back_test(model, returns, window, months) -> Iterator[dict]:
    """How each month's fit differs from CVXPY's. Views are halfway to the grand mean."""
    held = np.zeros(returns.shape[1])
    for today in len(returns) - _MONTH * np.arange(months, 0, -1):
        past = returns[today - window : today]
        views = (past.mean(axis=0) + past.mean()) / 2
        start = time.perf_counter()
        with compilations() as built:
            model.set_params(previous_weights=held).fit(past, expected_returns=views)
        middle = time.perf_counter()
        weights, optimum, fell_back = reference(model, past, views)
        is_untraded = abs(weights - held) < 1e-12
        yield {
            "objective": abs(
                (model.cvar_ if fell_back else model.mean_return_) / optimum - 1
            ),
            "weights": abs(model.weights_ - weights).max(),
            "fell back": model.fell_back_,
            "CVXPY fell back": fell_back,
            "untraded": is_untraded.sum(),
            "kept exactly": (model.weights_ == held)[is_untraded].sum(),
            "compiled": len(built),
            "seconds": middle - start,
            "CVXPY seconds": time.perf_counter() - middle,
        }
        held = model.weights_ * np.prod(1 + returns[today : today + _MONTH], axis=0)
        held /= held.sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--months", type=int, default=84)
    parser.add_argument("--window", type=int, default=504, help="in days")
    parser.add_argument("--costs", type=float, default=1e-4)
    parser.add_argument("--max-cvar", type=float, default=0.02)
    options = parser.parse_args()
    model = CVaRPortfolio(
        options.max_cvar,
        min_weight=-0.1,
        max_weight=0.3,
        max_gross=1.6,
        costs=options.costs,
        on_infeasible="least_cvar",
    )
    months = list(back_test(model, sp500_returns(), options.window, options.months))
    found = {name: np.array([month[name] for month in months]) for name in months[0]}
    for name in ("objective", "weights"):
        print(f"largest difference in the {name}: {found[name].max():.1e}")
    for name in ("fell back", "CVXPY fell back", "untraded", "kept exactly"):
        print(f"{name}: {found[name].sum()}")
    print(f"compiled: {found['compiled'][0]} at first, {found['compiled'][1:].sum()} later")
    for name in ("seconds", "CVXPY seconds"):
        print(f"{name}: {found[name][0]:.1f} at first, median {np.median(found[name]):.3f}")


if __name__ == "__main__":
    main()
