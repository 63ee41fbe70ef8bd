"""The names of months, weekdays and time zones."""

import re
from collections.abc import Collection
from datetime import timedelta, timezone, tzinfo
from functools import cache
from itertools import product
from zoneinfo import ZoneInfo

from .words import WORDS, fold


@cache
def _names(language: str) -> dict[str, int]:
    """Each name and its first letters, with the month's number, or 0 for a weekday."""
    from babel import Locale

    # Excel has an abbreviation of its own for März.
    locale, names = Locale(language), {"mrz": 3} if language == "de" else {}
    forms = product(("days", "months"), ("format", "stand-alone"), ("wide", "abbreviated"))
    for kind, context, width in forms:
        for number, name in getattr(locale, kind)[context][width].items():
            word = max(re.split(r"[\W\d]", fold(name)), key=len)
            names[word] = number * (kind == "months")
    return {word[:end]: n for word, n in names.items() for end in range(3, 12)} | names


def month_numbers(words: Collection[str]) -> dict[str, int]:
    """In one language if any has them all: "listopad" is a month earlier in Croatian."""
    mixed: dict[str, int] = {}
    for names in map(_names, WORDS["languages"].split() if words else []):
        known = {word: names[word] for word in words if word in names}
        if len(known) == len(words) and any(known.values()):
            return known
        mixed = known | mixed
    return mixed


@cache
def find_zone(name: str) -> tzinfo | None:
    """From "EST", "+09:00", "GMT-5" or "Asia/Tokyo"."""
    try:
        if offset := re.fullmatch(r"[A-Z]* ?([-+])(\d\d?):?(\d\d)?", name):
            sign, hours, minutes = offset.groups("0")
            return timezone(timedelta(hours=int(sign + hours), minutes=int(sign + minutes)))
        hours = WORDS["zones"].get(name.upper())
        return ZoneInfo(name) if hours is None else timezone(timedelta(hours=hours))
    except (LookupError, ValueError, OSError):
        return None
