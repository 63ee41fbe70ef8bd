"""Join the assets on their dates, and turn their numbers into returns."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .assets import Series, read_assets
from .dates import KNOWN, YEARLESS
from .grid import CELL_BYTES, check_size
from .options import InputError, Options, counted, listed, quoted
from .units import KINDS, check_range, find_kind

# A price that doubles or halves in one step may be a split or a slip.
_JUMP = 2


class Returns(NamedTuple):
    names: list[str]
    values: np.ndarray  # simple returns as fractions: oldest first, a column for each name
    notes: list[str]  # how the input was read
    dates: np.ndarray | None  # on which each return ends, as datetime64, if they are known
    has_years: bool  # or else the years of those dates are made up


# Cells may hold infinities and huge numbers, which get a message of their own.
@np.errstate(invalid="ignore", over="ignore")
def read_returns(paths: Sequence[str], options: Options) -> Returns:
    check_size(sum(os.path.getsize(p) for p in paths if os.path.isfile(p)), "the input")
    assets, notes, joined = [], [], []
    for path in paths:
        try:
            assets += read_assets(path, options, own := [])
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        notes += [f"Read {path}", *(f"  {note}" for note in own)]
    assets = _selected(_named_apart(assets), options.columns, joined)
    given = [replace(s, column=s.column.returns) for s in assets if s.column.returns]
    if len(given) == len(assets):
        assets, kind, reason = given, "returns", f"given in {quoted(given[0].column.label)}"
    else:
        kind, reason = find_kind(assets, options.values)
    joined.append(f"values: {KINDS[kind]} ({reason})")
    values, stamps = _joined(assets, kind, joined)

    used = f"Using {counted(len(values), 'return')} of {counted(len(assets), 'asset')}"
    notes += [used, *(f"  {note}" for note in joined)]
    calendar = assets[0].timeline.kind
    dates = stamps.astype(np.int64).view("M8[s]") if calendar in KNOWN else None
    return Returns([s.name for s in assets], values, notes, dates, calendar != YEARLESS)


def _named_apart(assets: list[Series]) -> list[Series]:
    """Files that head their columns alike are told apart by their own names."""
    names, sizes = Counter(s.name for s in assets), Counter(s.path for s in assets)
    stems, renamed = Counter(Path(path).stem for path in sizes), {}
    for s in assets:
        if names[s.name] > 1 and sizes[s.path] == 1:
            s.name = Path(s.path).stem if stems[Path(s.path).stem] == 1 else s.path
        if (other := renamed.setdefault(s.name, s)) is not s:
            files = listed([other.path, s.path])
            raise InputError(f"{files}: two columns are named {quoted(s.name)}.")
    return assets


def _selected(assets: list[Series], asked: Sequence[str], notes: list[str]) -> list[Series]:
    for name in sorted(set(asked) - {n for s in assets for n in (s.name, s.column.label)}):
        raise InputError(f"--columns: no asset or column of numbers is {quoted(name)}.")
    assets = [series for series in assets if series.name in asked] or assets
    empty = [series.name for series in assets if np.isnan(series.values).all()]
    if len(empty) == len(assets):
        raise InputError(f"every value of {listed(map(quoted, empty))} is missing.")
    notes += [f"ignored (no values): {listed(map(quoted, empty))}"] if empty else []
    return [series for series in assets if series.name not in empty]


def _joined(assets: list[Series], kind: str, notes: list[str]) -> tuple[np.ndarray, ...]:
    """The returns, and when each ends."""
    stamps = _stamps(assets)
    every = np.unique(np.concatenate(list({s.tobytes(): s for s in stamps}.values())))
    check_size(CELL_BYTES * len(every) * len(assets), "the table of all dates and assets")
    values = np.full((len(every), len(assets)), np.nan, order="F")
    for column, series in enumerate(assets):
        check_range(series, kind)
        is_full = len(stamps[column]) == len(every)
        rows = slice(None) if is_full else np.searchsorted(every, stamps[column])
        values[rows, column] = series.values
    complete = _complete_rows(assets, np.isnan(values), notes)
    values, every = values[complete], every[complete]
    if kind != "prices":
        return values / (100 if kind == "percent" else 1), every
    if bridges := int(np.sum(np.diff(complete) > 1)):
        notes.append(f"gaps: bridged by {counted(bridges, 'return')}")
    values = values[1:] / values[:-1]
    row, column = np.unravel_index(np.maximum(values, 1 / values).argmax(), values.shape)
    if not 1 / _JUMP < values[row, column] < _JUMP:
        before, now = np.searchsorted(stamps[column], every[row : row + 2])
        jump = f"{assets[column].cite(now)} follows {assets[column].cell(before)}"
        notes.append(f"check for a split or a slip: {jump}")
    return values - 1, every[1:]


def _stamps(assets: list[Series]) -> list[np.ndarray]:
    """Daily closes belong together, whatever time each source stamps them with."""
    is_daily = all(np.all(np.diff(s.timeline.days[s.rows]) > 0) for s in assets)
    (first, one), *others = {series.path: series.timeline for series in assets}.items()
    for path, other in others:
        files, ask = f"{first} and {path} cannot be joined", "Give the zone with --timezone"
        if one.kind != other.kind or one.kind not in KNOWN:
            raise InputError(f"{files}: one has {one.kind}, and the other {other.kind}.")
        if not is_daily and (zones := one.unknown_zones ^ other.unknown_zones):
            odd = listed(map(quoted, sorted(filter(None, zones))))
            cause = f"the zone {odd} is in doubt" if odd else "only one has a zone"
            raise InputError(f"{files}: {cause}. {ask}, such as Asia/Tokyo.")
        is_early = is_daily and (one.may_be_early or other.may_be_early)
        if is_early and not np.isin(one.instants, other.instants).any():
            cause = "a time in UTC may be the next day's midnight where the market is"
            raise InputError(f"{files}: {cause}. {ask}, such as Asia/Tokyo or UTC.")
    return [(s.timeline.days if is_daily else s.timeline.instants)[s.rows] for s in assets]


def _complete_rows(assets: list[Series], gaps: np.ndarray, notes: list[str]) -> np.ndarray:
    """The dates with a value for every asset. Filling a gap would invent a calm day."""
    complete, empty = np.flatnonzero(~gaps.any(axis=1)), int(gaps.all(axis=1).sum())
    lacking = Counter({s.name: n - empty for s, n in zip(assets, gaps.sum(0), strict=True)})
    blamed = listed(f"{quoted(name)} lacks {n:,}" for name, n in lacking.most_common() if n)
    remain = f"only {len(complete):,} of {len(gaps):,} remain"
    remain += f": {blamed} (see --columns)" if blamed else ""
    if len(complete) < 2:
        raise InputError(f"without the rows that have gaps, {remain}.")
    if empty:
        notes.append(f"dropped: {counted(empty, 'row')} with no values")
    if partial := len(gaps) - empty - len(complete):
        notes.append(f"dropped: {counted(partial, 'row')} with gaps, so {remain}")
    return complete
