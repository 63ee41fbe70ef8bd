"""First and later calls, here and at another commit: `python -m benchmarks.first_call`.

Each runs in a fresh process with no cache, and the two versions take turns. With
`--float32` x64 is off, and the factor problem's rows are float32.
"""

import argparse
import io
import os
import resource
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import vral_jax as vral
from vral_jax._models.portfolio import best_mean

from . import problems, windows
from .timing import timed

_ROOT = Path(__file__).parents[1]
# Later calls go on for this many seconds, and the quickest counts.
_WARM_SECONDS = 5.0


def _solving(reference: Callable[[], problems.Reference]) -> Callable:
    def prepare() -> Callable:
        problem, start, *_ = reference()
        return lambda: vral.solve(problem, start)

    return prepare


def _factor() -> problems.Reference:
    returns = problems.factor_returns(100_000, 200)
    limit = problems.cvar(-returns.mean(axis=1), 0.95)
    problem = best_mean(vral.Dataset(returns.astype(jax.dtypes.result_type(float))), limit)
    return problems.Reference(problem, np.full(200, 1 / 200), np.nan)


def _layer() -> Callable:
    rows, means, limits = windows.inputs()
    gradient = windows.ours(rows)
    return lambda: gradient(means, limits, None)


CASES = {
    "S&P 500": _solving(problems.sp500),
    "spambase": _solving(problems.spambase),
    "factor 100,000": _solving(_factor),
    "Adult": _solving(problems.adult),
    "S&P 100 dominance": _solving(problems.sp100),
    "layer": _layer,
}


def _serve(name: str) -> None:
    """For each line that arrives, print one call's seconds and the process's peak in MB."""
    call = CASES[name]()
    for _ in sys.stdin:
        seconds = timed(call)[0]
        print(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3, flush=True)


def _start(name: str, package: Path, x64: bool) -> subprocess.Popen:
    command = [sys.executable, "-P", "-m", __spec__.name, "--worker", name]
    settings = {
        "PYTHONPATH": os.pathsep.join([str(package), str(_ROOT)]),
        "JAX_ENABLE_X64": str(x64),
        "JAX_ENABLE_COMPILATION_CACHE": "false",
    }
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=os.environ | settings, **pipes)


def _race(name: str, other: Path, x64: bool) -> np.ndarray:
    """The seconds and the peak after each call, here and there."""

    def call(worker: subprocess.Popen) -> np.ndarray:
        print(file=worker.stdin, flush=True)
        return np.array(worker.stdout.readline().split(), float)

    with _start(name, _ROOT, x64) as ours:
        first = call(ours)
        with _start(name, other, x64) as theirs:
            times = [(first, call(theirs))]
            while len(times) < 4 or np.array(times)[1:, :, 0].sum() < _WARM_SECONDS:
                times.append((call(ours), call(theirs)))
    return np.array(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="PROBLEM", help="; ".join(CASES))
    parser.add_argument("--against", default="459f43b", metavar="COMMIT")
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        return _serve(*options.names)
    archive = ["git", "-C", _ROOT, "archive", "--format=zip", options.against, "vral_jax"]
    with tempfile.TemporaryDirectory() as folder:
        zipfile.ZipFile(io.BytesIO(subprocess.check_output(archive))).extractall(folder)
        titles = "first, s", "later, s", "peak, MB"
        print(
            f"{'':20}" + "".join(f"{title + ': here':>16}{'there':>8}" for title in titles)
        )
        for name in options.names or CASES:
            calls = _race(name, Path(folder), not options.float32)
            pairs = calls[0, :, 0], calls[1:, :, 0].min(axis=0), calls[-1, :, 1]
            cells = "".join(f"{here:16.4g}{there:8.4g}" for here, there in pairs)
            print(f"{name:20}{cells}", flush=True)


if __name__ == "__main__":
    main()
