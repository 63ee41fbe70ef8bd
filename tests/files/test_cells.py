from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from vral_jax._app.files.dates import is_date, read_dates, seconds
from vral_jax._app.files.grid import Texts
from vral_jax._app.files.numbers import parse_numbers


def parse_date(text):
    return seconds(read_dates(Texts.of([text], np.ones(1)), "dmy").moments)[0]


@pytest.mark.parametrize(
    ("text", "mark", "value"),
    [
        ("1,234.5", "point", 1234.5),
        ("1.234,5", "comma", 1234.5),
        ("1 234,5 €", "comma", 1234.5),
        ("CHF 1’234.50", "point", 1234.5),
        ("₹1,23,456", "point", 123456),
        ("R$ 12,5", "comma", 12.5),
        ("-$1.50", "point", -1.5),
        ("(1.5%)", "point", -1.5),
        ("−1,5 %", "comma", -1.5),
        ("1.5-", "point", -1.5),
        ("+.5", "point", 0.5),
        ("1,5E-02", "comma", 0.015),
        *[(gap, "point", np.nan) for gap in ("", "NA", "null", "#DIV/0!", "-", ".")],
        *[(code, "point", np.nan) for code in ("-99.99", "-999")],
    ],
)
def test_number_spellings(text, mark, value):
    np.testing.assert_array_equal(parse_numbers(text, mark), [value])


@pytest.mark.parametrize("text", ["inf", "1e999", "about 5", "1,5", "1.2.3", "(5", "5M"])
def test_what_is_no_number_is_not_taken_for_a_gap(text):
    assert parse_numbers(f"1.5\0{text}", "point").tolist() == [1.5, np.inf]


@pytest.mark.parametrize(
    "text",
    [
        *("2024-01-31", "2024/1/31", "31.01.2024", "31/01/24", "31. 1. 2024"),
        *("31 Jan 2024", "31-JAN-24", "31jan2024", "Wednesday, January 31st, 2024"),
        *("31 janv. 2024", "31 de enero de 2024", "2024年1月31日"),
        *("20240131", "45322", "1706659200", "1706659200000"),
        *(
            "2024-01-31T00:00:00.000Z",
            "2024-01-30 19:00:00-05:00",
            "31/1/2024 12:00 AM",
        ),
    ],
)
def test_day_spellings(text):
    assert parse_date(text) == datetime(2024, 1, 31, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    "text", ["199803", "1998-03", "03/1998", "1998M03", "Mar-98", "März 1998"]
)
def test_month_spellings(text):
    assert parse_date(text) == datetime(1998, 3, 1, tzinfo=UTC).timestamp()


@pytest.mark.parametrize("text", ["2024", "1.234.567", "12.5", "MAR", "2024-02-30"])
def test_numbers_and_tickers_are_not_spelled_dates(text):
    assert not is_date(text)


@given(st.lists(st.decimals(-(10**8), 10**8, places=8) | st.integers(0, 10**6), min_size=1))
def test_a_column_is_read_exactly_as_float_reads_it(numbers):
    cells = [f"{number:f}".rstrip("0").rstrip(".") or "0" for number in numbers]
    expected = [float(cell) for cell in cells]
    assume(not {-99.99, -999, -999.99, -9999} & set(expected))
    column = "\0".join(cells)
    assert parse_numbers(column, "point").tolist() == expected
    assert parse_numbers(column.replace(".", ","), "comma").tolist() == expected
