"""From a file to its sheets: text, a workbook or Parquet, compressed or not."""

import gzip
import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from typing import IO

from ..._extras import require_extra
from .grid import CELL_BYTES, Grid, check_size
from .options import InputError
from .text import read_text

_GZIP, _ZIP, _OLD_EXCEL, _PARQUET = b"\x1f\x8b", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"
_FILLED_CELL = re.compile(rb'c r="([A-Z]{1,3})(\d+)"[^>/]*>')


def read_sheets(path: str, encoding: str | None, notes: list[str]) -> dict[str, Grid]:
    """By name. Only a workbook has several, or names them."""
    try:
        with open(path, "rb") as file:
            content = _unpacked(b"".join(_chunks(file)))
        if content.startswith((_ZIP, _OLD_EXCEL)):
            return _workbook(content)
        if content.startswith(_PARQUET):
            return {"": _grid(_parquet_rows(content))}
    except (InputError, ModuleNotFoundError) as error:
        raise InputError(str(error)) from None
    except Exception as error:
        # Each library has errors of its own for a file that it cannot make out.
        cause = getattr(error, "strerror", "") or f"cut short, damaged or locked ({error})"
        raise InputError(f"cannot read it: {cause}.") from None
    return {"": read_text(content, encoding, notes)}


def _chunks(stream: IO[bytes] | gzip.GzipFile, size: int = 0) -> Iterator[bytes]:
    """A pipe or a compressed stream has no size until it is read."""
    while chunk := stream.read(2**22):
        check_size(size := size + len(chunk))
        yield chunk


def _unpacked(content: bytes) -> bytes:
    if content.startswith(_GZIP):
        # Measured before it is kept, so that a refusal takes no memory.
        sum(map(len, _chunks(gzip.GzipFile(fileobj=io.BytesIO(content)))))
        return gzip.decompress(content)
    if content.startswith(_ZIP):
        archive = zipfile.ZipFile(io.BytesIO(content))
        check_size(sum(part.file_size for part in archive.infolist()))
        names = [n for n in archive.namelist() if not re.search("^__MACOSX|/$", n)]
        if len(names) == 1:
            return b"".join(_chunks(archive.open(names[0])))
        if not {"[Content_Types].xml", "content.xml"} & set(names):
            raise InputError(f"this archive holds {len(names)} files. Unpack it first.")
        for name in names:
            _check_extent(_chunks(archive.open(name)))
    return content


def _check_extent(xml: Iterator[bytes], width: int = 0) -> None:
    """A sheet is laid out in full, so one stray cell far away could fill the memory."""
    for cells in filter(None, map(_FILLED_CELL.findall, xml)):
        for letters in {letters for letters, _ in cells}:
            width = max(width, sum((c - 64) * 26**k for k, c in enumerate(letters[::-1])))
        what = f"a sheet of {int(cells[-1][1]):,} rows and {width:,} columns"
        check_size(8 * CELL_BYTES * int(cells[-1][1]) * width, what)


def _grid(rows: Iterable[Iterable[object]]) -> Grid:
    # A workbook holds whole numbers as floats.
    texts = ([str(c).removesuffix(".0").replace("\0", "") for c in row] for row in rows)
    return Grid.of(enumerate(texts, 1))


def _workbook(content: bytes) -> dict[str, Grid]:
    require_extra("python_calamine", "files", "a workbook")
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    sheets = map(book.get_sheet_by_name, book.sheet_names)
    return {sheet.name: _grid(sheet.to_python(skip_empty_area=False)) for sheet in sheets}


def _parquet_rows(content: bytes, size: int = 0) -> Iterator[Iterable[object]]:
    require_extra("pyarrow", "files", "Parquet")
    from pyarrow import BufferReader, parquet

    about = (file := parquet.ParquetFile(BufferReader(content))).metadata
    check_size(sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups)))
    check_size(2 * CELL_BYTES * about.num_rows * about.num_columns)
    names = [field.name for field in file.schema_arrow if not field.type.num_fields]
    yield ["" if name.startswith("__index_level_") else name for name in names]
    for batch in file.iter_batches(256, columns=names, use_threads=False):
        texts = [column.cast("string").fill_null("") for column in batch.columns]
        check_size(size := size + sum(column.nbytes for column in texts))
        yield from zip(*(column.to_pylist() for column in texts), strict=True)
