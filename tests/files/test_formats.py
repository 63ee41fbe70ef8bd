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
import xlwt

from tests.files.cases import simple_returns, walk, weekdays
from vral_jax._app.files import InputError, Options, grid, read_returns

PRICES = walk(30, start=1000)
FRAME = pd.DataFrame(PRICES, pd.Index(weekdays(30), name="Date"), ["Nestlé", "7203"])
LONG = FRAME.rename_axis(columns="Ticker").stack().rename("Close").reset_index()
BY_TICKER = pd.concat(
    {name: FRAME[name].rename("Close") for name in FRAME}, names=["Ticker"]
)
HOLED = FRAME.reset_index().set_axis(500 + np.arange(30) * 5 // 4)


def workbook(engine="openpyxl", /, **sheets):
    file = io.BytesIO()
    with pd.ExcelWriter(file, engine=engine) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, startrow=2, startcol=1)
        if "Hidden" in sheets:
            writer.sheets["Hidden"].sheet_state, writer.book.active = "hidden", 1
    return file.getvalue()


def old_workbook():
    """A hidden sheet, then a long table whose dates are merged."""
    book, file, style = xlwt.Workbook(), io.BytesIO(), xlwt.easyxf(num_format_str="D/M/YY")
    for name, prices in (("Old", PRICES + 1), ("New", PRICES)):
        sheet = book.add_sheet(name)
        sheet.visibility = int(name == "Old")
        for i, heading in enumerate(LONG):
            sheet.write(0, i, heading)
        for k, day in enumerate(weekdays(30)):
            sheet.write_merge(2 * k + 1, 2 * k + 2, 0, 0, day, style)
            for row, ticker, price in zip(
                (2 * k + 1, 2 * k + 2), FRAME, prices[k], strict=True
            ):
                sheet.write(row, 1, ticker)
                sheet.write(row, 2, price)
    book.save(file)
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
    "hidden sheet": workbook(Hidden=FRAME + 1, Prices=FRAME),
    "merged dates": workbook(Prices=LONG.set_index(["Date", "Ticker"])),
    "merged tickers": workbook(Prices=BY_TICKER),
    "merged in .ods": workbook("odf", Cover=FRAME.describe(), Prices=BY_TICKER),
    ".xls": old_workbook(),
    "zipped workbook": archive(workbook(Prices=FRAME)),
    "sheets that go on": workbook(A=FRAME[:10], B=FRAME[9:20], C=FRAME[20:]),
    "newest sheet first": workbook(B=FRAME[15:], A=FRAME.iloc[:15, ::-1]),
    "long sheets that go on": workbook(A=LONG[:30], B=LONG[30:]),
    "a sheet for each asset": workbook(**{n: FRAME[n].rename("Close") for n in FRAME}),
    "a sheet of returns too": workbook(Prices=FRAME, Returns=FRAME.pct_change()),
    "text that goes on": b"January\n%b\nFebruary\n%b"
    % (FRAME[:13].to_csv().encode(), FRAME[13:].to_csv().encode()),
    "Parquet with a row index": HOLED.to_parquet(),
    "Parquet with that as a column": HOLED.reset_index().to_parquet(),
    "text with that as a column": HOLED.reset_index().to_csv().encode(),
    "Parquet with a named index": HOLED.rename_axis("record").to_parquet(),
    "Parquet with an index of floats": HOLED.set_axis(HOLED.index / 8).to_parquet(),
    "Parquet with periods": FRAME.to_period("D").to_parquet(),
    "Parquet with bytes": FRAME.assign(
        id=[bytes([200 + k]) for k in range(30)]
    ).to_parquet(),
    "Parquet with an offset": FRAME.tz_localize("+09:00").to_parquet(),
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


def test_sheets_with_other_assets_are_joined_only_if_asked(read):
    content = workbook(Shares=FRAME, Bonds=FRAME.add_prefix("bond "))
    with pytest.raises(InputError, match="'Shares', 'Bonds'.*--table N.*--table all"):
        read(content)
    returns = read(content, table="all")
    np.testing.assert_array_equal(returns.values, np.tile(simple_returns(PRICES), 2))


def test_an_asset_may_start_on_a_later_sheet(read):
    returns = read(workbook(A=FRAME.iloc[:10, 1:], B=FRAME[10:]))
    assert returns.names == list(FRAME)[::-1]
    np.testing.assert_array_equal(returns.values, simple_returns(PRICES[10:, ::-1]))


def test_a_fault_on_a_later_sheet_names_it(read):
    later = FRAME[10:].astype(object)
    later.iloc[1, 0] = "ten"
    with pytest.raises(InputError, match="line 5 of 'B', column 'Nestlé': 'ten'"):
        read(workbook(A=FRAME[:10], B=later))


@pytest.mark.parametrize("name", ["workbook", ".xls", "Parquet", "Parquet of float32"])
def test_typed_numbers_have_no_decimal_mark(save, name):
    commas = FRAME.add_prefix("x").to_csv(sep=";", decimal=",")
    paths = [save(FILES[name], "typed"), save(commas)]
    returns = read_returns(paths, Options(decimal="comma"))
    np.testing.assert_array_equal(returns.values, np.tile(simple_returns(PRICES), 2))


@pytest.mark.parametrize(
    ("step", "second"),
    [
        ("M", "2020-02-01"),
        ("Q", "2020-04-01"),
        ("W-FRI", "2020-01-10"),
        ("h", "2020-01-01T01"),
    ],
)
def test_periods_in_parquet_give_their_dates(read, step, second):
    periods = pd.period_range("2020-01-01", periods=30, freq=step, name="When")
    assert read(FRAME.set_axis(periods).to_parquet()).dates[0] == np.datetime64(second)


def test_a_wrong_checksum_is_refused(read):
    content = FRAME.to_parquet(write_page_checksum=True, compression=None)
    with pytest.raises(InputError, match="damaged"):
        read(content.replace(PRICES[7, 0].tobytes(), (PRICES[7, 0] + 1).tobytes(), 1))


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


def test_nor_does_one_in_an_ods_file(read):
    packed, file = zipfile.ZipFile(io.BytesIO(FILES["merged in .ods"])), io.BytesIO()
    far = b"""<table:table-row table:number-rows-repeated="900000"/><table:table-row>
    <table:table-cell table:number-columns-repeated="999"/>
    <table:table-cell office:value-type="float" office:value="1"/></table:table-row>"""
    with zipfile.ZipFile(file, "w") as edited:
        for name in packed.namelist():
            edited.writestr(
                name, packed.read(name).replace(b"</table:table>", far + b"</table:table>")
            )
    with pytest.raises(InputError, match="1,000 columns is over the limit"):
        read(file.getvalue())


def test_an_xls_file_that_is_cut_short_is_refused(read):
    with pytest.raises(InputError, match="cut short"):
        read(FILES[".xls"][:1500])


@pytest.mark.parametrize(
    ("name", "library"),
    [("workbook", "python_calamine"), (".xls", "xlrd"), ("Parquet", "pyarrow")],
)
def test_a_missing_library_names_its_extra(read, monkeypatch, name, library):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match="the 'files' extra"):
        read(FILES[name])


@pytest.mark.thorough
def test_plain_text_loads_no_library_for_other_files(save):
    libraries = {"babel", "pandas", "pyarrow", "python_calamine", "xlrd"}
    program = (
        "import sys; from vral_jax._app.files import Options, read_returns;"
        f"read_returns([{save(TEXT)!r}], Options()); print({libraries} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"
