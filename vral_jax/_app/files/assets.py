"""From one file to a series of numbers for each of its assets."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

from .columns import Column, Numbers, Owners, choose_columns
from .grid import Grid, Texts
from .numbers import MARKS, is_decimal, is_number, parse_numbers, sure_mark
from .options import InputError, Notes, Options, listed, quoted
from .tables import Table
from .timeline import Timeline, counts_time, find_timeline
from .words import bare, names


@dataclass
class Series:
    """One asset's numbers as written, oldest first, with enough to name their origin."""

    name: str
    source: str  # the file, and the sheet if several are read
    title: str  # the name of that sheet, or else of the file
    table: Table
    timeline: Timeline
    column: Column
    rows: np.ndarray  # of the table, gaps too
    kind: str  # one of `units.KINDS`, or empty until that is settled

    @property
    def values(self) -> np.ndarray:
        return self.column.values[self.rows]

    def returns(self, rows: np.ndarray) -> np.ndarray:
        """From each of these of its rows to the next, as fractions."""
        if self.kind == "prices":
            return self.values[rows[1:]] / self.values[rows[:-1]] - 1
        moves = self.values[: rows[-1] + 1] / (100 if self.kind == "percent" else 1)
        compounded = np.multiply.reduceat(1 + moves, rows[:-1] + 1) - 1
        return np.where(np.diff(rows) == 1, moves[rows[1:]], compounded)

    def cell(self, index: int | np.integer) -> str:
        row = self.table.body.row(self.rows[index])
        return f"line {row.line}: {quoted(row.cell(self.column.position))}"

    def cite(self, index: int | np.integer) -> str:
        return f"{self.source}: {self.cell(index)} for {quoted(self.name)}"


def read_assets(table: Table, source: str, options: Options, notes: Notes) -> list[Series]:
    timeline = find_timeline(table, options, notes)
    free = {i: cells for i, cells in table.samples.items() if i not in timeline.columns}
    owners = {"": np.argsort(timeline.instants, kind="stable")}
    if (ticker := _find_tickers(table, timeline)) is not None:
        notes.append(f"layout: long, with assets in {quoted(table.label(ticker))}")
        owners = _rows_by_ticker(table.body.texts(ticker), timeline.instants, notes)
        del free[ticker]
    numeric = [i for i in free if np.mean(list(map(is_number, free[i]))) >= 0.5]
    numbers = _read_numbers(table, numeric, options.decimal or "", notes)
    numbers = {i: v for i, v in numbers.items() if not counts_time(table, i, v, timeline)}
    if not numbers:
        raise InputError(f"no column holds numbers from line {table.body.lines[0]} on.")
    columns = choose_columns(table, numbers, owners, options)
    labels = listed(quoted(column.label) for column in columns)
    if ticker is not None and len(columns) > 1:
        raise InputError(f"each row has several numbers: {labels}. Pick with --columns.")
    notes.append(f"columns: {labels}")
    used = {c.position: c for chosen in columns for c in (chosen, chosen.returns) if c}
    empty = {i for i, cell in enumerate(table.header.cells) if cell} - table.samples.keys()
    if unused := sorted(free.keys() - used.keys() | empty):
        notes.append(f"ignored: {listed(quoted(table.label(i)) for i in unused)}")
    for i, column in used.items():
        for row in table.body.rows(np.flatnonzero(np.isinf(column.values))[:1]):
            where = f"line {row.line}, column {quoted(column.label)}: {quoted(row.cell(i))}"
            cause = "has the other --decimal" if is_number(row.cell(i)) else "is no number"
            raise InputError(f"{where} {cause}. Correct it.")

    title, kind = table.sheet or Path(source).stem, options.values or ""
    assets = [
        Series(owner or c.asset or title, source, title, table, timeline, c, rows, kind)
        for c, (owner, rows) in product(columns, owners.items())
    ]
    if repeats := {line for series in assets for line in _merge_repeats(series)}:
        notes.append(f"merged: a repeat on line {listed(map(str, sorted(repeats)))}")
    return assets


def _find_tickers(table: Table, timeline: Timeline) -> int | None:
    """The column of a long table that tells the rows of one date apart."""
    _, dates, counts = np.unique(timeline.instants, return_inverse=True, return_counts=True)
    has_repeats, merits = 3 * len(counts) <= 2 * len(dates), {}
    for i in sorted(table.samples.keys() - timeline.columns):
        is_named, cells = names("tickers", table.label(i)), table.samples[i]
        is_text = not all(map(is_number, cells))
        is_likely = has_repeats or (is_named and (is_text or len(cells) == 1))
        if is_likely and not any(map(is_decimal, cells)):
            tickers, codes, _ = table.body.texts(i)
            is_code = len(tickers) == counts.max() and i != max(table.samples)
            if (is_named or is_text or is_code) and 2 * len(tickers) <= len(dates):
                pairs = np.count_nonzero(np.diff(np.sort(dates * len(tickers) + codes)))
                merits[i] = pairs, is_named, is_named or is_text
    return max(merits, key=merits.__getitem__, default=None)


def _rows_by_ticker(tickers: Texts, when: np.ndarray, notes: Notes) -> Owners:
    """Tickers that differ only in case or width are one, unless they share a date."""
    spellings, codes, _ = tickers
    if "" in spellings:
        raise InputError(f"{tickers.cite(spellings.index(''))} names no asset.")
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    owners, usual = dict(zip(spellings, groups, strict=True)), {}
    for name in sorted(spellings, key=lambda name: -len(owners[name])):
        known = usual.setdefault(unicodedata.normalize("NFKC", name).casefold(), name)
        if known != name and not np.isin(when[owners[name]], when[owners[known]]).any():
            notes.append(f"tickers: read {quoted(name)} as {quoted(known)}")
            owners[known] = np.union1d(owners[known], owners.pop(name))
    in_order = sorted(owners.items(), key=lambda item: item[1][0])
    return {name: rows[np.argsort(when[rows], kind="stable")] for name, rows in in_order}


def _read_numbers(table: Table, which: list[int], flag: str, notes: Notes) -> Numbers:
    """A column that does not show its decimal mark takes that of the others."""
    marks = {i: flag or sure_mark("\0".join(table.samples[i])) for i in which}
    if not any(marks.values()):
        marks = {i: _mark_by_values(table.body, i) for i in which}
    votes, numbers = Counter(filter(None, marks.values())), {}
    for i in which:
        cells, heading = "\0".join(table.body.column(i)), bare(table.label(i))
        # Where every price has a mark and three digits, both readings give one return.
        usual = max(votes, key=votes.__getitem__, default=MARKS["," in table.samples[i][0]])
        marks[i] = marks[i] or sure_mark(cells) or usual
        # CRSP has codes for a return that it lacks, and negates a price that is a midpoint.
        if heading in ("ret", "return"):
            cells = re.sub(r"(?<![^\0])(\.?[A-Z]|-([4-9])\2(\.0*)?)(?![^\0])", "", cells)
        values = parse_numbers(cells, marks[i])
        numbers[i] = abs(values) if heading == "prc" else values
    notes.append(f"numbers: decimal {listed(marks.values())}")
    return numbers


def _mark_by_values(body: Grid, column: int) -> str:
    """Beside 998 and 1.002, only one reading keeps a price from leaping a hundredfold."""
    cells = "\0".join(body.column(column))
    if (mark := sure_mark(cells)) or not re.search("[.,]", cells):
        return mark
    readings = np.array([parse_numbers(cells, mark) for mark in MARKS])
    known = np.isfinite(readings).all(axis=0) & readings.all(axis=0)
    sizes = np.log10(abs(readings[:, known]))
    point, comma = np.sum(abs(np.diff(sizes)) > 2, axis=1)
    if not np.diff((sizes[0] - sizes[1]).round()).any():
        return ""
    if "," not in cells or (point == 0) != (comma == 0):
        return MARKS[int(comma < point)]
    row = body.row(np.argmax(known & (readings[0] != readings[1])))
    doubt = f"line {row.line}: the mark in {quoted(row.cell(column))} may set off decimals"
    raise InputError(f"{doubt} or thousands. Give --decimal point or --decimal comma.")


def _merge_repeats(series: Series) -> list[int]:
    """Keep one row for each date, and give the lines of the others."""
    instants = series.timeline.instants[series.rows]
    if not (is_repeat := np.append(False, np.diff(instants) == 0)).any():
        return []
    series.rows = series.rows[np.lexsort((np.isnan(series.values), instants))]
    for k in np.flatnonzero(is_repeat[1:] & (abs(np.diff(series.values)) > 0)):
        cause = f"{series.cell(k)} and {series.cell(k + 1)} are {quoted(series.name)}"
        raise InputError(f"{cause} on one date. Delete one, or add a column of tickers.")
    series.rows, repeats = series.rows[~is_repeat], series.rows[is_repeat]
    return series.table.body.lines[repeats].tolist()
