"""What the user can settle, and how the reader talks back."""

from collections.abc import Iterable
from typing import NamedTuple, SupportsInt

Notes = list[str]  # for the user, on how the input was read


class Options(NamedTuple):
    """One field for each reading flag. What is left out is worked out from the file."""

    values: str | None = None
    columns: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    as_is: tuple[str, ...] = ()
    skip_splits: bool = False
    table: int | str | None = None  # its number, or "all"
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    timezone: str | None = None


class InputError(ValueError):
    """The input is wrong or ambiguous. The message is meant for the user."""


def quoted(text: str, most: int = 60) -> str:
    return repr(text if len(text) <= most else text[:most] + "...")


def listed(items: Iterable[str], most: int = 8) -> str:
    more = len(items := list(dict.fromkeys(items))) - most
    return ", ".join(items[:most]) + (f" and {more:,} more" if more > 0 else "")


def counted(count: SupportsInt, noun: str) -> str:
    return f"{int(count):,} {noun}{'' if count == 1 else 's'}"
