"""Workbooks, Parquet and compressed text."""

import gzip
import io
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.files.cases import simple_returns, walk, weekdays
from vral_jax._app.files import InputError, grid

PRICES = walk(30, start=1000)
FRAME = pd.DataFrame(PRICES, pd.Index(weekdays(30), name="Date"), ["Nestlé", "7203"])
LONG = FRAME.rename_axis(columns="Ticker").stack().rename("Close").reset_index()


def workbook(**sheets):
    file = io.BytesIO()
    with pd.ExcelWriter(file) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, startrow=2, startcol=1)
    return file.getvalue()


def archive(content):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr("prices.csv", content)
    return file.getvalue()


TEXT = FRAME.to_csv(float_format="%.2f").encode()
FILES = {
    "text": TEXT,
    "gzip": gzip.compress(TEXT),
    "zip": archive(TEXT),
    "workbook": workbook(Prices=FRAME),
    "workbook with a cover": workbook(Cover=FRAME.describe(), Prices=FRAME),
    "long workbook": workbook(Prices=LONG),
    "Parquet": FRAME.to_parquet(),
    "Parquet in a zone": FRAME.tz_localize("Asia/Tokyo").to_parquet(),
    "Parquet of float32": FRAME.astype("float32").to_parquet(),
    "long Parquet": LONG.astype({"Ticker": "category"}).iloc[[*range(60)]].to_parquet(),
    "Parquet with two levels": pd.concat(
        {"Close": FRAME, "Open": FRAME + 1}, axis=1
    ).to_parquet(),
}


@pytest.mark.parametrize("content", FILES.values(), ids=FILES)
def test_every_format_gives_the_very_same_returns(read, content):
    returns = read(content)
    assert returns.names == list(FRAME)
    np.testing.assert_array_equal(returns.values, simple_returns(PRICES))
    np.testing.assert_array_equal(returns.dates, FRAME.index[1:])


def test_a_later_sheet_can_be_chosen(read):
    returns = read(workbook(Old=FRAME + 1, New=FRAME), table=2)
    np.testing.assert_array_equal(returns.values, simple_returns(PRICES))
    assert "sheet 'New'" in "".join(returns.notes)


@pytest.mark.parametrize("cut", [2, 9, 20])
@pytest.mark.parametrize("name", ["text", "gzip", "zip", "workbook", "Parquet"])
def test_a_truncated_file_is_refused(read, name, cut):
    with pytest.raises(InputError, match="cut short"):
        read(FILES[name][:-cut])


@pytest.mark.parametrize("name", ["gzip", "zip", "workbook", "Parquet"])
def test_the_limit_applies_after_unpacking(read, monkeypatch, name):
    repeated = FRAME.iloc[[0] * 1000]
    text = repeated.to_csv().encode()
    makers = {
        "gzip": lambda: gzip.compress(text),
        "zip": lambda: archive(text),
        "workbook": lambda: workbook(Prices=repeated),
        "Parquet": repeated.to_parquet,
    }
    content = makers[name]()
    monkeypatch.setattr(grid, "MAX_BYTES", len(content))
    with pytest.raises(InputError, match="unpacked.* over the limit"):
        read(content)


def test_a_stray_cell_far_away_does_not_fill_the_memory(read):
    book, file = openpyxl.load_workbook(io.BytesIO(FILES["workbook"])), io.BytesIO()
    book.active["XFD1048576"] = 1
    book.save(file)
    with pytest.raises(InputError, match="1,048,576 rows and 16,384 columns"):
        read(file.getvalue())


@pytest.mark.parametrize(
    ("name", "library"), [("workbook", "python_calamine"), ("Parquet", "pyarrow")]
)
def test_a_missing_library_names_its_extra(read, monkeypatch, name, library):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match="the 'files' extra"):
        read(FILES[name])


@pytest.mark.thorough
def test_plain_text_loads_no_library_for_other_files(save):
    libraries = {"babel", "charset_normalizer", "pandas", "pyarrow", "python_calamine"}
    program = (
        "import sys; from vral_jax._app.files import Options, read_returns;"
        f"read_returns([{save(TEXT)!r}], Options()); print({libraries} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"
