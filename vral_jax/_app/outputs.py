"""The files that the command writes: each whole, or not at all."""

import contextlib
import csv
import io
import os
import secrets
import shutil
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path

from .files import InputError
from .terminal import printable

# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@")


def check_destination(flag: str, path: str, others: Sequence[str]) -> None:
    """Refuse before the solve what would fail, or destroy a file, after it."""
    target = os.path.realpath(path)
    folder = os.path.dirname(target)
    if os.path.isdir(target) or path.endswith(os.sep):
        cause = "it is a folder. Give a file's name"
    elif _is_redirection(path) or any(_is_same(path, other) for other in others):
        cause = "the command uses that file already. Give another name"
    elif _is_stream(path):
        return
    elif not os.path.isdir(folder):
        cause = "its folder does not exist"
    elif not all(os.access(p, os.W_OK) for p in (folder, target) if os.path.exists(p)):
        cause = "it or its folder is read-only"
    else:
        return
    raise InputError(f"{flag} {path}: {cause}.")


def _is_same(path: str, other: str) -> bool:
    try:
        return os.path.samefile(path, other)
    except OSError:
        return os.path.realpath(path) == os.path.realpath(other)


def _is_redirection(path: str) -> bool:
    """Whether the shell sends our output to this file, which may be a log worth keeping."""
    with contextlib.suppress(OSError):
        if os.path.isfile(path):
            return any(os.path.samestat(os.stat(path), os.fstat(fd)) for fd in (1, 2))
    return False


def _is_stream(path: str) -> bool:
    """A pipe or a device, which must be written to and never replaced."""
    return os.path.exists(path) and not os.path.isfile(path)


def save(flag: str, path: str, content: bytes) -> None:
    try:
        if _is_stream(path):
            Path(path).write_bytes(content)
        else:
            _replace(Path(os.path.realpath(path)), content)
    except OSError as error:
        raise InputError(f"{flag} {path}: cannot write it: {error.strerror}.") from None


def _replace(target: Path, content: bytes) -> None:
    draft = target.with_name(f".vral-{secrets.token_hex(8)}")
    try:
        with open(draft, "xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def weights_csv(weights: Mapping[str, float]) -> bytes:
    table = io.StringIO()
    table.write("asset,weight\n")
    # Quotes keep a name in one cell, also where a semicolon is the separator.
    writer = csv.writer(table, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows((_as_text(name), weight) for name, weight in weights.items())
    text = table.getvalue()
    # Without a byte-order mark, Excel reads accents in its own code page.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _as_text(name: str) -> str:
    name = printable(name)
    is_formula = unicodedata.normalize("NFKC", name).lstrip().startswith(_FORMULA_STARTS)
    return f"'{name}" if is_formula else name
