"""Bad or ambiguous input stops with its cause, and the flag it names settles it."""

import re

import numpy as np
import pytest

from vral_jax._app.files import InputError, Options, grid, read_returns

CLEAN = "Date,A,B\n2024-01-02,10.5,20.5\n2024-01-03,10.6,20.4\n2024-01-04,10.7,20.3\n"


def daily(header, rows):
    lines = [
        ",".join([f"2024-01-{day:02}", *map(str, row)]) for day, row in enumerate(rows, 1)
    ]
    return "\n".join([header, *lines])


QUOTES = [(100 + i % 2, 103, 98, 101 - i % 2) for i in range(12)]
AMBIGUOUS = {
    "day or month": (
        "Date,A\n01/02/2024,10\n02/01/2024,11\n",
        "line 2: '01/02/2024' may be day first or month first. Give --date-order",
        {"date_order": "dmy"},
        10 / 11 - 1,
    ),
    "decimals or thousands": (
        "Date;Close\n2024-01-02;1,000\n2024-01-03;30\n",
        "line 2: the mark in '1,000' may set off decimals or thousands",
        {"decimal": "point"},
        -0.97,
    ),
    "a mark that slipped": (
        daily("Date,Close", [(1.002,), (998.25,)]),
        "line 3: '998.25' for 'prices' is a move of +99525.7%",
        {"as_is": ["prices"]},
        998.25 / 1.002 - 1,
    ),
    "fraction or percent": (
        "A\n0.2\n-0.3\n0.4\n",
        "line 3: '-0.3' for 'A' may be a return as a fraction or in percent",
        {"values": "percent"},
        0.002,
    ),
    "small under a percent heading": (
        "A (%)\n0.02\n-0.03\n",
        "may be a return as a fraction or in percent",
        {"values": "returns"},
        0.02,
    ),
    "returns that never lose": (
        "A\n0.01\n0.04\n0.02\n",
        "moves too much for a price",
        {"values": "returns"},
        0.01,
    ),
    "steady small returns": (
        daily("Date,A", [(0.010,), (0.011,)]),
        "positive like prices, but all small",
        {"values": "returns"},
        0.01,
    ),
    "prices in no known order": ("A\n10\n11\n", "no dates", {"values": "prices"}, 0.1),
    "growth factors": (
        daily("Date,A", [(1.01,), (0.99,)] * 6),
        "growth factors",
        {"values": "prices"},
        0.99 / 1.01 - 1,
    ),
    "log returns": (
        "log_ret\n0.02\n-0.03\n",
        "log returns",
        {"values": "returns"},
        0.02,
    ),
    "prices beside returns": (
        daily("Date,A,B", [(10, 0.01), (11, -0.01)]),
        "'10' for 'A' looks like a price",
        {"columns": ["A"]},
        0.1,
    ),
    "quotes without a close": (
        daily("Date,Open,High,Low,End", QUOTES),
        "--columns",
        {"columns": ["End"]},
        100 / 101 - 1,
    ),
    "long with unknown fields": (
        "Date,Ticker,x,y\n2024-01-02,A,10,1\n2024-01-03,A,11,1\n",
        "several numbers: 'x', 'y'",
        {"columns": ["x"]},
        0.1,
    ),
    "a code page that is missed": (
        "Data,A\n1 paź 2024,10\n2 paź 2024,11\n3 paź 2024,12\n".encode("cp1250"),
        "if it looks garbled",
        {"encoding": "cp1250"},
        0.1,
    ),
}


@pytest.mark.parametrize(
    ("content", "message", "flags", "first"), AMBIGUOUS.values(), ids=AMBIGUOUS
)
def test_an_ambiguity_names_the_flag_that_settles_it(read, content, message, flags, first):
    with pytest.raises(InputError, match=re.escape(message)) as error:
        read(content)
    assert all(f"--{flag.replace('_', '-')}" in str(error.value) for flag in flags)
    assert read(content, **flags).values[0, 0] == pytest.approx(first)


BAD = {
    "empty": ("\n,,\n", "is empty"),
    "header only": ("Date,A,B\n", "no table"),
    "workbook": (b"PK\x03\x04....", "cut short, damaged or locked"),
    "binary": (CLEAN + "\0", "line 5 holds a zero byte"),
    "word": (CLEAN.replace("10.6", "ten"), "line 3, column 'A': 'ten'"),
    "zero price": (CLEAN.replace("10.6", "0"), "line 3: '0' for 'A' is not a positive"),
    "bad first date": (CLEAN.replace("01-02", "01-32"), "line 2: '2024-01-32'"),
    "bad middle date": (CLEAN.replace("01-03", "13-03"), "line 3: '2024-13-03'"),
    "bad last date": (CLEAN.replace("01-04", "01-44"), "line 4: '2024-01-44'"),
    "no date": (CLEAN.replace("2024-01-03", ""), "line 3: '' is not a date"),
    "same date": (CLEAN.replace("01-03", "01-02"), "line 2: '10.5' and line 3: '10.6'"),
    "same name": (CLEAN.replace("B", "A"), "two columns are named 'A'"),
    "unquoted thousands": (CLEAN.replace("20.4", "1,020.4"), "line 3 has 4 cells"),
    "two decimal marks": (
        CLEAN.replace("20.4", '"20,4"'),
        "line 3, column 'B': '20,4'",
    ),
    "open quote": (CLEAN.replace("10.5", '"10.5') + CLEAN, "line 2: a quote"),
    "some percent signs": ("A\n1%\n-2\n", "line 3: '-2' for 'A' has no percent sign"),
    "no overlap": (
        daily("Date,A,B", [(10, ""), (11, ""), ("", 5), ("", 6)]),
        "'A' lacks 2, 'B' lacks 2",
    ),
    "tables side by side": (
        "Date,A,Date,B\n2024-01-02,10,2024-01-02,20\n2024-01-03,11,2024-01-04,21\n",
        "line 3 has two dates",
    ),
    "transposed": (
        "Name,2024-01-02,2024-01-03,2024-01-04\nA,1.1,1.2,1.3\nB,2.1,2.2,2.3\n",
        "Transpose",
    ),
}


@pytest.mark.parametrize(("content", "message"), BAD.values(), ids=BAD)
def test_bad_input_names_its_cause(read, content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(content)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"columns": ["A", "C"]}, "'C'"),
        ({"table": 2}, "holds 1 table"),
        ({"encoding": "nonsense"}, "unknown encoding"),
    ],
)
def test_a_flag_that_does_not_fit_is_refused(read, flags, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN, **flags)


def test_an_open_date_order_is_refused_in_a_join(save):
    monthly = "Date,Close\n1/1/2024,10\n1/2/2024,11\n1/3/2024,12\n"
    paths = [save(monthly, "A.csv"), save(monthly, "B.csv")]
    with pytest.raises(InputError, match="--date-order"):
        read_returns(paths, Options())
    returns = read_returns(paths, Options(date_order="dmy"))
    np.testing.assert_allclose(returns.values[0], [0.1, 0.1])


def test_the_size_limit_covers_all_files_together(save, monkeypatch):
    monkeypatch.setattr(grid, "MAX_BYTES", len(CLEAN) + 1)
    with pytest.raises(InputError, match="over the limit"):
        read_returns([save(CLEAN, "A.csv"), save(CLEAN, "B.csv")], Options())
