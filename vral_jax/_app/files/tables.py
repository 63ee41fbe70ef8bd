"""Find the tables to read, among titles, footers, other tables and sheets."""

from collections import Counter
from itertools import chain
from typing import NamedTuple

import numpy as np

from .dates import is_date
from .grid import Grid, Row, sample, trim
from .numbers import is_decimal, is_missing, is_number
from .options import InputError, Notes, Options, counted, listed, quoted
from .words import PRICES, field_of, is_unit, names

# Asset, field, unit and the date's own label may each have a row.
_MAX_HEADINGS = 4


class Table(NamedTuple):
    sheet: str
    body: Grid
    header: Row  # the heading that best names the columns; it has no cells if none does
    headings: list[Row]  # the rows just above the data, the header among them
    samples: dict[int, list[str]]  # for each column that has values, some distinct ones
    date_column: int | None  # only where the dates are spelled out

    def label(self, column: int) -> str:
        return self.header.cell(column) or f"column {column + 1}"


class _Block(NamedTuple):
    sheet: str
    grid: Grid
    anchor: int
    is_dated: bool
    above: list[Row]
    runs: list[np.ndarray]  # of rows of data
    skipped: list[Row]


def find_tables(sheets: dict[str, Grid], options: Options, notes: Notes) -> list[Table]:
    """The table that is asked for, or else one for each sheet that starts afresh."""
    wanted = int(options.table) if options.table not in (None, "all") else 0
    if not (sheets := {name: grid for name, grid in sheets.items() if grid.blocks}):
        raise InputError("the file is empty.")
    found = (block for sheet in sheets.items() for block in _find_blocks(*sheet))
    # A lone date or number in a title is not a table.
    if not (blocks := [block for block in found if sum(map(len, block.runs)) > 1]):
        raise InputError("it holds no table with at least two rows of numbers.")
    # Beside a sheet with dates, one without is a cover or a summary.
    number = wanted or 1 + int(np.argmax([block.is_dated for block in blocks]))
    if number > len(blocks):
        raise InputError(f"--table {number}: it holds {counted(len(blocks), 'table')}.")
    tables, seen, is_dated = [], set(), blocks[number - 1].is_dated
    for k, block in enumerate(blocks[number - 1 : wanted or None], number):
        # A later sheet of volumes or dividends is about the same assets.
        is_new = block.sheet not in seen and field_of(block.sheet) in ("", *PRICES)
        if tables and (block.is_dated != is_dated or not (is_new or is_dated)):
            continue
        place = f"number {k} of {len(blocks)} (see --table)" * (len(blocks) > 1)
        table = _with_header(block, place, own := [])
        if tables and (longer := _continued(tables[-1], table, block.anchor)):
            tables[-1] = longer
        elif not tables or (is_new and any(map(is_number, chain(*table.samples.values())))):
            tables.append(table)
        else:
            continue
        seen.add(block.sheet)
        notes += own
    return tables


def _continued(table: Table, other: Table, anchor: int) -> Table | None:
    """Both as one, if `other` has mostly the same columns and mostly new dates."""
    ours, theirs = _columns(table), _columns(other)
    dates = [set(part.body.texts(anchor).distinct) for part in (table, other)]
    # A table of months is no sequel to one of days.
    is_alike = set(map(len, dates[0])) & set(map(len, dates[1]))
    is_alike = is_alike and 2 * len(ours.keys() & theirs) > min(len(ours), len(theirs))
    if not is_alike or 2 * len(dates[0] & dates[1]) >= min(map(len, dates)):
        return None
    # An asset may be new in the later table, or stand in another place.
    keys, body = list(ours | theirs), other.body
    cells = [table.body.column(i) for i in range(len(keys))]
    later = [body.column(theirs.get(key, int(body.widths.max()))) for key in keys]
    rows = chain(zip(*cells, strict=True), zip(*later, strict=True))
    lines = np.strings.add(body.lines.astype(str), other.sheet and f" of {other.sheet!r}")
    body = Grid.of(enumerate(rows))._replace(lines=np.append(table.body.lines, lines))
    labels = table.header.cells[: len(ours)] + [label for label, _ in keys[len(ours) :]]
    header = Row(table.header.line, labels)
    return table._replace(body=body, header=header, samples=_samples(body))


def _columns(table: Table) -> dict[tuple[str, int], int]:
    """Each column by its label, and by how often that has come before."""
    labels = [table.label(i) for i in range(max(table.samples, default=0) + 1)]
    return {(label, labels[:i].count(label)): i for i, label in enumerate(labels)}


def _find_data(grid: Grid) -> tuple[np.ndarray, int, bool]:
    """Which rows are data, the column that marks them, and whether it does so by a date."""
    rows = [row.cells for row in grid.some_rows()]
    numeric = [[i for i, c in enumerate(row) if c and is_number(c)] for row in rows]
    dated = [[i for i, cell in enumerate(row) if is_date(cell)] for row in rows]
    dates, numbers = Counter(chain(*dated)), Counter(chain(*numeric))
    down = max(dates.values(), default=0)
    # A title may give two dates, the first and the last.
    if down == 1 and max(map(len, dated)) > 2:
        raise InputError("its dates run across the columns. Transpose it.")
    is_dated = 2 * down >= max(sum(map(bool, numeric)), 1)
    counts = dates if is_dated else numbers
    anchor = min((i for i, n in counts.items() if 2 * n > max(counts.values())), default=0)

    texts, codes, _ = grid.texts(anchor)
    is_data = np.array(list(map(is_date if is_dated else is_number, texts)))[codes]
    if not is_dated:
        for i in np.flatnonzero(np.array(list(map(is_missing, texts)))[codes]):
            values = [cell for cell in grid.row(i).cells if not is_missing(cell)]
            is_data[i] = bool(values) and all(map(is_number, values))
        texts, codes, _ = grid.texts(0)
        is_data &= np.array([is_number(t) or not names("summary", t) for t in texts])[codes]
    return is_data, anchor, is_dated


def _find_blocks(sheet: str, grid: Grid) -> list[_Block]:
    (is_data, anchor, is_dated), blocks, between = _find_data(grid), [], []
    runs = np.split(np.arange(len(is_data)), np.flatnonzero(np.diff(is_data)) + 1)
    for run in runs if is_data.any() else []:
        if not is_data[run[0]]:
            between = [row for row in grid.rows(run) if not all(map(is_missing, row.cells))]
        elif blocks and (not between or _continues(blocks[-1], between, run[0], anchor)):
            blocks[-1].skipped.extend(_notes(between, anchor, is_inside=True))
            blocks[-1].runs.append(run)
        else:
            _notes(between[-1:], anchor)
            blocks.append(_Block(sheet, grid, anchor, is_dated, between, [run], []))
    if blocks and not is_data[-1]:
        blocks[-1].skipped.extend(_notes(between, anchor))
    return blocks


def _continues(block: _Block, between: list[Row], start: int, anchor: int) -> bool:
    """Whether the rows between are notes or a repeated header, and not a new start."""
    first, last, after = map(block.grid.row, (block.runs[0][0], block.runs[-1][-1], start))
    if [row.cells for row in block.above[-len(between) :]] == [r.cells for r in between]:
        # The next page of a table has new dates; the next table has the same again.
        is_later = is_date(after.cell(anchor)) and after.cell(anchor) != first.cell(anchor)
        return is_later or between[0].line == last.line + 1
    for _, cells in between:
        words = [cell for cell in cells if cell and not is_number(cell)]
        is_wide = len(words) >= max(sum(map(bool, after.cells)) - 1, 2)
        is_header = is_wide or any(names("dates", word) for word in words)
        if is_header and not cells[0].startswith("#") and not any(map(is_decimal, cells)):
            return False
    return first != last or any(map(is_number, first.cells))


def _notes(rows: list[Row], anchor: int, is_inside: bool = False) -> list[Row]:
    """A row of data with a slip in its anchor must not pass for a heading or a note."""
    for row in rows:
        is_note = row.cells[0][:1] == "#" or any(names("summary", c) for c in row.cells)
        could_be_data = is_inside or any(map(str.isdigit, row.cell(anchor)))
        if could_be_data and not is_note and any(map(is_decimal, row.cells)):
            cell = f"line {row.line}: {quoted(row.cell(anchor))}"
            raise InputError(f"{cell} is not a date or a number like those around it.")
    return rows


def _with_header(block: _Block, place: str, notes: Notes) -> Table:
    body, above = block.grid.take(np.concatenate(block.runs)), block.above[-_MAX_HEADINGS:]
    counting = [cell for cell in body.row(0).cells if cell]
    if len(counting) > 1 and counting == [str(i) for i in range(len(counting))]:
        # A data frame whose columns have no names numbers them from 0.
        body, above = body.take(slice(1, None)), [body.row(0)]
    samples, dates = _samples(body), block.anchor if block.is_dated else None
    width = min(max(samples, default=0) + 1, int(np.median(body.widths)))
    # An empty line parts the titles from the headings.
    apart = [i for i in range(1, len(above)) if above[i].line > above[i - 1].line + 1]
    above = [_aligned(row, width, body.row(0)) for row in above[max(apart, default=0) :]]

    def labels(row: Row) -> list[str]:
        # The first column is left out because a date's heading is often empty.
        return [cell for cell in row.cells[width > 1 :] if cell and not is_date(cell)]

    def merit(row: Row) -> tuple[int, bool, bool, int]:
        has_date = any(names("dates", cell) for cell in row.cells)
        return len(set(labels(row))), has_date, not all(map(is_unit, labels(row))), row.line

    spanning = [row for row in above if 2 * len(labels(row)) >= len(samples.keys() - {0})]
    header, headings = Row(0, []), []
    if spanning := list(filter(labels, spanning)):
        header, room = max(spanning, key=merit), max(len(row.cells) for row in spanning)
        if (last := max(samples, default=0)) >= room:
            line = body.lines[np.argmax([bool(trim(cell)) for cell in body.column(last)])]
            cause = f"line {line} has {last + 1} cells, but the header has {room}"
            raise InputError(f"{cause}. A cell that holds the separator must be in quotes.")
        headings = [row for row in above if row.line > header.line or labels(row)]
    titles = [row for row in block.above if row.line not in dict(headings)]
    where = [block.sheet and f"sheet {quoted(block.sheet)}", place]
    where += [quoted(trim(" ".join(row.cells))) for row in titles[-1:] if place]
    where += [f"lines {body.lines[0]:,} to {body.lines[-1]:,}"]
    where += [f"header on line {header.line}" if header.cells else "no header"]
    notes.append(f"table: {', '.join(filter(None, where))}")
    if lines := listed(str(row.line) for row in titles + block.skipped):
        notes.append(f"skipped: titles, totals or notes on line {lines}")
    return Table(block.sheet, body, header, headings, samples, dates)


def _samples(body: Grid) -> dict[int, list[str]]:
    rows, samples = body.some_rows(), {}
    for i in range(body.widths.max()):
        cells = [c for c in dict.fromkeys(row.cell(i) for row in rows) if not is_missing(c)]
        # Gaps may be most of a column, and then all of it is searched.
        samples[i] = cells or [c for c in body.texts(i).distinct if not is_missing(c)]
    return {i: cells[sample(len(cells))] for i, cells in samples.items() if cells}


def _aligned(heading: Row, width: int, first: Row) -> Row:
    line, cells = heading
    if cells[0] in ("#", "%") and len(cells) == width + 1:
        # NumPy and MATLAB write their header as a comment.
        return Row(line, cells[1:])
    # R, and tables lined up with spaces, write no heading above the rows' labels.
    is_short = len(cells) == width - 1 > 1 and cells[0] and not names("dates", cells[0])
    has_label = is_date(first.cells[0]) or first.cells[0].isdigit()
    return Row(line, ["", *cells]) if is_short and has_label else heading
