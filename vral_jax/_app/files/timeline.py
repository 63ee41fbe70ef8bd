"""When each row of a table was observed."""

import re
from datetime import time, timedelta
from typing import NamedTuple

import numpy as np

from . import dates
from .dates import CALENDAR, DAY, EPOCH, YEARLESS, is_date, is_in_order, seconds
from .grid import Texts, trim
from .numbers import is_decimal
from .options import InputError, Notes, Options, listed, quoted
from .tables import Table
from .words import bare, field_of, find_zone, names

UNDATED = "no dates"
# Fewer prices than this may well rise or fall in a row, as dates do.
_MIN_RUN = 8


class Timeline(NamedTuple):
    kind: str
    instants: np.ndarray  # for each row: seconds since 1970, or else the period's number
    days: np.ndarray  # for each row: the start of its day, on its own clock
    columns: set[int]  # those that say when, and so hold no asset
    unknown_zones: frozenset[str] = frozenset()  # among them "", where none is named
    may_be_early: bool = False  # whether the days are UTC's, and the next ones elsewhere


def find_timeline(table: Table, options: Options, notes: Notes) -> Timeline:
    named = [i for i in table.samples if names("dates", table.header.cell(i))]
    # DAY is also a ticker.
    used = {i for i in named if not any(map(is_decimal, table.samples[i]))}
    if (column := table.date_column) is None:
        numbered = (i for i in [*named, *list(table.samples)[:3]] if _is_when(table, i))
        column = next(numbered, next(iter(named), None))
    if column is None:
        notes.append("dates: none, so the rows keep the file's order")
        order = np.arange(len(table.body.lines), dtype=float)
        return Timeline(UNDATED, order, order, used)
    _refuse_tables_side_by_side(table, column)
    texts, parts = _put_together(table, column)
    used, where = used | set(parts), f"column {listed(str(i + 1) for i in sorted(parts))}"
    if all(map(str.isdecimal, texts.distinct)):
        numbers = (distinct := np.array(texts.distinct, float))[texts.codes]
        if (numbers.min() < 1000 and is_in_order(distinct)) or len(parts) > 1:
            notes.append(f"periods: numbered in {where}")
            return Timeline("numbered periods", numbers, numbers, used)
    read = dates.read_dates(texts, options.date_order)
    kind, instants, days, _, zones, early = _in_zone(read, options.timezone, notes)
    order = "oldest first" if instants[0] <= instants[-1] else "newest first, so reversed"
    order = order if is_in_order(instants) else "out of order, so sorted"
    notes.append(f"{kind}: {', '.join(filter(None, [where, read.note, order]))}")
    instants, days = instants[texts.codes], days[texts.codes]
    # Without a year, a date comes round again.
    if kind == YEARLESS and is_in_order(years := np.unwrap(instants, period=366 * DAY)):
        instants, days = years, years // DAY * DAY
    return Timeline(kind, instants, days, used, zones, early)


def counts_time(table: Table, column: int, values: np.ndarray, timeline: Timeline) -> bool:
    """Whether a column only numbers the rows, or repeats their dates or a part of them."""
    is_long, is_first = len(values) >= _MIN_RUN, column == min(table.samples)
    steps, gaps = np.diff(values), np.diff(timeline.days) / DAY
    is_price = np.any(values[:_MIN_RUN] % 1) and np.any(steps * gaps < 0)
    if is_price or not np.isfinite(values).all():
        return False
    counts = steps[0] and not np.ptp(steps) and (abs(steps[0]) == 1 or values.min() == 0)
    starts = (is_long or is_first) if values.min() in (0, 1) else (is_long and is_first)
    # Filtering leaves holes in a data frame's index, but no price rises in every row.
    is_sorted, is_whole = abs(np.sign(steps).sum()) == len(steps), not np.any(values % 1)
    is_index = is_sorted and (len(values) > 20 or names("counters", table.label(column)))
    is_blank = table.header.cells and not table.header.cell(column)
    if counts and starts or (is_index or is_blank if is_whole else is_index and is_blank):
        return True
    # Cash at a price of 1 is not the first quarter.
    if timeline.kind != CALENDAR or not is_long or (values[0] < 99 and not steps.any()):
        return False
    rows = np.linspace(0, len(values) - 1, _MIN_RUN).astype(int)
    days = [EPOCH + timedelta(seconds=s) for s in timeline.days[rows]]
    parts = [(*d.timetuple()[:8], *d.isocalendar(), (d.month + 2) // 3) for d in days]
    again = dates.read_numbered([f"{value:.17g}" for value in values[rows]])
    is_again = again and np.all(abs(seconds(again.moments) - seconds(days)) < 32 * DAY)
    is_again = is_again or (np.ptp(gaps) and np.array_equal(steps, gaps))
    return bool(is_again or np.equal(parts, values[rows, None]).all(axis=0).any())


def _is_when(table: Table, column: int) -> bool:
    """Whether it has dates such as 202401 or 45322, whatever its heading."""
    texts, heading = table.body.texts(column).distinct, table.header.cell(column)
    if field_of(heading) or not (read := dates.read_numbered(texts)):
        return False
    # Six or more digits that always make a calendar date are no accident.
    is_long = not read.note and all(len(text) >= 6 and text.isdigit() for text in texts)
    is_run = len(texts) >= _MIN_RUN or (not heading and not column and texts[0].isdigit())
    is_run = is_run and is_in_order(seconds(read.moments))
    return bool(names("dates", heading) or is_long or is_run or _parts(table, column))


def _parts(table: Table, years: int) -> list[int]:
    """Where years repeat, the columns next to them with months, days, quarters or weeks."""

    def is_part(i: int) -> bool:
        cells = table.samples.get(i, []) if i < max(table.samples) else []
        fits = (int(c) <= 53 if c.isdecimal() else is_date(f"{c} 2000") for c in cells)
        return bool(cells) and all(fits) and not field_of(table.header.cell(i))

    is_years = all(re.fullmatch(r"\d{4}", cell) for cell in table.samples[years])
    repeat = is_years and len(table.body.texts(years).distinct) < len(table.body.lines)
    named = [i for i in table.samples if bare(table.label(i)) in ("month", "day")]
    for places in ((years + 1, years + 2), (years - 1, years - 2), named):
        if repeat and places and is_part(places[0]):
            return sorted(filter(is_part, places))
    return []


def _put_together(table: Table, column: int) -> tuple[Texts, list[int]]:
    """The dates, and their columns: year, month, day and time may each have one."""
    columns, form = [column, *_parts(table, column)], "{0}"
    cells = [table.body.column(i) for i in columns]
    if len(columns) > 1:
        most = max(int(cell) if cell.strip().isdecimal() else 12 for cell in set(cells[1]))
        is_quarter = most == 4 and len(table.samples[column]) > 1
        form = "{0}{1:0>2}" if most > 12 else "{0}-Q{1}" if is_quarter else "{0}-{1}"
        if len(columns) > 2:
            form = "{0}-{1}-{2}" if columns[1] > column and most <= 12 else "{1}/{2}/{0}"
    whole = list(map(form.format, *cells)) if len(cells) > 1 else cells[0]
    for i, (clock, *_) in table.samples.items():
        is_clock = re.match(r"\d\d?:\d\d", clock) or bare(table.label(i)) == "time"
        if is_clock and i != column and is_date(f"{trim(whole[0])} {clock}"):
            whole = list(map("{} {}".format, whole, table.body.column(i)))
            columns.append(i)
    return Texts.of(whole, table.body.lines), columns


def _in_zone(read: dates.Dates, name: str | None, notes: Notes) -> Timeline:
    moments, zone = read.moments, find_zone(name or "")
    is_utc = all(moment.utcoffset() == timedelta() for moment in moments)
    if zone and is_utc and any(moment.time() != time() for moment in moments):
        moments = [moment.astimezone(zone) for moment in moments]
    elif zone:
        moments = [moment.replace(tzinfo=moment.tzinfo or zone) for moment in moments]
    days = np.array([moment.toordinal() for moment in moments]) - EPOCH.toordinal()
    # From 10:00 on, a round time in UTC is the next midnight somewhere. Weekends may tell.
    early = is_utc and not zone and all(m.hour > 9 and m.minute % 30 == 0 for m in moments)
    if early and len(np.unique(days)) == len(days):
        today, tomorrow = (np.is_busday((days + k).astype("M8[D]")).all() for k in (0, 1))
        days, early = days + (tomorrow > today), bool(today == tomorrow)
        notes += ["days: taken to start at midnight east of UTC"] * int(tomorrow > today)
    unknown = frozenset(name for name in read.zones or [""] if not find_zone(name))
    unknown = frozenset() if all(moment.tzinfo for moment in moments) else unknown
    return Timeline(read.kind, seconds(moments), days * float(DAY), set(), unknown, early)


def _refuse_tables_side_by_side(table: Table, column: int) -> None:
    """Terminals export a date column for each asset, and their holidays differ."""
    for i, cells in table.samples.items():
        if column + 1 < i < max(table.samples) and is_date(cells[0]):
            rows = zip(table.body.lines, *map(table.body.column, (column, i)), strict=True)
            odd = [(line, a, b) for line, a, b in rows if b.strip() not in ("", a.strip())]
            is_twin = table.header.cell(i) == table.header.cell(column)
            if odd and (is_twin or len(odd) < len(table.body.lines)):
                cause = f"line {odd[0][0]} has two dates, {listed(map(quoted, odd[0][1:]))}"
                raise InputError(f"{cause}. Give each asset a file of its own.")
