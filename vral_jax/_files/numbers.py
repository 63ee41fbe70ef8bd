"""Numbers as people write them."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from .options import InputError, quoted

CURRENCY = (
    r"(?:[A-Z]{0,2}[$¢£¤¥\u20a0-\u20c0฿円元원]|kr\.?|Kč|zł|Ft|Fr\.?|Rs\.?|Rp|USD|EUR|GBP|GBX"
    r"|GBp|JPY|CHF|CAD|AUD|NZD|CNY|HKD|SGD|INR|KRW|TWD|SEK|NOK|DKK|PLN|CZK|HUF|RUB|TRY|BRL"
    r"|MXN|ZAR)"
)
_MISSING = re.compile(
    r"[-–—.:?]*|n[./]?[ad]\.?|<na>|nan|nat|null|none|nil|missing|#n/a.*|#nv|#\w[\w/]*[!?]",
    re.IGNORECASE,
)
# Data libraries write these for "no value"; as returns they would pass for crashes.
_MISSING_CODES = (-99.99, -999.0, -999.99, -9999.0)

_PLAIN = re.compile(r"-?\d+(?:\.\d+)?")
_DRESSED = re.compile(
    rf"(?P<before>[-+(]? ?(?:{CURRENCY} ?)?[-+(]?)"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*[\d.,])?)(?P<exponent>[eE][-+]?\d+)?"
    rf"(?P<after>\)? ?(?:%|{CURRENCY})?[-)]?)"
)
_TYPOGRAPHY = str.maketrans("−–’", "--'")
_MARKS = {"point": ".", "comma": ","}


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    # Groups of two are the Indian way: 1,23,456.
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}' ]\d{{2,3}})*[{thousands}' ]\d{{3}}"
    return re.compile(rf"(?:\d*|{grouped})(?:[{decimal}]\d*)?")


_GRAMMARS = {"point": _grammar(".", ","), "comma": _grammar(",", ".")}


class Cell(NamedTuple):
    line: int
    text: str


def is_missing(text: str) -> bool:
    return _MISSING.fullmatch(text) is not None


def is_number(text: str) -> bool:
    return _PLAIN.fullmatch(text) is not None or bool(_possible_marks(text))


def is_decimal(text: str) -> bool:
    """Whether it is surely a value: a whole number may be a date, or a Tokyo ticker."""
    return is_number(text) and not text.isdigit()


def _match(text: str) -> re.Match[str] | None:
    return _DRESSED.fullmatch(text if text.isascii() else text.translate(_TYPOGRAPHY))


def _possible_marks(text: str) -> list[str]:
    if not (match := _match(text)):
        return []
    return [mark for mark, form in _GRAMMARS.items() if form.fullmatch(match["digits"])]


def find_decimal_mark(cells: Iterable[Cell], separator: str) -> str:
    """The mark of the first cell that can be read only one way."""
    doubtful = None
    for cell in cells:
        marks = _possible_marks(cell.text)
        if len(marks) == 1:
            return marks[0]
        # Between commas, a point that nothing contradicts is a decimal point.
        is_doubtful = "," in cell.text or ("." in cell.text and separator != ",")
        if marks and is_doubtful and not doubtful:
            doubtful = cell
    if doubtful:
        raise InputError(
            f"line {doubtful.line}: the mark in {quoted(doubtful.text)} may set off "
            "decimals or thousands. Say which is the decimal mark: --decimal point or "
            "--decimal comma."
        )
    return "point"


def parse_number(cell: Cell, mark: str, column: str) -> float | None:
    """The value as written (5% is 5), or None where it is missing."""
    if mark == "point" and _PLAIN.fullmatch(cell.text):
        value = float(cell.text)
    elif is_missing(cell.text):
        return None
    else:
        value = _undressed(cell.text, mark)
    if not math.isfinite(value):
        problem = "is not a finite number. Correct it, or leave the cell empty"
        if len(marks := _possible_marks(cell.text)) == 1 and mark not in marks:
            problem = f"does not fit the decimal {mark} of the table (see --decimal)"
        raise InputError(
            f"line {cell.line}, column {quoted(column)}: {quoted(cell.text)} {problem}."
        )
    return None if value in _MISSING_CODES else value


def _undressed(text: str, mark: str) -> float:
    match = _match(text)
    if not match or not _GRAMMARS[mark].fullmatch(match["digits"]):
        return math.nan
    dress = match["before"] + match["after"]
    if dress.count("(") != dress.count(")"):
        return math.nan
    digits = re.sub(rf"[^\d{_MARKS[mark]}]", "", match["digits"]).replace(",", ".")
    value = float(digits + (match["exponent"] or ""))
    # Accountants write a loss in brackets.
    return -value if "-" in dress or "(" in dress else value
