"""Dates as people write them."""

import re
from datetime import UTC, date, datetime, timedelta, timezone

from .words import fold

# How months begin in English, French, German, Spanish, Italian, Portuguese and Dutch.
_MONTHS = [
    re.compile(f"(?:{starts})[a-z]*")
    for starts in (
        "jan|ene|gen",
        "feb|fev",
        "mar|mrz|mrt|maa",
        "apr|avr|abr",
        "may|mai|mag|mei",
        "jun|juin|giu",
        "jul|juil|lug",
        "aug|aou|ago",
        "sep|set",
        "oct|okt|ott|out",
        "nov",
        "dec|dez|dic",
    )
]
_CLOCK = re.compile(
    r"(?:t|,? )(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?"
    r" ?(?:[a-z]{1,4})? ?(?:([-+])(\d\d):?(\d\d)?)?$"
)
_FILLER = re.compile(
    r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:de|of)\b"
)
_THREE_NUMBERS = re.compile(
    r"(\d{4}|\d\d?)(?:[-/.年] ?| )(\d\d?)(?:[-/.月] ?| )(\d+)[.日]?"
)
_YEAR_AND_MONTH = re.compile(r"(\d{4})(?:[-/年]|-?m)(\d\d?)月?|(\d\d?)[-/](\d{4})")
_QUARTER = re.compile(r"(\d{4})[- ]?q([1-4])|q([1-4])[- /]?(\d{4})")
_COMPACT = re.compile(r"([12]\d{3})(?:(\d\d)(\d\d)?)?")

# No spelling is longer, and the bound keeps the searches above cheap on prose.
_MAX_LENGTH = 64
# Day 0 of Excel's and LibreOffice's serial numbers.
_SERIAL_ORIGIN = datetime(1899, 12, 30, tzinfo=UTC)
_UNIX_ORIGIN = datetime(1970, 1, 1, tzinfo=UTC)

ORDERS = ("dmy", "mdy", "ymd")


def is_date(text: str) -> bool:
    """Whether it is spelled as a date. A bare number never is."""
    return any(_spelled(text, order) for order in ORDERS)


def parse_date(text: str, order: str) -> datetime | None:
    """The moment, where `order` settles only what the spelling leaves open."""
    return _spelled(text, order) or _numbered(text)


def _spelled(text: str, order: str) -> datetime | None:
    if len(text) > _MAX_LENGTH:
        return None
    text = fold(text)
    clock = _CLOCK.search(text)
    day = _FILLER.sub("", text[: clock.start()] if clock else text).strip(" ,.'")
    try:
        if not (parts := _year_month_day(day, order, has_clock=bool(clock))):
            return None
        midnight = datetime(_year(parts[0]), int(parts[1]), int(parts[2]), tzinfo=UTC)
        return _at(midnight, clock) if clock else midnight
    except (ValueError, OverflowError):
        return None


def _year_month_day(text: str, order: str, has_clock: bool) -> tuple[str, ...] | None:
    if match := _THREE_NUMBERS.fullmatch(text):
        order = "ymd" if len(match[1]) == 4 else order
        return tuple(match[order.index(part) + 1] for part in "ymd")
    if match := _YEAR_AND_MONTH.fullmatch(text):
        return match[1] or match[4], match[2] or match[3], "1"
    if match := _QUARTER.fullmatch(text):
        return match[1] or match[4], str(3 * int(match[2] or match[3]) - 2), "1"
    if has_clock and (match := _COMPACT.fullmatch(text)):
        return match.groups("1")
    words, numbers = re.findall(r"[a-z]+", text), re.findall(r"\d+", text)
    if len(words) != 1 or len(numbers) not in (1, 2):
        return None
    months = [str(i) for i, name in enumerate(_MONTHS, 1) if name.fullmatch(words[0])]
    if not months:
        return None
    if len(numbers) == 1:
        return numbers[0], months[0], "1"
    if len(numbers[0]) == 4:
        return numbers[0], months[0], numbers[1]
    return numbers[1], months[0], numbers[0]


def _year(digits: str) -> int:
    if len(digits) == 2:
        # Prices lie in the past.
        year = 2000 + int(digits)
        return year if year <= date.today().year + 1 else year - 100
    if len(digits) != 4 or digits[0] not in "12":
        raise ValueError(digits)
    return int(digits)


def _at(midnight: datetime, clock: re.Match[str]) -> datetime:
    hour, minute, second, half, sign, zone_hours, zone_minutes = clock.groups("")
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    offset = timedelta(hours=int(zone_hours or 0), minutes=int(zone_minutes or 0))
    local = midnight.replace(tzinfo=timezone(-offset if sign == "-" else offset))
    return local + timedelta(hours=hours, minutes=int(minute), seconds=float(second or 0))


def _numbered(text: str) -> datetime | None:
    """YYYY, YYYYMM, YYYYMMDD, a spreadsheet's serial number or Unix time, by length."""
    text = text.removesuffix(".0")
    if match := _COMPACT.fullmatch(text):
        try:
            year, month, day = map(int, match.groups("1"))
            return datetime(year, month, day, tzinfo=UTC)
        except ValueError:
            return None
    if re.fullmatch(r"\d{5}(?:[.,]\d+)?", text):
        return _SERIAL_ORIGIN + timedelta(days=float(text.replace(",", ".")))
    if re.fullmatch(r"\d{9,10}", text):
        return _UNIX_ORIGIN + timedelta(seconds=int(text))
    if re.fullmatch(r"\d{12,13}", text):
        return _UNIX_ORIGIN + timedelta(milliseconds=int(text))
    return None
