"""Which columns of a table hold assets, and what the assets are called."""

import re
from collections import Counter
from itertools import repeat
from typing import NamedTuple

from .numbers import is_missing, is_number
from .options import InputError, Options, listed, quoted
from .tables import Table
from .text import Row, sample
from .timeline import Timeline
from .words import (
    PRICES,
    Field,
    field_of,
    is_unit,
    names_dates,
    names_tickers,
    split_heading,
)

_WANTED = (*PRICES, Field.RETURN)
# LOW and OPEN are tickers too; a third such heading makes it a table of quotes.
_MIN_QUOTE_FIELDS = 3


class Column(NamedTuple):
    position: int
    label: str
    asset: str  # empty where the headings name no asset
    field: Field | None
    is_two_level: bool = False  # whether the asset has a heading of its own


class Layout(NamedTuple):
    columns: list[Column]
    tickers: int | None  # in a long table, the column that names each row's asset


def find_layout(
    table: Table, timeline: Timeline, options: Options, notes: list[str]
) -> Layout:
    kinds = {i: _kind(table, i) for i in range(table.width) if i not in timeline.columns}
    tickers = _find_tickers(table, timeline, kinds)
    kinds = {i: kind for i, kind in kinds.items() if i != tickers}
    numeric = [i for i, kind in kinds.items() if kind == "numbers"]
    if not numeric:
        first = table.rows[0]
        raise InputError(
            f"no column holds numbers; line {first.line} is {quoted(first.text)}."
        )
    columns = _two_level(table, numeric) if tickers is None else None
    columns = columns or [_from_heading(table, i) for i in numeric]
    asked = _asked_for(columns, options)
    chosen = asked or _choose(columns, options, is_long=tickers is not None)
    if tickers is not None and len(chosen) > 1:
        raise InputError(
            f"each row of this long table has several numbers: "
            f"{listed(quoted(c.label) for c in chosen)}. Name one with --columns."
        )

    kept = {column.position for column in chosen}
    ignored = {
        "text": [table.label(i) for i, kind in kinds.items() if kind == "text"],
        "empty": [table.header.cell(i) for i, kind in kinds.items() if kind == "empty"],
        "not asked for" if asked else "other fields": [
            column.label for column in columns if column.position not in kept
        ],
    }
    for reason, labels in ignored.items():
        if any(labels):
            shown = listed(map(quoted, dict.fromkeys(filter(None, labels))))
            notes.append(f"ignored ({reason}): {shown}")
    if tickers is not None:
        notes.append(
            f"layout: long, with assets in {quoted(table.label(tickers))} and "
            f"values in {quoted(chosen[0].label)}"
        )
    elif fields := dict.fromkeys(c.label for c in chosen if c.label != c.asset):
        notes.append(f"layout: values from {listed(map(quoted, fields))}")
    else:
        notes.append("layout: wide, with a column for each asset")
    return Layout(chosen, tickers)


def _kind(table: Table, column: int) -> str:
    cells = [text for row in table.rows if (text := row.cell(column))]
    # Gaps may be most of a column, so the sample is taken from its distinct cells.
    cells = [text for text in sample(list(dict.fromkeys(cells))) if not is_missing(text)]
    if not cells:
        return "empty"
    return "numbers" if 2 * sum(map(is_number, cells)) >= len(cells) else "text"


def _find_tickers(table: Table, timeline: Timeline, kinds: dict[int, str]) -> int | None:
    """The column of a long table that tells the rows of one date apart."""
    has_repeats = 3 * len(set(timeline.stamps)) <= 2 * len(table.rows)

    def merit(column: int) -> tuple[int, bool, int]:
        names = [row.cell(column) for row in table.rows]
        pairs = len(set(zip(timeline.stamps, names, strict=True)))
        return pairs, names_tickers(table.header.cell(column)), -column

    def could_name(column: int) -> bool:
        names = {row.cell(column) for row in table.rows}
        if kinds[column] == "empty" or 2 * len(names) > len(table.rows):
            return False
        is_text = kinds[column] == "text"
        if names_tickers(table.header.cell(column)):
            return is_text or (has_repeats and all(map(str.isdigit, names)))
        return is_text and has_repeats

    return max(filter(could_name, kinds), key=merit, default=None)


def _from_heading(table: Table, position: int) -> Column:
    label = table.label(position)
    return Column(position, label, *split_heading(label))


def _two_level(table: Table, numeric: list[int]) -> list[Column] | None:
    """The columns under one heading of fields and one of assets, in either order."""
    for fields in table.headings:
        labels = _spread(fields, numeric)
        found = [field_of(label) for label in labels]
        if 2 * found.count(None) >= len(found) or not set(found) & set(_WANTED):
            continue
        for row in table.headings:
            corner, assets = row.cells[0], _spread(row, numeric)
            is_marked = not corner or names_tickers(corner) or names_dates(corner)
            if row is fields or not is_marked or not all(assets):
                continue
            if len(set(assets)) == 1 and is_unit(assets[0]):
                continue
            columns = list(map(Column, numeric, labels, assets, found, repeat(True)))
            is_distinct = len({(c.label, c.asset) for c in columns}) == len(columns)
            priced = {c.asset for c in columns if c.field in _WANTED}
            if is_distinct and priced == set(assets):
                return columns
    return None


def _spread(heading: Row, numeric: list[int]) -> list[str]:
    """A merged cell is saved in the first of its columns only."""
    cells, last = [], ""
    for position in numeric:
        last = heading.cell(position) or last
        cells.append(last)
    return cells


def _asked_for(columns: list[Column], options: Options) -> list[Column]:
    asked = [column for column in columns if column.label in options.columns]
    if len(asked) == 1 and not asked[0].asset and _is_one_asset(columns):
        return asked
    return [_named_in_full(column) for column in asked]


def _is_one_asset(columns: list[Column]) -> bool:
    """Whether the headings are those of quotes. Unknown ones are then fields too."""
    fields = [column.field for column in columns if not column.asset]
    are_many = 2 * len(fields) > len(columns) or len(fields) > _MIN_QUOTE_FIELDS
    return are_many and any(field in _WANTED for field in fields)


def _named_in_full(column: Column) -> Column:
    """Undo the split of a heading such as "High Yield", which is just a name."""
    return column if column.is_two_level else column._replace(asset=column.label)


def _choose(columns: list[Column], options: Options, is_long: bool) -> list[Column]:
    """One column for each asset: of several fields, the nearest to a total return."""
    wanted = _WANTED
    if options.values in ("returns", "percent"):
        wanted = (Field.RETURN, *PRICES)
    best: dict[str, Column] = {}
    for field in wanted:
        for column in columns:
            if column.field is field:
                best.setdefault(column.asset, column)
    if "" in best and (is_long or _is_one_asset(columns)):
        if sum(column.label == best[""].label for column in columns) > 1:
            raise InputError(
                f"several columns are headed {quoted(best[''].label)}. Head each "
                "with its asset's name, or name one with --columns."
            )
        return [best[""]]
    ranges = [c.label for c in columns if c.field is Field.RANGE and not c.asset]
    if len(ranges) >= _MIN_QUOTE_FIELDS:
        raise InputError(
            f"it has {listed(map(quoted, ranges))} but no closing price with a "
            "known heading. Name the column to use with --columns."
        )
    siblings = Counter(column.asset for column in columns)
    chosen = []
    for column in columns:
        is_grouped = bool(column.asset) and siblings[column.asset] > 1
        if is_grouped and column.field and column.asset in best:
            if column == best[column.asset]:
                chosen.append(column)
        elif column.field is not Field.OTHER or _is_name(column, is_grouped):
            chosen.append(_named_in_full(column))
    if not chosen:
        labels = listed(quoted(column.label) for column in columns)
        raise InputError(f"none of {labels} is a price. Name one with --columns.")
    return chosen


def _is_name(column: Column, is_grouped: bool) -> bool:
    """Whether it is an asset, as VAR or "High Dividend" is, despite a field's word."""
    if column.asset:
        return not is_grouped
    return re.fullmatch("[A-Z]{3}", column.label) is not None and column.label != "VOL"
