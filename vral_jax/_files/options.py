"""What the user can settle, and how the reader talks back."""

from collections.abc import Iterable
from typing import NamedTuple

# A message stays readable with this many names, of this many characters each.
_LISTED = 8
_QUOTED = 60


class Options(NamedTuple):
    """One field for each reading flag. What is left out is worked out from the file."""

    values: str | None = None
    columns: tuple[str, ...] = ()
    table: int | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None


class InputError(ValueError):
    """The input is wrong or ambiguous. The message is meant for the user."""


def quoted(text: str) -> str:
    return repr(text if len(text) <= _QUOTED else text[:_QUOTED] + "...")


def listed(items: Iterable[str]) -> str:
    items = list(items)
    more = f" and {len(items) - _LISTED:,} more" if len(items) > _LISTED else ""
    return ", ".join(items[:_LISTED]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
