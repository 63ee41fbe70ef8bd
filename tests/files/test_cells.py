from datetime import UTC, datetime

import pytest

from vral_jax._files import InputError
from vral_jax._files.dates import is_date, parse_date
from vral_jax._files.numbers import Cell, parse_number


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
        *[(gap, "point", None) for gap in ("", "NA", "null", "#DIV/0!", "-", ".")],
        *[(code, "point", None) for code in ("-99.99", "-999")],
    ],
)
def test_number_spellings(text, mark, value):
    assert parse_number(Cell(1, text), mark, "A") == value


@pytest.mark.parametrize("text", ["inf", "1e999", "about 5", "1,5", "1.2.3", "(5", "5M"])
def test_a_bad_number_is_named_with_its_line(text):
    with pytest.raises(InputError, match="line 7, column 'A'") as error:
        parse_number(Cell(7, text), "point", "A")
    assert repr(text) in str(error.value)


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
    assert parse_date(text, "dmy") == datetime(2024, 1, 31, tzinfo=UTC)


@pytest.mark.parametrize(
    "text", ["199803", "1998-03", "03/1998", "1998M03", "Mar-98", "März 1998"]
)
def test_month_spellings(text):
    assert parse_date(text, "dmy") == datetime(1998, 3, 1, tzinfo=UTC)


@pytest.mark.parametrize("text", ["2024", "1.234.567", "12.5", "MAR", "2024-02-30"])
def test_numbers_and_tickers_are_not_spelled_dates(text):
    assert not is_date(text)
