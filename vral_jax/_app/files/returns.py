"""Several files, each read on its own, to one matrix of returns."""

import os
from collections import Counter
from collections.abc import Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np

from .assets import Series, read_assets
from .dates import KNOWN, YEARLESS
from .grid import check_size
from .join import join
from .options import InputError, Notes, Options, counted, listed, quoted
from .sources import read_sheets
from .tables import find_tables
from .units import settle_units


class Returns(NamedTuple):
    names: list[str]
    values: np.ndarray  # simple returns as fractions: oldest first, a column for each name
    notes: Notes  # how the input was read
    dates: np.ndarray | None  # on which each return ends, as datetime64, if they are known
    has_years: bool  # or else the years of those dates are made up


# Cells may hold infinities and huge numbers, which get a message of their own.
@np.errstate(all="ignore")
def read_returns(paths: Sequence[str], *each: Options) -> Returns:
    """With the same options for all files, or with options for each."""
    check_size(sum(os.path.getsize(p) for p in paths if os.path.isfile(p)), "the input")
    assets, notes, joined, options = [], [], [], each[0]
    try:
        for path, own in zip(paths, cycle(each)):
            assets += _read_file(path, own, notes)
        assets = _selected(_named_apart(assets), options, joined)
        settle_units(assets, joined)
        values, ends = join(assets, options, joined)
    except InputError as error:
        # A guess that was made on the way may be the true cause.
        doubts = (f"Note: {note.strip()}." for note in notes + joined if "use --" in note)
        raise InputError(" ".join([str(error), *doubts])) from None
    used = f"Using {counted(len(values), 'return')} of {counted(len(assets), 'asset')}"
    notes += [used, *(f"  {note}" for note in joined)]
    kind, names = assets[0].timeline.kind, [series.name for series in assets]
    return Returns(names, values, notes, ends if kind in KNOWN else None, kind != YEARLESS)


def _read_file(path: str, options: Options, notes: Notes) -> list[Series]:
    assets, own, source = [], [], path
    try:
        tables = find_tables(read_sheets(path, options, own), options, own)
        for table in tables if tables[1:] else [tables[0]._replace(sheet="")]:
            source = f"{path}, sheet {table.sheet!r} (see --table)" if table.sheet else path
            assets += read_assets(table, source, options, own)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    finally:
        notes += [f"Read {path}", *(f"  {note}" for note in own)]
    if 1 < len(tables) < len(assets) and options.table is None:
        sheets = listed(quoted(table.sheet) for table in tables)
        advice = "Choose one with --table N, or join them with --table all"
        raise InputError(f"{path}: the sheets {sheets} each hold a table. {advice}.")
    return assets


def _named_apart(assets: list[Series]) -> list[Series]:
    """Files or sheets that head their columns alike are told apart by their own names."""
    names, sizes = Counter(s.name for s in assets), Counter(s.source for s in assets)
    titles, renamed = Counter({s.source: s.title for s in assets}.values()), {}
    for s in assets:
        if names[s.name] > 1 and sizes[s.source] == 1:
            s.name = s.title if titles[s.title] == 1 else s.source
        if (other := renamed.setdefault(s.name, s)) is not s:
            files = listed([other.source, s.source])
            raise InputError(f"{files}: two columns are named {quoted(s.name)}.")
    return assets


def _selected(assets: list[Series], options: Options, notes: Notes) -> list[Series]:
    known = {name for s in assets for name in (s.name, s.column.label)}
    for name in sorted({*options.columns, *options.exclude, *options.as_is} - known):
        raise InputError(f"no asset or column of numbers is named {quoted(name)}.")
    assets = [series for series in assets if series.name in options.columns] or assets
    assets = [series for series in assets if series.name not in options.exclude]
    empty = [series.name for series in assets if np.isnan(series.values).all()]
    if len(empty) == len(assets):
        raise InputError("no asset in use has a value.")
    notes += [f"ignored (no values): {listed(map(quoted, empty))}"] if empty else []
    return [series for series in assets if series.name not in empty]
