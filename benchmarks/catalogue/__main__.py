"""Solve each atom as an objective and as a constraint: `python -m benchmarks.catalogue`."""

import argparse

import jax

from .. import judge
from .table import ENTRIES
from .trial import ROLES, Trial


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the beginnings of atoms; by default, all")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name, entry in ENTRIES.items():
        if not name.startswith(tuple(options.names or [""])):
            continue
        trial = Trial.of(entry, options.seed)
        cells = [f"{name:32}", "kink  " if trial.is_on_kink() else "smooth"]
        for role in ROLES:
            solution, optimum = trial.outcome(role)
            status, error = judge.status_name(solution.status), solution.objective / optimum
            cells.append(f"{role} {status:13} off by {abs(error - 1):.0e}")
        print(*cells, sep="  ", flush=True)
        jax.clear_caches()


if __name__ == "__main__":
    main()
