"""From a file to its sheets: text, a workbook or Parquet, compressed or not."""

import gzip
import io
import json
import re
import zipfile
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import Any

from . import grid
from .grid import CELL_BYTES, Grid, check_size
from .options import InputError, Notes, Options
from .text import read_text
from .workbooks import read_xls, read_zipped

_GZIP, _ZIP, _OLD_EXCEL, _PARQUET = b"\x1f\x8b", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"


def read_sheets(path: str, options: Options, notes: Notes) -> dict[str, Grid]:
    """By name. Only a workbook has several, or names them."""
    try:
        with open(path, "rb") as file:
            content = _unpacked(file)
        if content.startswith(_PARQUET):
            return {"": _grid(_parquet_rows(content), options.decimal)}
        if reader := {_ZIP: read_zipped, _OLD_EXCEL: read_xls}.get(content[:4]):
            return {name: _grid(rows, options.decimal) for name, rows in reader(content)}
    except InputError:
        raise
    except ModuleNotFoundError as error:
        raise InputError(f"it needs {error.name}, from the 'files' extra.") from None
    except Exception as error:
        # Each library has errors of its own for a file that it cannot make out.
        cause = getattr(error, "strerror", "") or f"cut short, damaged or locked ({error})"
        raise InputError(f"cannot read it: {cause}.") from None
    return {"": read_text(content, options.encoding, notes)}


def _unpacked(stream: Any) -> bytes:
    # A pipe or a compressed stream has no size until it is read.
    check_size(len(content := stream.read(grid.MAX_BYTES + 1)))
    if content.startswith(_GZIP):
        return _unpacked(gzip.open(io.BytesIO(content)))
    if content.startswith(_ZIP):
        archive = zipfile.ZipFile(io.BytesIO(content))
        check_size(sum(part.file_size for part in archive.infolist()))
        names = [n for n in archive.namelist() if not re.search("^__MACOSX|/$", n)]
        if len(names) == 1:
            return _unpacked(archive.open(names[0]))
        if not {"[Content_Types].xml", "content.xml"} & set(names):
            raise InputError(f"this archive holds {len(names)} files. Unpack it first.")
    return content


def _grid(rows: Iterable[Iterable[object]], mark: str | None) -> Grid:
    def text(cell: object) -> str:
        if isinstance(cell, float | Decimal):
            # Whole numbers come as floats, and 1.234 must not pass for 1,234.
            digits = str(cell).removesuffix(".0").replace(".", ".,"[mark == "comma"])
            return digits + "0" * (digits[-4:-3] in (".", ","))
        cell = cell.decode(errors="backslashreplace") if type(cell) is bytes else cell
        return "" if cell is None else str(cell).replace("\0", "")

    return Grid.of(enumerate((list(map(text, row)) for row in rows), 1))


def _parquet_rows(content: bytes, size: int = 0) -> Iterator[Iterable[object]]:
    """A data frame's index comes first, as it does in a CSV file."""
    from pyarrow import BufferReader, parquet

    file = parquet.ParquetFile(BufferReader(content), page_checksum_verification=True)
    about, schema = file.metadata, file.schema_arrow
    check_size(sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups)))
    check_size(2 * CELL_BYTES * about.num_rows * about.num_columns)
    frame = json.loads((schema.metadata or {}).get(b"pandas", "{}"))
    kinds = {c.get("field_name"): c["numpy_type"] for c in frame.get("columns", [])}
    names = [field.name for field in schema if not field.type.num_fields]
    names.sort(key=lambda name: name not in frame.get("index_columns", []))
    yield ["" if name.startswith("__index_level_") else name for name in names]
    for batch in file.iter_batches(256, columns=names, use_threads=False):
        check_size(size := size + batch.nbytes)
        yield from zip(*(_values(batch[n], kinds.get(n, "")) for n in names), strict=True)


def _values(column: Any, kind: str) -> list[Any]:
    if kind.startswith("period["):
        from pandas import PeriodIndex

        spans: Any = PeriodIndex.from_ordinals(column.cast("int64"), freq=kind[7:-1])
        # A week is dated by its last day, and other periods by their start.
        return list((spans.asfreq("D") if "W-" in kind else spans).to_timestamp())
    # As text, a float32 is the decimal that was meant, and a time keeps its offset.
    if column.type == "float32":
        return column.cast("string").cast("float64").to_pylist()
    return (column.cast("string") if "time" in str(column.type) else column).to_pylist()
