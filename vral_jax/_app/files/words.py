"""What the names of columns, months and time zones mean. See `words.toml`."""

import re
import tomllib
import unicodedata
from collections.abc import Collection
from datetime import timedelta, timezone, tzinfo
from functools import cache
from itertools import product
from pathlib import Path
from zoneinfo import ZoneInfo

WORDS = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
# Of the fields that a column can be, those that are a price, the best first.
PRICES = ("adjusted", "close", "price")


def fold(text: str) -> str:
    """In lower case, without accents."""
    letters = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
    return unicodedata.normalize("NFC", letters).casefold().replace("ı", "i")


def bare(heading: str) -> str:
    """A heading's words, without punctuation or a unit in brackets."""
    without_unit = re.sub(r"(?<=.)[(\[][^()\[\]]*[)\]]$", "", heading)
    return " ".join(re.findall(r"[^\W_]+", fold(without_unit)))


def names(what: str, heading: str) -> bool:
    """Whether it is a word for "dates", "tickers", "counters", "cash" or a "summary"."""
    return bool(re.fullmatch(WORDS[what], bare(heading)))


def is_unit(heading: str) -> bool:
    units = rf"(in )?({WORDS['currency']}|%|percent|units?)|[(\[].*[)\]]"
    return bool(re.fullmatch(units, heading))


def field_of(heading: str) -> str:
    words, fields = bare(heading), WORDS["fields"]
    return next((field for field in fields if re.fullmatch(fields[field], words)), "")


def split_heading(heading: str) -> tuple[str, str]:
    """The asset and the field in "Close", "AAPL.Close", "Adj Close_AAPL" or "AAPL"."""
    words, splits = list(re.finditer(r"[^\W_]+", heading)), [("", heading)]
    for count in (2, 1)[max(3 - len(words), 0) :]:
        last, first = words[-count].start(), words[count - 1].end()
        splits += [(heading[:last], heading[last:]), (heading[first:], heading[:first])]
    for asset, rest in splits:
        # Beside a name, these words are more often part of it: "Low Vol".
        is_name = asset and bare(rest) in ("vol", "var", "change", "variation")
        if field_of(rest) and not is_name:
            return asset.strip(" ._-:,'()"), field_of(rest)
    return heading, ""


@cache
def _calendar(language: str) -> dict[str, int]:
    """Each name and its first letters, with the month's number, or 0 for a weekday."""
    from babel import Locale

    # Excel has an abbreviation of its own for März.
    locale, found = Locale(language), {"mrz": 3} if language == "de" else {}
    forms = product(("days", "months"), ("format", "stand-alone"), ("wide", "abbreviated"))
    for kind, context, width in forms:
        for number, name in getattr(locale, kind)[context][width].items():
            word = max(re.split(r"[\W\d]", fold(name)), key=len)
            found[word] = number * (kind == "months")
    return {word[:end]: n for word, n in found.items() for end in range(3, 12)} | found


def month_numbers(words: Collection[str]) -> dict[str, int]:
    """In one language if any has them all: "listopad" is a month earlier in Croatian."""
    mixed: dict[str, int] = {}
    for found in map(_calendar, WORDS["languages"].split() if words else []):
        known = {word: found[word] for word in words if word in found}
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
        places = (place for place, known in WORDS["zones"].items() if name.upper() in known)
        return ZoneInfo(next(places, name))
    except (LookupError, ValueError, OSError):
        return None
