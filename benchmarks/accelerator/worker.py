"""Time or count the workloads on this process's default device, a line of JSON for each."""

import argparse
import json
import sys
import traceback

import jax
import jax.numpy as jnp
import numpy as np

import vral_jax as vral

from ..loops import count_turns
from ..timing import timed, warm
from .workloads import WORKLOADS, Workload

# Warm calls go on for this long, and the quickest counts.
_WARM_SECONDS = 0.5


def _timed(workload: Workload) -> tuple[dict, tuple]:
    first, result = timed(workload.run)
    times = []
    while sum(times) < _WARM_SECONDS:
        times.append(timed(workload.run)[0])
    record = {"first": first, "warm": min(times)}
    if workload.rows is not None:
        vector = jnp.ones(workload.rows.shape[-1])
        product, _ = warm(jax.jit(jnp.matmul), workload.rows, vector)
        record["products"] = min(times) / product
    return record, result


def _counted(workload: Workload) -> tuple[dict, tuple]:
    turns, result = count_turns(workload.run)
    return {"turns": turns}, result


MODES = {"timed": _timed, "counted": _counted}


def measure(workload: Workload, mode: str) -> dict:
    record, (solution, gradient) = MODES[mode](workload)
    figures = workload.figures(np.asarray(solution.x, float), gradient)
    [device] = solution.x.devices()
    is_solved = np.ravel(solution.status == vral.Status.solved)
    return record | {
        "size": workload.size,
        "platform": device.platform,
        "device": device.device_kind,
        "passes": float(np.mean(solution.num_passes)),
        "failure": "" if is_solved.all() else _failure(solution, is_solved),
        "figures": {k: (np.ravel(v).tolist(), limit) for k, (v, limit) in figures.items()},
    }


def _failure(solution: vral.Solution, is_solved: np.ndarray) -> str:
    first = solution.message.splitlines()[np.argmin(is_solved)]
    return f"{np.sum(~is_solved)} of {is_solved.size} not solved, such as {first}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mode", choices=MODES)
    parser.add_argument("names", nargs="+", choices=WORKLOADS)
    parser.add_argument("--small", action="store_true")
    options = parser.parse_args()
    for name in options.names:
        print(f"{options.mode} on {jax.default_backend()}: {name}", file=sys.stderr)
        try:
            record = measure(WORKLOADS[name](options.small), options.mode)
        except Exception:
            # The other workloads still have something to tell about this device.
            traceback.print_exc()
        else:
            print(json.dumps(record | {"name": name}), flush=True)


if __name__ == "__main__":
    main()
