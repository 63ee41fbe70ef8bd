"""What headings mean, in English and the main European languages."""

import re
import unicodedata
from enum import Enum

from .numbers import CURRENCY


class Field(Enum):
    """What a column says about its asset, with the words for it."""

    ADJUSTED = (
        "adj(?:usted)? ?(?:close|price|last)|close adj(?:usted)?|adjusted|adj"
        "|cloture ajustee|cierre ajustado"
    )
    CLOSE = (
        "close last|(?:close|closing|last) price|close|closing|px last|last|settle"
        "|dernier|cloture|zuletzt|schluss(?:kurs)?|ultimo|cierre|chiusura|fechamento"
        "|laatste|slot|zamkniecie"
    )
    PRICE = "prices?|prc|nav|kurs|preis|prix|cours|precio|prezzo|preco|koers"
    RETURN = "(?:daily |monthly |total )?returns?|ret|rendite|rendement"
    RANGE = (
        "(?:adj |px )?(?:open|high|low)(?: price)?|prev(?:ious)? close|vwap"
        "|ouv(?:erture)?|(?:plus )?(?:haut|bas)|eroffn(?:ung)?|erster|hoch|tief"
        "|apertura|abertura|maxim[oa]|minim[oa]|massimo|hoog|laag"
    )
    OTHER = (
        "(?:adj |px )?volumen?|vol|umsatz|turnover|dividends?|stock splits"
        "|capital gains|(?:pct )?change|chg|variation|var|market cap"
        "|open ?int(?:erest)?"
    )


PRICES = (Field.ADJUSTED, Field.CLOSE, Field.PRICE)

_DATE = re.compile(
    r"(?:\w+ ){0,2}(?:dates?|datum|fecha|datetime|timestamp)(?: \w+)?"
    r"|data|caldt|time|period|day|week|month|quarter|year|jahr|annee|yyyymm(?:dd)?|日付|日期"
)
_TICKER = re.compile(
    r"(?:ticker|symbol|asset|stock|security|instrument|fund|name|code)s?(?: id| name)?"
    r"|isin|cusip|permno|ric|id"
)
_SUMMARY = re.compile(r"(?:grand |sub)?totals?|sum|summe|average|avg|mean|median|std")
_UNIT = re.compile(rf"(?:in )?(?:{CURRENCY}|%|percent|units?)|[(\[].*[)\]]")
# Beside a name, these words are more often part of it: "Low Vol", "Climate Change".
_ONLY_ALONE = re.compile(r"vol|var|change|variation")
# No field that is joined to a name has more words than this.
_FIELD_WORDS = 2


def fold(text: str) -> str:
    """In lower case, without accents."""
    if not text.isascii():
        decomposed = unicodedata.normalize("NFKD", text)
        text = "".join(c for c in decomposed if not unicodedata.combining(c))
    return text.casefold()


def bare(heading: str) -> str:
    """A heading's words, without punctuation or a unit in brackets."""
    without_unit = re.sub(r"(?<=.)[(\[][^()\[\]]*[)\]]$", "", heading)
    return " ".join(re.findall(r"[^\W_]+", fold(without_unit)))


def names_dates(heading: str) -> bool:
    return _DATE.fullmatch(bare(heading)) is not None


def names_tickers(heading: str) -> bool:
    return _TICKER.fullmatch(bare(heading)) is not None


def names_summary(label: str) -> bool:
    return _SUMMARY.fullmatch(bare(label)) is not None


def is_unit(heading: str) -> bool:
    return _UNIT.fullmatch(heading) is not None


def field_of(heading: str) -> Field | None:
    words = bare(heading)
    return next((field for field in Field if re.fullmatch(field.value, words)), None)


def split_heading(heading: str) -> tuple[str, Field | None]:
    """The asset and the field in "Close", "AAPL.Close", "Adj Close_AAPL" or "AAPL"."""
    if field := field_of(heading):
        return "", field
    words = list(re.finditer(r"[^\W_]+", heading))
    for count in range(min(_FIELD_WORDS, len(words) - 1), 0, -1):
        last, first = words[-count].start(), words[count - 1].end()
        for asset, rest in (
            (heading[:last], heading[last:]),
            (heading[first:], heading[:first]),
        ):
            if (field := field_of(rest)) and not _ONLY_ALONE.fullmatch(bare(rest)):
                return asset.strip(" ._-:,'()"), field
    return heading, None
