"""The table of the runs, and what is wrong with them."""

from collections.abc import Iterator, Sequence

import numpy as np

# By run and then by workload, the worker's records. The first run is the reference.
Runs = dict[str, dict[str, dict]]

_COLUMNS = {
    "first": ("first, s", ".1f"),
    "warm": ("warm, s", ".3f"),
    "products": ("products", ",.0f"),
    "passes": ("passes", ",.0f"),
    "turns": ("turns", ","),
    "difference": ("difference", ".0e"),
}


def table(runs: Runs, names: Sequence[str]) -> Iterator[str]:
    headings = "".join(f"{heading:>12}" for heading, _ in _COLUMNS.values())
    yield f"{'problem':11}{'size':18}{'run':9}{headings}  device"
    for name in names:
        for run, record, differences in _compared(runs, name):
            if record is None:
                continue
            if differences:
                record = record | {"difference": np.max([*differences.values()])}
            cells = "".join(
                f"{format(record[key], style) if key in record else '':>12}"
                for key, (_, style) in _COLUMNS.items()
            )
            yield f"{name:11}{record['size']:18}{run:9}{cells}  {record['device']}"


def faults(runs: Runs, names: Sequence[str]) -> Iterator[str]:
    for name in names:
        for run, record, differences in _compared(runs, name):
            if record is None:
                yield f"{name}, {run}: no result, after an error or for lack of time"
                continue
            if record["failure"]:
                yield f"{name}, {run}: {record['failure']}"
            for figure, found in differences.items():
                if not found <= (most := record["figures"][figure][1]):
                    yield f"{name}, {run}: {figure} off by {found:.1e}, above {most:.0e}"


def _compared(runs: Runs, name: str) -> Iterator[tuple[str, dict | None, dict]]:
    """Each run's record, and its errors relative to the reference's largest entries."""
    reference = next(iter(runs.values())).get(name)
    for run, records in runs.items():
        record, differences = records.get(name), {}
        if record and reference and record is not reference:
            for figure, (expected, _) in reference["figures"].items():
                error = np.subtract(record["figures"][figure][0], expected)
                differences[figure] = np.max(np.abs(error)) / np.max(np.abs(expected))
        yield run, record, differences
