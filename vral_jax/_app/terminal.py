"""Writing to streams that may be terminals, pipes or closed."""

import os
import unicodedata
from collections.abc import Iterable, Sequence
from typing import TextIO

SOLVED, BAD_INPUT, NOT_SOLVED = 0, 2, 3


def printable(text: str) -> str:
    """With control characters spelled out, so that a name cannot drive the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def write(stream: TextIO | None, lines: Iterable[str]) -> None:
    if stream is None:
        return
    text = "".join(f"{printable(line)}\n" for line in lines)
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except BrokenPipeError:
        # The reader has gone, as `head` does. The flush at exit would fail again.
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def is_terminal(stream: TextIO | None) -> bool:
    return stream is not None and stream.isatty()


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """A table with names on the left, then columns of figures."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    lines = []
    for name, *figures in rows:
        padded = name + " " * (widths[0] - _width(name))
        lines.append("  ".join([padded, *map(str.rjust, figures, widths[1:])]).rstrip())
    return lines


def _width(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text)
