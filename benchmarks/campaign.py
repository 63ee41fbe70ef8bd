"""Seeded problems against Clarabel and HiGHS: `python -m benchmarks.campaign`."""

import argparse
import warnings
import zlib
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import cvxpy as cp
import jax
import numpy as np

import vral_jax as vral

from . import judge
from .families import FAMILIES, Case
from .judge import status_name

_RTOL = {np.float64: 1e-5, np.float32: 1e-4}
# The independent optimum is taken to be right to this relative error.
_TWIN_ERROR = 1e-7
_TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
_ATTEMPTS = (
    (cp.CLARABEL, _TIGHT),
    (cp.HIGHS, {"time_limit": 60}),
    (cp.CLARABEL, {}),
    # Shorter steps get through exponential cones on which the default ones stall.
    (cp.CLARABEL, {"max_step_fraction": 0.8}),
)
_VERDICTS = {cp.OPTIMAL: "solved", cp.INFEASIBLE: "infeasible", cp.UNBOUNDED: "unbounded"}
COLUMNS = ("solvable", "solved", "proven", "unsolvable", "named", "wrong")


class Truth(NamedTuple):
    status: str | None  # None if the independent solvers could not tell
    optimum: float


class Outcome(NamedTuple):
    truth: Truth
    status: str
    is_proven: bool
    fault: str | None  # what is wrong with our claim, if anything
    x: np.ndarray


def case_of(family: str, seed: int, index: int) -> Case:
    rng = np.random.default_rng([zlib.crc32(family.encode()), seed, index])
    return FAMILIES[family](rng)


def solve_twin(twin: cp.Problem) -> Truth:
    """The first clear verdict of an independent solver. Its point is left in `twin`."""
    for solver, options in _ATTEMPTS:
        # CVXPY evaluates atoms at an earlier point, and raises if that gives NaN.
        for variable in twin.variables():
            variable.value = None
        try:
            with warnings.catch_warnings(action="ignore"):
                value = twin.solve(solver, warm_start=False, **options)
        except cp.SolverError:
            continue
        if twin.status in _VERDICTS:
            return Truth(_VERDICTS[twin.status], value)
    return Truth(None, np.nan)


def truth_of(case: Case) -> Truth:
    status, optimum = solve_twin(case.twin)
    return Truth(status, case.unit * optimum)


def _fault(case: Case, truth: Truth, solution: vral.Solution, rtol: float) -> str | None:
    status, problem, x = status_name(solution.status), case.problem, solution.x
    if truth.status is None:
        return None
    if status in _VERDICTS.values() and status != truth.status:
        return f"called {status}, but is {truth.status}"
    slack = _TWIN_ERROR * abs(truth.optimum)
    if solution.gap_is_proven and solution.lower_bound > truth.optimum + slack:
        return f"proven bound {solution.lower_bound} is above {truth.optimum}"
    if status != "solved":
        return None
    objective = judge.measured(problem, problem.objective, x, case.args)
    if not abs(objective - truth.optimum) <= rtol * abs(truth.optimum) + slack:
        return f"objective {objective} is not {truth.optimum}"
    if not (excess := judge.violation(problem, x, case.args, case.zero)) <= rtol:
        return f"a limit is passed by {excess:.1e} of itself"
    if not (distance := judge.distance_from_domain(problem, x)) <= rtol / 100:
        return f"x is outside the domain by {distance:.1e}"
    return None


def outcome_of(case: Case, truth: Truth, dtype=np.float64, **options) -> Outcome:
    solver, start = vral.VRAL(_RTOL[dtype], **options), case.start.astype(dtype)
    solution = vral.solve(case.problem, start, solver, args=case.args, throw=False)
    fault = _fault(case, truth, solution, _RTOL[dtype])
    return Outcome(
        truth, status_name(solution.status), bool(solution.gap_is_proven), fault, solution.x
    )


def tally(outcome: Outcome) -> Counter:
    truth, is_right = outcome.truth.status, outcome.fault is None
    solvable, agrees = truth == "solved", is_right and outcome.status == truth
    unsolvable = truth in ("infeasible", "unbounded")
    counts = (
        solvable,
        solvable and agrees,
        solvable and agrees and outcome.is_proven,
        unsolvable,
        unsolvable and agrees,
        not is_right,
    )
    return Counter(dict(zip(COLUMNS, map(int, counts), strict=True)))


def print_row(name: str, cells: Iterable) -> None:
    print(f"{name:22}" + "".join(f"{cell:>11}" for cell in cells), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="FAMILY", help=", ".join(FAMILIES))
    parser.add_argument("--each", type=int, default=80, help="problems in a family")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    dtype, total = np.float32 if options.float32 else np.float64, Counter()
    print_row("", COLUMNS)
    for family in options.names or FAMILIES:
        counts = Counter()
        for index in range(options.each):
            case = case_of(family, options.seed, index)
            outcome = outcome_of(case, truth_of(case), dtype)
            if outcome.fault or outcome.status != outcome.truth.status:
                print(f"  {family} {index}: {outcome[:-1]}")
            counts.update(tally(outcome))
        print_row(family, (counts[column] for column in COLUMNS))
        total.update(counts)
    print_row("all", (total[column] for column in COLUMNS))
    raise SystemExit(total["wrong"] > 0)


if __name__ == "__main__":
    main()
