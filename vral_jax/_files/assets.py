"""From one file to a series of numbers for each of its assets."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from .columns import Column, find_layout
from .numbers import Cell, find_decimal_mark, parse_number
from .options import InputError, Options, counted, listed, quoted
from .tables import Table, find_table
from .text import read_rows
from .timeline import Stamp, find_timeline
from .words import PRICES


@dataclass
class Series:
    """One asset's numbers as written, with enough of their origin to name it."""

    name: str
    path: str
    label: str
    headings: str  # all that stands above it
    is_price: bool  # by its heading
    is_ordered: bool
    values: dict[Stamp, float] = field(default_factory=dict)
    cells: dict[Stamp, Cell] = field(default_factory=dict)  # gaps too

    def cite(self, stamp: Stamp) -> str:
        line, text = self.cells[stamp]
        return f"{self.path}: line {line}: {quoted(text)} for {quoted(self.name)}"


def read_assets(
    path: str, options: Options, is_joined: bool, notes: list[str]
) -> list[Series]:
    rows, separator = read_rows(path, options.encoding, notes)
    table = find_table(rows, options.table, notes)
    timeline = find_timeline(table, options, is_joined, notes)
    if is_joined and isinstance(timeline.stamps[0], int):
        raise InputError("it has no dates, so it cannot be joined to the other files.")
    layout = find_layout(table, timeline, options, notes)
    cells = (cell for column in layout.columns for cell in table.cells(column.position))
    mark = options.decimal or find_decimal_mark(cells, separator)
    notes.append(f"numbers: decimal {mark}")

    assets: dict[str, Series] = {}
    repeats = set()
    for column in layout.columns:
        names = _names(table, column, layout.tickers, Path(path).stem)
        if layout.tickers is not None:
            names = _spelled_alike(names, timeline.stamps, notes)
        headings = " ".join(row.cell(column.position) for row in table.headings)
        for name in dict.fromkeys(names):
            if name in assets:
                raise InputError(
                    f"line {table.header.line}: two columns are named {quoted(name)}. "
                    "Rename or delete one."
                )
            is_price = column.field in PRICES
            assets[name] = Series(
                name, path, column.label, headings, is_price, timeline.is_ordered
            )
        for name, stamp, cell in zip(
            names, timeline.stamps, table.cells(column.position), strict=True
        ):
            if stamp in assets[name].cells:
                repeats.add(cell.line)
            _add(assets[name], stamp, cell, parse_number(cell, mark, column.label))
    if repeats:
        notes.append(
            f"merged: {counted(len(repeats), 'row')} repeating an earlier date, "
            f"first on line {min(repeats)}"
        )
    return list(assets.values())


def _names(table: Table, column: Column, tickers: int | None, stem: str) -> list[str]:
    """The asset that each of the column's cells belongs to."""
    if tickers is None:
        return [column.asset or stem] * len(table.rows)
    for row in table.rows:
        if not row.cell(tickers):
            raise InputError(f"line {row.line}: {quoted(table.label(tickers))} is empty.")
    return [row.cell(tickers) for row in table.rows]


def _spelled_alike(
    names: list[str], stamps: Sequence[Stamp], notes: list[str]
) -> list[str]:
    """Tickers that differ only in case or width are one, unless they share a date."""
    counts = Counter(names)
    keys = {name: unicodedata.normalize("NFKC", name).casefold() for name in counts}
    if len(set(keys.values())) == len(keys):
        return names
    dated = Counter((keys[name], at) for name, at in set(zip(names, stamps, strict=True)))
    distinct = {key for (key, _), spellings in dated.items() if spellings > 1}
    usual = {keys[name]: name for name, _ in reversed(counts.most_common())}
    renamed = {
        name: usual[key]
        for name, key in keys.items()
        if key not in distinct and name != usual[key]
    }
    if renamed:
        pairs = (f"{quoted(name)} as {quoted(new)}" for name, new in renamed.items())
        notes.append(f"tickers: read {listed(pairs)}")
    return [renamed.get(name, name) for name in names]


def _add(series: Series, stamp: Stamp, cell: Cell, value: float | None) -> None:
    if value is None:
        series.cells.setdefault(stamp, cell)
    elif series.values.setdefault(stamp, value) == value:
        series.cells[stamp] = cell
    else:
        earlier = series.cells[stamp]
        raise InputError(
            f"lines {earlier.line} and {cell.line} have the same date but different "
            f"values, {quoted(earlier.text)} and {quoted(cell.text)}, for "
            f"{quoted(series.name)}. Delete one or, if they are different assets, add "
            "a column of tickers."
        )
