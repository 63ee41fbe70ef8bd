"""A second run of `vral portfolio`, against a process that only starts JAX.

python -m benchmarks.second_run [FILE] [--repeats 5]
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time

from .problems import DATA

BARE = "import jax.numpy as jnp; (jnp.ones(3) + jnp.ones(3)).block_until_ready()"
COMMAND = "import sys; from vral_jax._app.main import main; sys.exit(main())"


def seconds(arguments: list[str], variables: dict[str, str]) -> float:
    began = time.perf_counter()
    command = [sys.executable, "-c", *arguments]
    subprocess.run(command, env=variables, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", default=str(DATA / "sp500_prices.csv"))
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    portfolio = [COMMAND, "portfolio", options.file, "--max-cvar", "0.025"]
    plain = {k: v for k, v in os.environ.items() if "COMPILATION_CACHE" not in k}
    with tempfile.TemporaryDirectory() as folder:
        cached = plain | {"JAX_COMPILATION_CACHE_DIR": folder}
        first = seconds(portfolio, cached)
        # In turns, so that a change in the machine's load falls on both.
        pairs = [
            (seconds([BARE], plain), seconds(portfolio, cached))
            for _ in range(options.repeats)
        ]
    bare, later = map(statistics.median, zip(*pairs, strict=True))
    print(f"first run  {first:6.2f} s")
    print(f"later run  {later:6.2f} s")
    print(f"JAX alone  {bare:6.2f} s")
    print(f"ratio      {later / bare:6.2f}")


if __name__ == "__main__":
    main()
