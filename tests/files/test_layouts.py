"""One small table, saved in many ways, always gives the same returns."""

import numpy as np
import pytest

from vral_jax._app.files import Options, read_returns

ROWS = [
    ("2024-01-30", "1000.00", "50.00"),
    ("2024-01-31", "1100.00", "49.00"),
    ("2024-02-01", "1045.00", "49.98"),
    ("2024-02-02", "1045.00", "44.982"),
]
RETURNS = np.array([[0.1, -0.02], [-0.05, 0.02], [0.0, -0.1]])


def table(header="Date,A,B", row="{d},{a},{b}", rows=ROWS):
    lines = [row.format(d=d, a=a, b=b, i=i) for i, (d, a, b) in enumerate(rows)]
    return "\n".join([header, *lines, ""])


def dated(*dates):
    return table(rows=[(d, a, b) for d, (_, a, b) in zip(dates, ROWS, strict=True)])


def inserted(text):
    return CLEAN.replace("2024-02-01", f"{text}\n2024-02-01")


CLEAN = table()
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAME = {
    "clean": CLEAN,
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "old mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "markdown": table("| Date | A | B |\n|---|--:|--:|", "| {d} | {a} | {b} |"),
    "decimal comma": EUROPEAN,
    "thousands": EUROPEAN.replace(";1", ";1."),
    "currency": table(row='{d},"${a}",{b} EUR').replace("$1", "$1,"),
    "full width": CLEAN.replace("1100", "１１００"),
    "titles": "sep=,\nPrices, daily\nExported,2024-03-01\nRows,4\n\n" + CLEAN,
    "date as title": "2024-03-01\n" + CLEAN,
    "footer": CLEAN + "Total,4190.00,193.96\n,,\nSource: a bank, 2024\n",
    "notes inside": inserted("\n,,\n# new month, new prices, same assets"),
    "repeated header": inserted("\nDate,A,B"),
    "repeated row": inserted("2024-01-31,1100,49"),
    "units row": table("Date,A,B\n,USD,EUR"),
    "group row": table(",Shares,\nDate,A,B"),
    "second table": CLEAN + "\nVolumes\n" + table(row="{d},7,8"),
    "second table, untitled": CLEAN + "\n" + table(row="{d},7,8"),
    "newest first": table(rows=ROWS[::-1]),
    "shuffled": table(rows=[ROWS[i] for i in (2, 0, 3, 1)]),
    "date last": table("A,B,Date", "{a},{b},{d}"),
    "index column": table(",Date,A,B", "{i},{d},{a},{b}"),
    "no heading above dates": table("A,B"),
    "text and empty columns": table("Date,A,Note,B,C,", "{d},{a},ok,{b},,"),
    "volume column": table("Date,A,B,Volume", "{d},{a},{b},10{i}"),
    "day first": dated("30/01/24", "31/01/24", "01/02/24", "02/02/24"),
    "month first": dated("1/30/2024", "1/31/2024", "2/1/2024", "2/2/2024"),
    "year first": dated("24-01-30", "24-01-31", "24-02-01", "24-02-02"),
    "order does not matter": dated("1/1/2024", "1/2/2024", "1/3/2024", "1/4/2024"),
    "unnamed months": dated("202311", "202312", "202401", "202402").replace("Date", "t"),
    "serial days": dated("45321", "45322", "45323", "45324"),
    "split date": dated("2023,11", "2023,12", "2024,1", "2024,2").replace(
        "Date", "Year,Month"
    ),
    "intraday": table("Date,Time,A,B", "2024-01-30,1{i}:00,{a},{b}"),
    "long": table("Date,Ticker,Close,Volume", "{d},A,{a},5\n{d},B,{b},6"),
    "long, unknown words": table("Tag,Ort,Titel,Wert", "{d},X,A,{a}\n{d},X,B,{b}"),
    "long by asset": table("id,date,price", "A,{d},{a}")
    + table("id,date,price", "B,{d},{b}"),
    "fields over tickers": table(
        "Price,Close,Close,Open,Open\nTicker,A,B,A,B\nDate,,,,", "{d},{a},{b},7,8"
    ),
    "tickers over fields": table(
        "Ticker,A,A,B,B\nPrice,Open,Close,Open,Close\nDate,,,,", "{d},7,{a},8,{b}"
    ),
    "merged tickers": table(",A,,B,\nDate,Close,Volume,Close,Volume", "{d},{a},7,{b},8"),
    "joined headings": table(
        "Date,A.Close,A.Adjusted,Volume_B,Adj Close_B", "{d},7,{a},8,{b}"
    ),
    "fractions": "A,B\n0.1,-0.02\n-0.05,0.02\n0,-0.1\n",
    "commented header": "# A B\n0.1 -0.02\n-0.05 0.02\n0 -0.1\n",
    "percent": ",A,B\n202401,10,-2\n202402,-5,2\n202403,0,-10\n202404,-99.99,1\n",
    "percent signs": "A;B\n10,0%;-2%\n-5%;2%\n0;-10%\n",
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_every_way_of_saving_gives_the_same_returns(read, content):
    returns = read(content)
    assert returns.names == ["A", "B"]
    np.testing.assert_allclose(returns.values, RETURNS, atol=1e-12)


@pytest.mark.parametrize(
    "names",
    [
        ("7203", "6758"),
        ("LOW", "OPEN"),
        ("NAV", "MSFT"),
        ("VAR", "Low Vol"),
        ("High Dividend", "High Yield"),
        ("Gold Price", "Oil Price"),
        ("USD", "EUR"),
        ("MSFT", "DAY"),
        ("Nestlé", "ｘ²"),
    ],
)
def test_names_that_look_like_something_else_are_kept(read, names):
    content = table(",".join(["Date", *names]))
    assert read(content).names == list(names)
    assert read(content, columns=names[1:]).names == list(names[1:])


def test_an_accent_stored_apart_names_the_same_asset(read):
    assert read(table("Date,Nestle\u0301,B")).names == ["Nestl\u00e9", "B"]


def test_the_first_row_of_data_is_not_taken_for_a_header(read):
    returns = read(table(header=""))
    assert returns.names == ["column 2", "column 3"]
    np.testing.assert_allclose(returns.values, RETURNS, atol=1e-12)


def test_quotes_are_one_asset_at_its_adjusted_close(read):
    content = table("Date,Open,High,Low,Close,Adj Close,Trades", "{d},{b},9,1,5,{a},3")
    assert read(content).names == ["prices"]
    np.testing.assert_allclose(read(content).values, RETURNS[:, :1], atol=1e-12)
    np.testing.assert_allclose(read(content, columns=["Open"]).values, RETURNS[:, 1:])


@pytest.mark.parametrize("heading", ["Close", "Wert"])
def test_files_are_joined_on_their_dates(save, heading):
    first = table(f"Date,{heading}", "{d},{a}", [("2024-01-29", "990", ""), *ROWS])
    second = table(f"Date;{heading}", "{d} 16:00:00-05:00;{b}", ROWS[::-1])
    returns = read_returns([save(first, "A.csv"), save(second, "B.csv")], Options())
    assert returns.names == ["A", "B"]
    np.testing.assert_allclose(returns.values, RETURNS, atol=1e-12)
    assert "'B' lacks 1" in "\n".join(returns.notes)


def test_a_gap_is_bridged_and_blamed_on_its_column(read):
    returns = read(CLEAN.replace("49.00", "n/a"))
    np.testing.assert_allclose(returns.values, [[0.045, -0.0004], [0, -0.1]], atol=1e-12)
    assert "3 of 4 dates are complete: 'B' lacks 1" in "\n".join(returns.notes)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (SAME["newest first"], "newest first"),
        (SAME["second table"], "number 1 of 2 (see --table)"),
        (SAME["footer"], "on line 6, 8"),
        (SAME["volume column"], "ignored: 'Volume'"),
        (SAME["percent"], "in percent"),
        (SAME["decimal comma"], "decimal comma"),
        (table("Date,Nestlé,B").encode("cp1252"), "read as cp1252"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_the_notes_say_what_was_decided(read, content, note):
    assert note in "\n".join(read(content).notes)


def test_a_later_table_can_be_chosen(read):
    returns = read(table(row="{d},7,8") + "\nPrices\n" + CLEAN, table=2)
    np.testing.assert_allclose(returns.values, RETURNS, atol=1e-12)


def test_tickers_in_another_case_are_one_asset_unless_they_share_a_date(read):
    rows = "date,ticker,price\n2024-01-02,{},100\n2024-01-03,Acme,101\n2024-01-04,Acme,99\n"
    rows += "2024-01-02,{},50\n2024-01-03,{},51\n2024-01-04,{},52\n"
    rows += "2024-01-05,Acme,98\n2024-01-05,{},53\n"
    merged = read(rows.format("ACME", "B", "Ｂ", "B", "B"))
    assert merged.names == ["Acme", "B"]
    assert merged.values[0].tolist() == pytest.approx([0.01, 0.02])
    assert "  tickers: read 'ACME' as 'Acme'" in merged.notes
    assert read(rows.format("Acme", *["ACME"] * 4)).names == ["Acme", "ACME"]
