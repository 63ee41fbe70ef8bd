"""Join the assets on their dates, and turn their numbers into returns."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime, time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .assets import Series, read_assets
from .options import InputError, Options, counted, listed, quoted
from .text import check_size
from .timeline import Stamp
from .units import find_kind, refuse_quotes

# A price that doubles or halves in one step may be a split or a slip.
_JUMP = 2
_DESCRIBED = {
    "prices": "prices",
    "returns": "simple returns as fractions",
    "percent": "simple returns in percent",
}


class Returns(NamedTuple):
    names: list[str]
    values: np.ndarray  # simple returns as fractions: oldest first, a column for each name
    notes: list[str]  # how the input was read


def read_returns(paths: Sequence[str], options: Options) -> Returns:
    check_size(sum(os.path.getsize(path) for path in paths if os.path.isfile(path)))
    notes: list[str] = []
    assets: list[Series] = []
    for path in paths:
        own: list[str] = []
        try:
            assets += read_assets(path, options, len(paths) > 1, own)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        notes += [f"Read {path}", *(f"  {note}" for note in own)]

    joined: list[str] = []
    assets = _by_day(_selected(_named_apart(assets), options.columns, joined))
    kind, reason = find_kind(assets, options.values)
    joined.append(f"values: {_DESCRIBED[kind]} ({reason})")
    _check_range(assets, kind)
    stamps = _complete_stamps(assets, kind, joined)
    values = np.array([[series.values[stamp] for series in assets] for stamp in stamps])
    if kind == "prices":
        if not options.columns:
            refuse_quotes(assets, values)
        values = _differenced(assets, stamps, values, joined)
    elif kind == "percent":
        values = values / 100
    used = f"Using {counted(len(values), 'return')} of {counted(len(assets), 'asset')}"
    if isinstance(stamps[0], datetime):
        used += f", {_shown(stamps[0])} to {_shown(stamps[-1])}"
    notes += [used, *(f"  {note}" for note in joined)]
    return Returns([series.name for series in assets], values, notes)


def _named_apart(assets: list[Series]) -> list[Series]:
    """Files that head their columns alike are told apart by their own names."""
    names = Counter(series.name for series in assets)
    sizes = Counter(series.path for series in assets)
    stems = Counter(Path(path).stem for path in sizes)
    renamed: dict[str, Series] = {}
    for series in assets:
        name, stem = series.name, Path(series.path).stem
        if names[name] > 1 and sizes[series.path] == 1:
            name = stem if stems[stem] == 1 else series.path
        if name in renamed:
            raise InputError(
                f"{quoted(name)} is in both {renamed[name].path} and {series.path}. "
                "Give each asset once."
            )
        renamed[name] = replace(series, name=name)
    return list(renamed.values())


def _selected(assets: list[Series], asked: Sequence[str], notes: list[str]) -> list[Series]:
    names = [series.name for series in assets]
    known = {*names, *(series.label for series in assets)}
    for name in asked:
        if name not in known:
            raise InputError(f"--columns: no asset or column of numbers is {quoted(name)}.")
    assets = [series for series in assets if series.name in asked] or assets
    if empty := [quoted(series.name) for series in assets if not series.values]:
        if len(empty) == len(assets):
            raise InputError(f"every value of {listed(empty)} is missing.")
        notes.append(f"ignored (no values): {listed(empty)}")
    return [series for series in assets if series.values]


def _by_day(assets: list[Series]) -> list[Series]:
    """Daily closes belong together, whatever time each source stamps them with."""
    days: dict[Stamp, Stamp] = {}
    for series in assets:
        for stamp in series.cells:
            if isinstance(stamp, int):
                return assets
            if stamp not in days:
                days[stamp] = datetime.combine(stamp.date(), time(), UTC)
        if len({days[stamp] for stamp in series.cells}) < len(series.cells):
            return assets
    return [
        replace(
            series,
            values={days[stamp]: value for stamp, value in series.values.items()},
            cells={days[stamp]: cell for stamp, cell in series.cells.items()},
        )
        for series in assets
    ]


def _check_range(assets: list[Series], kind: str) -> None:
    for series in assets:
        stamp = min(series.values, key=series.values.__getitem__)
        least = series.values[stamp]
        if kind == "prices" and least <= 0:
            raise InputError(
                f"{series.cite(stamp)} is not a positive price. Leave the cell empty "
                "if the price is missing; if these are returns, say so with --values."
            )
        if least < (-100 if kind == "percent" else -1):
            raise InputError(
                f"{series.cite(stamp)} loses more than everything, if these are "
                f"{_DESCRIBED[kind]}. Correct it, or see --values."
            )


def _complete_stamps(assets: list[Series], kind: str, notes: list[str]) -> list[Stamp]:
    """The dates with a value for every asset. Filling a gap would invent a calm day."""
    every = sorted({stamp for series in assets for stamp in series.cells})
    counts = Counter(stamp for series in assets for stamp in series.values)
    complete = [i for i, stamp in enumerate(every) if counts[stamp] == len(assets)]
    blamed = listed(
        f"{quoted(series.name)} lacks {len(counts) - len(series.values):,}"
        for series in sorted(assets, key=lambda series: len(series.values))
        if len(series.values) < len(counts)
    )
    if len(complete) < (2 if kind == "prices" else 1):
        raise InputError(
            f"only {len(complete)} of {len(every):,} rows have a value for every asset."
            + (f" {blamed}. Choose assets with --columns." if blamed else "")
        )
    if empty := len(every) - len(counts):
        notes.append(f"dropped: {counted(empty, 'row')} with no values")
    if partial := len(counts) - len(complete):
        only = "only " if partial > len(complete) else ""
        notes.append(
            f"dropped: {counted(partial, 'row')} with gaps, so {only}{len(complete):,} "
            f"of {len(every):,} remain: {blamed} (see --columns)"
        )
    spans = np.diff(complete)
    if kind == "prices" and spans.max() > 1:
        notes.append(
            f"gaps: bridged by {counted(int(np.sum(spans > 1)), 'return')}, the "
            f"longest over {counted(int(spans.max()) - 1, 'dropped row')}"
        )
    return [every[i] for i in complete]


def _differenced(
    assets: list[Series], stamps: list[Stamp], prices: np.ndarray, notes: list[str]
) -> np.ndarray:
    moves = abs(np.diff(np.log(prices), axis=0))
    row, column = np.unravel_index(moves.argmax(), moves.shape)
    if moves[row, column] >= np.log(_JUMP):
        series = assets[column]
        notes.append(
            f"check for a split or a slip: {series.cite(stamps[row + 1])} follows "
            f"{quoted(series.cells[stamps[row]].text)}"
        )
    return prices[1:] / prices[:-1] - 1


def _shown(stamp: Stamp) -> str:
    return str(stamp).removesuffix("+00:00").removesuffix(" 00:00:00")
