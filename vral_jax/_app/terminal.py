"""Writing to streams that may be terminals, pipes, full or closed."""

import contextlib
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import TextIO

from rich.cells import cell_len
from rich.console import Console

from .files import InputError

# They have no width, but are part of the spelling of Persian and Indian names.
_JOINERS = "\u200c\u200d"


def printable(text: str) -> str:
    """With control characters spelled out, so that a name cannot drive the terminal."""
    return "".join(c if c.isprintable() or c in _JOINERS else ascii(c)[1:-1] for c in text)


def write(stream: TextIO | None, lines: Iterable[str]) -> None:
    if stream is None:
        return
    text, encoding = "".join(f"{printable(x)}\n" for x in lines), stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError as error:
        # The flush at exit would fail again.
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        # A reader such as `head` may leave early.
        if stream is not sys.stderr and not isinstance(error, BrokenPipeError):
            raise InputError(f"cannot write the output: {error.strerror}.") from None


@contextlib.contextmanager
def spinner(task: str) -> Iterator[None]:
    """The bar of `solve` is a callback, which would keep its program out of the cache."""
    with (console := Console(stderr=True)).status(task):
        # Ctrl-C ends the process at once, with no chance to bring the cursor back.
        console.show_cursor()
        yield


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """A table with names on the left, then columns of figures."""
    rows = [[printable(cell) for cell in row] for row in rows]
    left, *widths = (max(map(cell_len, column)) for column in zip(*rows, strict=True))
    names = [row[0] + " " * (left - cell_len(row[0])) for row in rows]
    figures = ("  ".join(map(str.rjust, row[1:], widths)) for row in rows)
    return list(map("{}  {}".format, names, figures))
