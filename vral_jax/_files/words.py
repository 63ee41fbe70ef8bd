"""What headings mean, as far as `words.toml` knows."""

import re
import tomllib
import unicodedata
from pathlib import Path

WORDS = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
# Of the fields that a column can be, those that are a price, the best first.
PRICES = ("adjusted", "close", "price")


def fold(text: str) -> str:
    """In lower case, without accents."""
    letters = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
    return unicodedata.normalize("NFC", letters).casefold()


def bare(heading: str) -> str:
    """A heading's words, without punctuation or a unit in brackets."""
    without_unit = re.sub(r"(?<=.)[(\[][^()\[\]]*[)\]]$", "", heading)
    return " ".join(re.findall(r"[^\W_]+", fold(without_unit)))


def names(what: str, heading: str) -> bool:
    """Whether it is a word for "dates", "tickers" or a "summary"."""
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
