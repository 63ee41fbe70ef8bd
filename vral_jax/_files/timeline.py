"""When each row of a table was observed."""

import re
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple

from .dates import ORDERS, is_date, parse_date
from .numbers import Cell, is_decimal
from .options import InputError, Options, listed, quoted
from .tables import Table
from .words import bare, names_dates

# A moment, or the number of a row that has none.
Stamp = datetime | int

_WHOLE = re.compile(r"\d{1,18}")
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
# Fewer whole prices than this may well rise or fall in a row, as dates do.
_MIN_RUN = 8


class Timeline(NamedTuple):
    stamps: list[Stamp]  # one for each row
    columns: set[int]  # those that say when, and so hold no asset
    is_ordered: bool  # whether the stamps are more than the order of the file


def find_timeline(
    table: Table, options: Options, is_joined: bool, notes: list[str]
) -> Timeline:
    named = [i for i in range(table.width) if names_dates(table.header.cell(i))]
    counters = [0] if _counts_rows(table) else []
    column = table.date_column
    if column is None:
        column = next(iter(named), 0 if _holds_numbered_dates(table) else None)
    # DAY is also a ticker.
    used = {i for i in named if not _has_decimals(table, i)} | set(counters)
    if spare := sorted(used - {column}):
        labels = listed(quoted(table.label(i)) for i in spare)
        notes.append(f"not assets (row numbers or parts of a date): {labels}")
    if column is not None:
        cells, label = _date_cells(table, column, named), f"column {column + 1}"
        is_whole = all(_WHOLE.fullmatch(cell.text) for cell in cells)
        if is_whole and min(int(cell.text) for cell in cells) <= 1:
            notes.append(f"dates: none; {label} numbers the periods")
            return Timeline([int(cell.text) for cell in cells], used | {column}, True)
        _refuse_tables_side_by_side(table, column)
        stamps, spelling = _parse_dates(cells, options.date_order, is_joined)
        notes.append(f"dates: {label}{spelling}, {_direction(stamps)}")
        return Timeline(list(stamps), used | {column}, True)
    notes.append("dates: none, so the rows keep the file's order")
    return Timeline(list(range(len(table.rows))), used, False)


def _has_decimals(table: Table, column: int) -> bool:
    return any(is_decimal(row.cell(column)) for row in table.rows)


def _whole_numbers(table: Table) -> list[int]:
    texts = [row.cells[0] for row in table.rows]
    return [int(text) for text in texts] if all(map(_WHOLE.fullmatch, texts)) else []


def _counts_rows(table: Table) -> bool:
    """Whether the first column is a data frame's index, or numbers the rows."""
    numbers = _whole_numbers(table)
    if numbers and table.header.cells and not table.header.cells[0]:
        return True
    counts = all(abs(b - a) == 1 for a, b in pairwise(numbers))
    return bool(numbers) and counts and min(numbers) <= 1


def _holds_numbered_dates(table: Table) -> bool:
    """Whether the first column has dates such as 202401, under no word for "date"."""
    numbers = list(dict.fromkeys(_whole_numbers(table)))
    if not numbers or not all(parse_date(str(number), "ymd") for number in numbers):
        return False
    is_unnamed = not table.header.cell(0)
    # Six or more digits that always make a date are no accident.
    is_long = all(len(str(number)) in (6, 8) for number in numbers)
    is_run = _is_monotonic(numbers) and (is_unnamed or len(numbers) >= _MIN_RUN)
    return is_long or is_run


def _refuse_tables_side_by_side(table: Table, column: int) -> None:
    """Terminals export a date column for each asset, and their holidays differ."""
    for other in range(column + 2, table.width - 1):
        if not is_date(table.rows[0].cell(other)):
            continue
        differing = [r for r in table.rows if r.cell(other) not in ("", r.cell(column))]
        is_twin = table.header.cell(other) == table.header.cell(column)
        if differing and (is_twin or len(differing) < len(table.rows)):
            row = differing[0]
            raise InputError(
                f"line {row.line} has two dates, {quoted(row.cell(column))} and "
                f"{quoted(row.cell(other))}. Save each asset with its dates in a file "
                "of its own, and name all the files."
            )


def _date_cells(table: Table, column: int, named: list[int]) -> list[Cell]:
    """The dates, put together where they are spread over several columns."""
    parts = {bare(table.header.cell(i)): i for i in named}
    if table.date_column is None and {"year", "month"} <= parts.keys():
        columns = [parts[part] for part in ("year", "month", "day") if part in parts]
        return [Cell(r.line, "-".join(r.cell(i) for i in columns)) for r in table.rows]
    clock = parts.get("time", column)
    if clock != column and all(":" in row.cell(clock) for row in table.rows):
        return [Cell(r.line, f"{r.cell(column)} {r.cell(clock)}") for r in table.rows]
    return table.cells(column)


def _parse_dates(
    cells: list[Cell], order: str | None, is_joined: bool
) -> tuple[list[datetime], str]:
    texts = list(dict.fromkeys(cell.text for cell in cells))
    readings = {o: _parse_until_bad(texts, o) for o in ([order] if order else ORDERS)}
    valid = {o: dates for o, dates in readings.items() if len(dates) == len(texts)}
    if not valid:
        furthest = max(readings, key=lambda o: len(readings[o]))
        bad = next(c for c in cells if c.text == texts[len(readings[furthest])])
        hint = f" with --date-order {order}" if order else " like those above it"
        raise InputError(
            f"line {bad.line}: {quoted(bad.text)} is not a date"
            f"{hint if order or bad != cells[0] else ''}. Write dates as 2024-01-31."
        )
    # A reading that puts the rows in order is no coincidence.
    likely = {o: dates for o, dates in valid.items() if _is_monotonic(dates)} or valid
    (chosen, dates), *others = likely.items()
    spelling = f", {_ORDER_NAMES[chosen]}"
    if len(valid) == len(ORDERS) and all(other == dates for other in valid.values()):
        spelling = ""
    for name, other in others:
        if other == dates:
            continue
        text = next(t for t, a, b in zip(texts, dates, other, strict=True) if a != b)
        if is_joined or _ranks(other) != _ranks(dates):
            line = next(cell.line for cell in cells if cell.text == text)
            raise InputError(
                f"line {line}: {quoted(text)} may be {_ORDER_NAMES[chosen]} or "
                f"{_ORDER_NAMES[name]}. Say which: --date-order {chosen} or "
                f"--date-order {name}."
            )
        spelling = f", {_ORDER_NAMES[chosen]} ({_ORDER_NAMES[name]} gives the same answer)"
    by_text = dict(zip(texts, dates, strict=True))
    return [by_text[cell.text] for cell in cells], spelling


def _parse_until_bad(texts: list[str], order: str) -> list[datetime]:
    dates = []
    for text in texts:
        if (parsed := parse_date(text, order)) is None:
            break
        dates.append(parsed)
    return dates


def _ranks(dates: list[datetime]) -> list[int]:
    return sorted(range(len(dates)), key=dates.__getitem__)


def _is_monotonic(items: list[datetime] | list[int]) -> bool:
    return sorted(items) in (items, items[::-1])


def _direction(dates: list[datetime]) -> str:
    distinct = list(dict.fromkeys(dates))
    if not _is_monotonic(distinct):
        return "out of order, so sorted"
    return "oldest first" if distinct[0] <= distinct[-1] else "newest first, so reversed"
