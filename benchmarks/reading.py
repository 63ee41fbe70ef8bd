"""The time and memory that reading a large file takes, beside `pandas.read_csv`.

python -m benchmarks.reading [--assets 500] [--years 20] [--forms wide long]
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from vral_jax._app.files import Options, read_returns

FORMS = ("wide", "gaps", "european", "long")


def write(path: Path, form: str, assets: int, years: int) -> None:
    moves = np.random.default_rng(0).normal(0, 0.01, (252 * years, assets))
    days = pd.bdate_range("2004-01-02", periods=len(moves), name="Date")
    names = pd.Index([f"S{i:03}" for i in range(assets)], name="Ticker")
    prices = pd.DataFrame(100 * np.exp(moves.cumsum(axis=0)), days, names).round(4)
    if form == "gaps":
        prices = prices.mask(np.arange(len(moves))[:, None] < np.arange(assets))
    if form == "european":
        prices.to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y")
    else:
        (prices.stack().rename("Close") if form == "long" else prices).to_csv(path)


def read(path: Path, form: str, is_ours: bool) -> tuple[float, int]:
    """CPU seconds, and the bytes by which the process's peak grew."""
    before, began = resource.getrusage(resource.RUSAGE_SELF), time.process_time()
    if is_ours:
        read_returns([str(path)], Options())
    else:
        pd.read_csv(path, **({"sep": ";", "decimal": ","} if form == "european" else {}))
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before.ru_maxrss
    return time.process_time() - began, grown * (1 if sys.platform == "darwin" else 1024)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--assets", type=int, default=500)
    parser.add_argument("--years", type=int, default=20)
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=FORMS)
    options = parser.parse_args()
    print("form         MB  seconds  × pandas  memory, × the file")
    # Each task has a fresh process, whose peak of memory is its own.
    pool = multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1)
    with pool, tempfile.TemporaryDirectory() as folder:
        for form in options.forms:
            path = Path(folder, form)
            pool.apply(write, (path, form, options.assets, options.years))
            ours, theirs = (
                min(pool.apply(read, (path, form, is_ours)) for _ in range(3))
                for is_ours in (True, False)
            )
            size = path.stat().st_size
            print(
                f"{form:9} {size / 1e6:5.0f} {ours[0]:8.2f} {ours[0] / theirs[0]:9.1f} "
                f"{ours[1] / size:7.1f}"
            )


if __name__ == "__main__":
    main()
