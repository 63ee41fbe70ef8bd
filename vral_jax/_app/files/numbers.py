"""Numbers as people write them."""

import math
import re

import numpy as np

from .grid import trim
from .words import WORDS

MARKS = ("point", "comma")
# Data libraries write these for "no value"; as returns they would pass for crashes.
_MISSING_CODES = (-99.99, -999.0, -999.99, -9999.0)
_PLAIN = {"point": re.compile(r"-?\d+\.?\d*"), "comma": re.compile(r"-?\d+,?\d*")}
_TYPOGRAPHY = {code + 0xFEE0: code for code in range(33, 127)} | str.maketrans("−–’", "--'")
_SWAP, _MISSING = str.maketrans(".,", ",."), re.compile(WORDS["missing"])
# With a decimal point, and ¤ for a currency. Groups of two are the Indian way: 1,23,456.
_DRESSED = re.compile(
    r"([-+(]? ?[¤%]? ?[-+(]?)(?=\.?\d)(\d*|[1-9]\d{0,2}(?:[,' ]\d{2,3})*[,' ]\d{3})"
    r"((?:\.\d*)?(?:[eE][-+]?\d+)?)(\)? ?[¤%]?[-)]?)"
)
# A point that cannot set off thousands, or commas that must.
_SURE_POINT = re.compile(
    r"\.(?=\d)(?:(?!\d{3}(?!\d)|\d+[.,])|(?<=\d{4}\.)|(?<=\D0\.)|(?<=[-+\n]\.)"
    r"|(?<=[,'’ \xa0]\d{3}\.))|,\d{2,3},\d{3}"
)


def is_missing(text: str) -> bool:
    return bool(_MISSING.fullmatch(text))


def is_number(text: str) -> bool:
    return math.isfinite(_parse(text, "point")) or math.isfinite(_parse(text, "comma"))


def is_decimal(text: str) -> bool:
    """Whether it is surely a value: a whole number may be a date, or a Tokyo ticker."""
    return is_number(text) and not text.isdigit()


def sure_mark(cells: str) -> str:
    """The decimal mark of the first cell that can be read only one way, if any."""
    point = _SURE_POINT.search(text := "\n" + cells.replace("\0", "\n"))
    above = text[: text.rfind("\n", 0, point.start())] if point else text
    return "comma" if _SURE_POINT.search(above.translate(_SWAP)) else "point" * bool(point)


def parse_numbers(cells: str, mark: str) -> np.ndarray:
    """Cells between zero bytes, as written (5% is 5). A gap is NaN, text infinite."""
    line = f"\0{cells.translate(_SWAP) if mark == 'comma' else cells}\0"
    try:
        line = re.sub("\0(?=\0)", "\0nan", line) if "\0\0" in line else line
        values = np.loadtxt([line[1:-1]], delimiter="\0", comments=None, ndmin=1)
    except ValueError:
        values = np.array([_parse(cell, mark) for cell in cells.split("\0")])
    return np.where(np.isin(values, _MISSING_CODES), np.nan, values)


def _parse(text: str, mark: str) -> float:
    if _PLAIN[mark].fullmatch(text):
        return float(text.replace(",", "."))
    text = re.sub(WORDS["currency"], "¤", trim(text).translate(_TYPOGRAPHY))
    match = _DRESSED.fullmatch(text.translate(_SWAP) if mark == "comma" else text)
    if not match or text.count("(") != text.count(")"):
        return math.nan if is_missing(text) else math.inf
    value = float(re.sub(r"\D", "", match[2]) + match[3])
    # Accountants write a loss in brackets.
    return -value if re.search("[-(]", match[1] + match[4]) else value
