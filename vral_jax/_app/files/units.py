"""Whether the numbers are prices, returns as fractions or returns in percent."""

import re
from itertools import groupby

import numpy as np

from .assets import Series
from .dates import CALENDAR, DAY, typical_step
from .options import InputError, Notes, quoted
from .quotes import MIN_ROWS, TYPICAL_MOVE, typical_move
from .timeline import UNDATED
from .words import PRICES

KINDS = dict(prices="prices", returns="returns as fractions", percent="returns in percent")
# Returns are negative at least this often; a rarer minus sign is a slip in a price.
_NEGATIVE_SHARE = 0.05
# A typical return is below 0.1 as a fraction, and above 0.3 in percent. Between the two
# lie the yearly returns of shares as fractions, and the daily ones of bonds in percent.
_FRACTION, _PERCENT = 0.1, 0.3
# A typical daily return is below this as a fraction, and a rate in percent below the other.
_DAILY, _RATE = 0.04, 20
_ASK = "Say which with --values prices, returns or percent: once, or once for each file."


def settle_units(assets: list[Series], notes: Notes) -> None:
    """Give each series its kind. Each file, or sheet, is judged on its own."""
    files, low = [list(own) for _, own in groupby(assets, lambda s: s.source)], []
    for own in files:
        if all(series.column.returns for series in own):
            for series in own:
                series.column = series.column.returns or series.column
            kind, reason = "returns", f"given in {quoted(own[0].column.label)}"
        else:
            kind, reason = _find_kind(own, own[0].kind)
        where = f" in {own[0].source}" * (len(files) > 1)
        notes.append(f"values{where}: {KINDS[kind]} ({reason})")
        if kind == "prices" and all(np.nanmax(s.values) < _RATE for s in own):
            low += [s for s in own if not s.kind and not s.column.field]
        for series in own:
            series.kind = kind
            _check_range(series, kind)
    # A rate on cash is positive and moves little, as a low price does.
    if low and any(series.kind != "prices" for series in assets):
        raise InputError(f"{low[0].source}: these may be prices or rates. {_ASK}")


def _find_kind(assets: list[Series], given: str) -> tuple[str, str]:
    """One of `KINDS`, and the reason for it."""
    if any(re.search("[%％]", "".join(s.table.samples[s.column.position])) for s in assets):
        _require_percent_signs(assets, given)
        return "percent", "they have percent signs"
    if given or not any(np.any(abs(s.values) > 0) for s in assets):
        return given or "returns", "as --values says" if given else "all are 0"
    columns = [values[~np.isnan(values)] for values in (s.values for s in assets)]
    signed = [c for c in columns if np.mean(c < 0) >= _NEGATIVE_SHARE and np.median(abs(c))]
    if signed and not all(series.column.field in PRICES for series in assets):
        return _unit_of_returns(assets, signed)
    if doubt := _unlike_prices(assets, columns):
        raise InputError(f"{assets[0].source}: {doubt}. {_ASK}")
    return "prices", "they are positive and move little"


def _check_range(series: Series, kind: str) -> None:
    least = series.values[index := np.nanargmin(series.values)]
    if kind == "prices" and least <= 0:
        advice = "Leave the cell empty if it is missing, or see --values"
        raise InputError(f"{series.cite(index)} is not a positive price. {advice}.")
    if least < (-100 if kind == "percent" else -1):
        cause = f"{series.cite(index)} loses more than everything"
        raise InputError(f"{cause}, if these are {KINDS[kind]} (see --values).")


def _require_percent_signs(assets: list[Series], given: str) -> None:
    if given == "prices":
        raise InputError("--values prices does not fit numbers with percent signs.")
    for series in assets:
        cells = series.table.body.take(series.rows).column(series.column.position)
        is_bare = np.array(["%" not in cell and "％" not in cell for cell in cells])
        for index in np.flatnonzero(is_bare & (abs(series.values) > 0)):
            cause = f"{series.cite(index)} has no percent sign, but other numbers have one"
            raise InputError(f"{cause}. Write them all one way, or see --columns.")


def _unit_of_returns(assets: list[Series], signed: list[np.ndarray]) -> tuple[str, str]:
    largest, says_percent = max(abs(column).max() for column in signed), False
    for s in assets:
        # The rate on cash is always positive too, but does not top every risky return.
        if np.nanmedian(s.values) > largest:
            cause = f"{s.cite(np.argmax(s.values > largest))} looks like a price"
            raise InputError(f"{cause}, others like returns. See --columns or --values.")
        heading = " ".join(row.cell(s.column.position) for row in s.table.headings)
        if re.search(r"(?i)\blog[ _-]?ret", heading):
            cause = f"{s.source}: {quoted(s.column.label)} says log returns"
            raise InputError(f"{cause}. Convert them, or call them simple with --values.")
        says_percent |= bool(re.search(r"(?i)%\W*$|\bper ?cent", heading))
    typical, least = max(np.median(abs(c)) for c in signed), min(c.min() for c in signed)
    s = min(assets, key=lambda series: np.nanmin(series.values))
    if says_percent and typical >= _FRACTION:
        return "percent", "the header says so"
    if not says_percent and typical < _FRACTION and least >= -1 and not _is_wild(s, signed):
        return "returns", f"some are negative, and a typical size is {typical:.2g}"
    # Cash in percent is as calm as a column of fractions would be, but it seldom falls.
    calmest = min(np.median(abs(c)) if np.mean(c < 0) > 0.35 else typical for c in signed)
    if typical > _PERCENT and -100 <= least < -1 and typical < 60 * calmest:
        return "percent", f"as a fraction, {least:g} would lose more than everything"
    doubt = f"{s.cite(np.nanargmin(s.values))} may be a return as a fraction or in percent"
    raise InputError(f"{doubt}. {_ASK}")


def _is_wild(series: Series, signed: list[np.ndarray]) -> bool:
    """Whether daily returns, as fractions, would swing or grow more than markets do."""
    days = series.timeline.days[series.rows]
    if series.timeline.kind != CALENDAR or len(days) < 20 or typical_step(days) > DAY:
        return False
    # Coins trade every day, and swing twice as much.
    most = _DAILY * (1 + (np.mean(np.diff(days)) < 1.1 * DAY))
    drift = max(c.mean() - 3 * c.std() / np.sqrt(len(c)) for c in signed)
    return bool(np.median([np.median(abs(c)) for c in signed]) > most or drift > most / 8)


def _unlike_prices(assets: list[Series], columns: list[np.ndarray]) -> str:
    """Why positive numbers may yet be something else."""
    for s, column in zip(assets, columns, strict=True):
        if s.column.field not in PRICES and typical_move(column) > TYPICAL_MOVE:
            return f"{quoted(s.name)} moves too much for a price (see --columns)"
    if assets[0].column.field not in PRICES:
        # A price stays near its last value, so its steps vary less than it does.
        is_noise = (len(c) >= MIN_ROWS and np.diff(c).std() > c.std() for c in columns)
        if all(is_noise) and all(c[0] != 1 and 0.8 < np.median(c) < 1.2 for c in columns):
            return "the numbers scatter about 1, like growth factors, from which to take 1"
        if max(column.max() for column in columns) < _FRACTION:
            return "the numbers are positive like prices, but all small like returns"
    is_undated = assets[0].timeline.kind == UNDATED
    return "these look like prices, but no dates show that the oldest is first" * is_undated
