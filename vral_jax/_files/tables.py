"""Find the table among titles, footers and other tables."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

from .dates import is_date
from .numbers import Cell, is_decimal, is_missing, is_number
from .options import InputError, counted, listed, quoted
from .text import Row, sample
from .words import is_unit, names_dates, names_summary

# Asset, field, unit and the date's own label may each have a row.
_MAX_HEADINGS = 4


class Table(NamedTuple):
    rows: list[Row]
    header: Row  # the heading that best names the columns; it has no cells if none does
    headings: list[Row]  # the rows just above the data, the header among them
    width: int
    date_column: int | None  # only where the dates are spelled out

    def cells(self, column: int) -> list[Cell]:
        return [Cell(row.line, row.cell(column)) for row in self.rows]

    def label(self, column: int) -> str:
        return self.header.cell(column) or f"column {column + 1}"


@dataclass
class _Block:
    above: list[Row]
    rows: list[Row]
    skipped: list[Row] = field(default_factory=list)


def find_table(rows: list[Row], wanted: int | None, notes: list[str]) -> Table:
    anchor, is_dated = _find_anchor(rows)

    def is_data(row: Row) -> bool:
        if is_dated:
            return is_date(row.cell(anchor))
        if is_missing(row.cell(anchor)):
            return all(is_missing(cell) or is_number(cell) for cell in row.cells)
        return is_number(row.cell(anchor)) and not names_summary(row.cells[0])

    # A lone date or number in a title is not a table.
    blocks = [b for b in _find_blocks(rows, is_data, anchor) if len(b.rows) > 1]
    if not blocks:
        raise InputError(
            "it holds no table with at least two rows of numbers. Expected a header, "
            "then a row for each date with a column for each asset."
        )
    number = wanted or 1
    if number > len(blocks):
        raise InputError(f"--table {number}: it holds {counted(len(blocks), 'table')}.")
    block = blocks[number - 1]
    table = _with_header(block, anchor if is_dated else None)

    place = f"lines {table.rows[0].line:,} to {table.rows[-1].line:,}"
    heading_lines = {row.line for row in table.headings}
    titles = [row for row in block.above if row.line not in heading_lines]
    if len(blocks) > 1:
        title = f", {quoted(titles[-1].text)}" if titles else ""
        place = f"number {number} of {len(blocks)} (see --table){title}, {place}"
    header = f"header on line {table.header.line}" if table.header.cells else "no header"
    notes.append(f"table: {place}, {header}")
    if skipped := titles + block.skipped:
        lines = listed(str(row.line) for row in skipped)
        notes.append(f"skipped: titles, totals or notes on line {lines}")
    return table


def _find_anchor(rows: list[Row]) -> tuple[int, bool]:
    """The column that marks a row as data, and whether it does so with a date."""
    dates, numbers, numeric_rows = Counter[int](), Counter[int](), 0
    across = 0
    for row in sample(rows):
        found = [i for i, cell in enumerate(row.cells) if is_number(cell)]
        numbers.update(found)
        numeric_rows += bool(found)
        dated = [i for i, cell in enumerate(row.cells) if is_date(cell)]
        dates.update(dated)
        across = max(across, len(dated))
    down = max(dates.values(), default=0)
    # A title may give two dates, the first and the last.
    if across > 2 and down == 1:
        raise InputError(
            "its dates run across the columns. Transpose it: each date needs a row."
        )
    if down and 2 * down >= numeric_rows:
        return _first_common(dates), True
    return _first_common(numbers) if numbers else 0, False


def _first_common(counts: Counter[int]) -> int:
    most = max(counts.values())
    return min(column for column, count in counts.items() if 2 * count > most)


def _find_blocks(
    rows: list[Row], is_data: Callable[[Row], bool], anchor: int
) -> list[_Block]:
    blocks: list[_Block] = []
    between: list[Row] = []
    for holds_data, group in groupby(rows, is_data):
        run = list(group)
        if not holds_data:
            between = run
            continue
        if blocks and _continues(blocks[-1], between, run[0], anchor):
            _refuse_lost_rows(between, anchor, is_inside=True)
            blocks[-1].skipped += between
            blocks[-1].rows += run
        else:
            _refuse_lost_rows(between[-1:], anchor, is_inside=False)
            blocks.append(_Block(between, run))
        between = []
    if blocks:
        _refuse_lost_rows(between, anchor, is_inside=False)
        blocks[-1].skipped += between
    return blocks


def _continues(block: _Block, between: list[Row], after: Row, anchor: int) -> bool:
    """Whether the rows between are notes or a repeated header, and not a new start."""
    above = block.above[-len(between) :]
    if [row.cells for row in above] == [row.cells for row in between]:
        # The next page of a table has new dates; the next table has the same again.
        start = after.cell(anchor)
        is_later = is_date(start) and start != block.rows[0].cell(anchor)
        return is_later or between[0].line == block.rows[-1].line + 1
    if len(block.rows) == 1 and not any(map(is_number, block.rows[0].cells)):
        return False
    return not any(_is_header(row, sum(map(bool, after.cells))) for row in between)


def _is_header(row: Row, width: int) -> bool:
    if row.cells[0].startswith("#") or any(map(is_decimal, row.cells)):
        return False
    words = [cell for cell in row.cells if cell and not is_number(cell)]
    return len(words) >= max(width - 1, 2) or any(map(names_dates, words))


def _refuse_lost_rows(rows: list[Row], anchor: int, is_inside: bool) -> None:
    """A row of data with a slip in its anchor must not pass for a heading or a note."""
    for row in rows:
        label = row.cell(anchor)
        if row.cells[0].startswith("#") or any(map(names_summary, row.cells)):
            continue
        could_be_data = is_inside or any(map(str.isdigit, label))
        if could_be_data and any(map(is_decimal, row.cells)):
            raise InputError(
                f"line {row.line}: {quoted(label)} is not a date or a number like the "
                "rest of its column. Correct it, or delete the line."
            )


def _with_header(block: _Block, date_column: int | None) -> Table:
    rows, headings = block.rows, block.above[-_MAX_HEADINGS:]
    counting = [cell for cell in rows[0].cells if cell]
    if len(counting) > 1 and counting == [str(i) for i in range(len(counting))]:
        # A data frame whose columns have no names numbers them from 0.
        rows, headings = rows[1:], rows[:1]
    # An empty line parts the titles from the headings.
    for i in range(len(headings) - 1, 0, -1):
        if headings[i].line > headings[i - 1].line + 1:
            headings = headings[i:]
            break
    width = Counter(_filled_width(row) for row in rows).most_common(1)[0][0]
    headings = [_aligned(row, width, rows[0]) for row in headings]

    def names(row: Row) -> list[str]:
        # The first column is left out because a date's heading is often empty.
        cells = row.cells[1:] if width > 1 else row.cells
        return [cell for cell in cells if cell and not is_date(cell)]

    def merit(row: Row) -> tuple[int, bool, bool, int]:
        is_units = all(map(is_unit, names(row)))
        has_date = any(map(names_dates, row.cells))
        return len(set(names(row))), has_date, not is_units, row.line

    filled = len({i for row in sample(rows) for i, c in enumerate(row.cells) if i and c})
    spanning = [row for row in headings if 2 * len(names(row)) >= max(filled, 1)]
    if not spanning:
        return Table(rows, Row(0, []), [], max(map(_filled_width, rows)), date_column)
    header = max(spanning, key=merit)
    width = max(len(row.cells) for row in spanning)
    for row in rows:
        if _filled_width(row) > width:
            raise InputError(
                f"line {row.line} has {_filled_width(row)} cells, but the header on "
                f"line {header.line} has {width}. A number or a name that holds the "
                "separator must be in quotes."
            )
    headings = [r for r in headings if r.line > header.line or names(r)]
    return Table(rows, header, headings, width, date_column)


def _filled_width(row: Row) -> int:
    width = len(row.cells)
    while not row.cells[width - 1]:
        width -= 1
    return width


def _aligned(heading: Row, width: int, first: Row) -> Row:
    if heading.cells[0] in ("#", "%") and len(heading.cells) == width + 1:
        # NumPy and MATLAB write their header as a comment.
        return Row(heading.line, heading.cells[1:])
    # R, and tables lined up with spaces, write no heading above the rows' labels.
    is_short = len(heading.cells) == width - 1 > 0 and heading.cells[0]
    has_label = is_date(first.cells[0]) or first.cells[0].isdigit()
    if is_short and has_label and width > 2 and not names_dates(heading.cells[0]):
        return Row(heading.line, ["", *heading.cells])
    return heading
