"""Solve four problems on the default device and on the CPU, and compare the answers.

Each run has a process of its own, which sees one kind of device and no cache of programs.
The exit status is 1 if an answer is missing, is not solved, or disagrees.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax

from .report import faults, table
from .workloads import WORKLOADS

_ROOT = Path(__file__).parents[2]
_DEFAULTS = {"JAX_ENABLE_X64": "false", "JAX_ENABLE_COMPILATION_CACHE": "false"}


def _work(arguments: list[str], deadline: float, **variables: str) -> dict[str, dict]:
    """The records that a worker finished by the deadline."""
    command = [sys.executable, "-m", "benchmarks.accelerator.worker", *arguments]
    with tempfile.TemporaryFile("w+") as output:
        try:
            subprocess.run(
                command,
                cwd=_ROOT,
                env=os.environ | _DEFAULTS | variables,
                stdout=output,
                timeout=deadline - time.monotonic(),
            )
        except subprocess.TimeoutExpired:
            print("out of time", file=sys.stderr)
        output.seek(0)
        records = [json.loads(line) for line in output if line.endswith("}\n")]
    return {record["name"]: record for record in records}


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.accelerator", None, __doc__)
    parser.add_argument("names", nargs="*", metavar="PROBLEM", help="; ".join(WORKLOADS))
    parser.add_argument("--small", action="store_true", help="tiny sizes, as a check")
    parser.add_argument("--seconds", type=float, default=460, help="when to stop (460)")
    options = parser.parse_args()
    if unknown := set(options.names) - set(WORKLOADS):
        parser.error(f"no problem is called {', '.join(sorted(unknown))}")
    names, deadline = options.names or list(WORKLOADS), time.monotonic() + options.seconds
    arguments = names + ["--small"] * options.small

    runs = {"default": _work(["timed", *arguments], deadline)}
    if {record["platform"] for record in runs["default"].values()} != {"cpu"}:
        runs = {"CPU": _work(["timed", *arguments], deadline, JAX_PLATFORMS="cpu")} | runs
    # With a second device, a CPU solves a batch's members together, as an accelerator does.
    runs["counted"] = _work(["counted", *arguments], deadline, JAX_NUM_CPU_DEVICES="2")

    found = list(faults(runs, names))
    print(f"JAX {jax.__version__}, x64 off", *table(runs, names), sep="\n")
    print(*found or ["All are solved, and the answers agree."], sep="\n")
    return int(bool(found))


if __name__ == "__main__":
    sys.exit(main())
