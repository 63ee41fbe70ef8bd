"""Dates as people write them: one format for a whole column."""

import re
from contextlib import suppress
from datetime import UTC, datetime, time, timedelta
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from dateutil import parser

from .grid import Texts
from .options import InputError
from .words import WORDS, find_zone, fold, month_numbers

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
CALENDAR, YEARLESS, DECIMAL = KNOWN = "dates", "dates without a year", "decimal years"
DAY, EPOCH, LAST_YEAR = 86_400, datetime(1970, 1, 1), datetime.now().year + 1

_ISO, _NUMBER = map(re.compile, (r"[12]\d{3}(-[W\d]|\d{4}[ T]\d)", r"-?\d*[.,]?\d*"))
_CLOCK = re.compile(
    r"(?i)(?:(?<=\d)T|,? )(\d\d?:\d[\d:.]*(?: ?[ap]\.?m\b\.?)?)"
    r" ?((?:[a-z][\w/]*)? ?(?:[-+]\d\d?:?\d*)?)(?: ?[(\[].*)?"
)
_REWRITES = {
    r"星期.|.曜日|.요일": "",
    r"^(\d{4})(\d\d)(\d\d)$": r"\1-\2-\3",
    r"^(\d\d?)\.(\d\d?)\.$": r"\1/\2",
    r"(?<=\d) ?[年月日년월일] ?|(?<=\d{4})-?m(?=\d)": "/",
    r"[- ]?(?<![a-z])q([1-4])[- /]?": lambda quarter: f"/{3 * int(quarter[1]) - 2}/",
    r"(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:del?|den|of|gada|[dgmrгр])\b['’]?|-feira": "",
}
_NUMERIC = re.compile(r"\d+(?:[-/. ] ?\d+){2}|\d+/\d+|\d+-\d{4}|\d{4}-\d+|\d\d-\d\d")
# A reading is out if it leaves this many times more of its span empty than another.
_SPARSER = 5


class Dates(NamedTuple):
    moments: list[datetime]
    note: str = ""
    kind: str = CALENDAR
    zones: frozenset[str] = frozenset()  # as written


class _Parts(NamedTuple):
    numbers: list[str]
    words: list[str]
    clock: str = "0:00"
    zone: str = ""


@lru_cache(4096)
def is_date(text: str) -> bool:
    """Whether it is spelled as a date. A bare number never is."""
    if _ISO.match(text):
        with suppress(ValueError):
            return bool(datetime.fromisoformat(text))
    if _NUMBER.fullmatch(text) or not (parts := _split(text)).numbers:
        return False
    return any(_moment(parts, month_numbers(parts.words), order) for order in ORDERS)


def read_dates(column: Texts, flag: str | None) -> Dates:
    """If readings agree only on the order of the rows, the `kind` names the doubt."""
    texts = column.distinct
    with suppress(ValueError):
        if all(map(_ISO.match, texts)):
            return Dates(list(map(datetime.fromisoformat, texts)))
    if numbered := read_numbered(texts):
        return numbered
    parts = [_split(re.sub(r"^(\d\d?)(\d\d)(\d\d|\d{4})$", r"\1/\2/\3", t)) for t in texts]
    months = month_numbers({word for part in parts for word in part.words})
    # The flag serves every file, so it binds only the spelling that it was made for.
    orders = [flag] if flag and len(parts[0].numbers) == 3 else ORDERS
    tried = {order: [_moment(part, months, order) for part in parts] for order in orders}
    valid = {o: _dated(list(filter(None, m)), o) for o, m in tried.items() if all(m)}
    if not valid:
        bad = max(moments.index(None) for moments in tried.values())
        hint = f" with --date-order {flag}" if flag else " like those above" * (bad > 0)
        raise InputError(f"{column.cite(bad)} is not a date{hint}. Write it as 2024-01-31.")
    likely = _likeliest(valid)
    # By custom, 15-Jan-24 has its day first.
    usual = flag or ("dmy" if months and len(parts[0].numbers) == 2 else "")
    first, *others = [usual] if usual in likely else likely
    dates = valid[first]._replace(zones=frozenset(part.zone for part in parts))
    for other in others:
        ours, theirs = seconds(dates.moments), seconds(valid[other].moments)
        if np.any(ours != theirs):
            doubt = f"may be {ORDERS[first]} or {ORDERS[other]}"
            if np.any(ours.argsort() != theirs.argsort()):
                cell = column.cite(int(np.argmax(ours != theirs)))
                raise InputError(f"{cell} {doubt}. Give --date-order {first} or {other}.")
            dates = dates._replace(note="", kind=f"dates that {doubt} (see --date-order)")
    return dates


def read_numbered(texts: list[str]) -> Dates | None:
    """Dates that are each written as one number, if all of them are, in the same way."""
    texts = [text.replace(",", ".").removesuffix(".0") for text in texts]
    for month in (r"(?P<y>\d{4})\.(?P<m>0\d|1[012]?)", r"(?P<m>\d\d)\.(?P<y>\d{4})"):
        if all(found := [re.fullmatch(month, text) for text in texts]):
            texts = [match["y"] + match["m"].ljust(2, "0") for match in found if match]
    if not texts or not all(re.fullmatch(r"\d{4,19}(\.\d+)?", text) for text in texts):
        return None
    with suppress(ValueError):
        if all(len(t) % 2 == 0 and 1800 <= int(t[:4]) <= LAST_YEAR for t in texts):
            full = [text + "00000101000000"[len(text) :] for text in texts]
            return Dates([datetime.fromisoformat(f"{t[:8]}T{t[8:]}") for t in full])
    numbers = np.array(texts, float)
    if numbers.min() >= 1800 and numbers.max() <= LAST_YEAR:
        return Dates(_after(EPOCH, (numbers - 1970) * 365.25 * DAY), kind=DECIMAL)
    if numbers.min() >= 1e4 and numbers.max() < 1e5:
        return Dates(_after(datetime(1899, 12, 30), numbers * DAY), "serial numbers")
    for unit in (unit for unit in (1, 1e3, 1e6, 1e9) if 1e8 <= numbers.max() / unit < 1e10):
        return Dates(_after(EPOCH.replace(tzinfo=UTC), numbers / unit), "Unix time")
    return None


def seconds(moments: list[datetime]) -> np.ndarray:
    """Since 1970, as if in UTC where there is no zone."""
    epochs = EPOCH, EPOCH.replace(tzinfo=UTC)
    return np.array([(m - epochs[bool(m.tzinfo)]).total_seconds() for m in moments])


def typical_step(stamps: np.ndarray) -> float:
    return float(np.median(np.diff(stamps))) if len(stamps) > 1 else 0.0


def is_in_order(values: np.ndarray) -> bool:
    return bool(np.all(np.diff(values) >= 0) or np.all(np.diff(values) <= 0))


def _after(origin: datetime, elapsed: np.ndarray) -> list[datetime]:
    return [origin + timedelta(seconds=s) for s in elapsed.round(3).tolist()]


def _split(text: str) -> _Parts:
    """It has no numbers unless it has the shape of a date."""
    hours, zone = "0:00", ""
    if clock := _CLOCK.search(text[:80]):
        hours, zone = clock.groups()
        text = f"{text[: clock.start()]} {text[clock.end() :]}".strip()
    if re.fullmatch(r"\w[\w ,./'’-]{3,48}", text := fold(text)):
        for spelling, plain in _REWRITES.items():
            text = re.sub(spelling, plain, text)
        numbers, words = re.findall(r"\d+", text), re.findall(r"[^\W\d]+", text)
        is_numeric = _NUMERIC.fullmatch(re.sub(r"[^\W\d]+", "", text).strip(" ,./"))
        is_short = len(words) < 3 and all(len(number) in (1, 2, 4) for number in numbers)
        if is_short and (is_numeric or (words and len(numbers) < 3)):
            return _Parts(numbers, words, hours, zone.strip())
    return _Parts([], [])


def _moment(parts: _Parts, months: dict[str, int], order: str) -> datetime | None:
    """`order` settles only what the spelling leaves open. The year 4 stands for none."""
    numbers, named = parts.numbers, [months.get(word) for word in parts.words]
    month = next(filter(None, reversed(named)), 0) if len(numbers) < 3 else 0
    if not numbers or None in named or (named and len(numbers) < 3 and not month):
        return None
    if len(numbers) + bool(month) == 3:
        roles = "dmy" if month and len(numbers[-1]) == 4 else order
    else:
        roles = "my" if len(numbers[-1]) == 4 or order == "ymd" else order[:2]
    roles = ("ymd" if len(numbers[0]) == 4 else roles).replace("m", "" if month else "m")
    given = dict(y="0004", m=str(month), d="1") | dict(zip(roles, numbers, strict=False))
    year, month, day = (int(given[role]) for role in "ymd")
    if len(given["y"]) == 2:
        year += 2000 if 2000 + year <= LAST_YEAR else 1900
    with suppress(ValueError):
        if given["y"] == "0004" or 1000 <= year < 3000:
            return datetime.combine(datetime(year, month, day), _time(*parts[2:]))
    return None


@lru_cache(4096)
def _time(clock: str, zone: str) -> time:
    """When the clocks go back, the zone's name for winter means the later of two hours."""
    is_winter = any(zone.upper() == known[0] for known in WORDS["zones"].values())
    return parser.parse(clock).time().replace(tzinfo=find_zone(zone), fold=is_winter)


def _dated(moments: list[datetime], order: str) -> Dates:
    if moments[0].year > 4:
        return Dates(moments, ORDERS[order])
    # Each date lies in the year that brings it nearest to the one before.
    elapsed = np.unwrap(seconds([m.replace(year=2000) for m in moments]), period=366 * DAY)
    return Dates(_after(EPOCH, elapsed), kind=YEARLESS)


def _likeliest(readings: dict[str, Dates]) -> list[str]:
    """Rows that run in order, and at even steps, are no coincidence."""
    times = {order: seconds(dates.moments) for order, dates in readings.items()}
    steps = {o: np.diff(np.unique(t) if np.ptp(t) else [0, 1]) for o, t in times.items()}
    even = {o: s for o, s in steps.items() if len(s) > 2 and s.max() < 1.2 * s.min()}
    steps = {o: s for o, s in steps.items() if is_in_order(times[o])} or even or steps
    # Whoever keeps monthly figures writes down the year.
    odd = [o for o in steps if readings[o].kind == YEARLESS and steps[o].min() >= 28 * DAY]
    sparsity = {o: s.mean() / np.median(s) for o, s in steps.items() if o not in odd}
    return [o for o in sparsity if sparsity[o] < _SPARSER * min(sparsity.values())] or odd
