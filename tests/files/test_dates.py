"""One format serves the whole column, and what only counts time is no asset."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from babel.dates import format_date
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.files.cases import csv_of, months, simple_returns, walk, weekdays
from vral_jax._app.files import InputError, Options, read_returns
from vral_jax._app.files.words import WORDS

PRICES = walk(40)
RETURNS = simple_returns(PRICES)
DAYS, MONTHS = weekdays(40, "2023-12-11"), months(40)
HOURS = [datetime(2024, 1, 30, 9, 30) + timedelta(hours=k) for k in range(40)]


def spelled(form, moments=DAYS):
    return [moment.strftime(form) for moment in moments]


def dated(*columns, header="When", step=1):
    columns = [list(column)[::step] for column in (*columns, *PRICES.T)]
    return csv_of(f"{header};A;B", *columns, separator=";")


def unix(moments, hours=0, unit=1):
    return [int(m.replace(tzinfo=UTC).timestamp() - 3600 * hours) * unit for m in moments]


KNOWN = {
    **{
        form: (DAYS, spelled(form))
        for form in (
            *("%Y/%m/%d", "%d.%m.%Y", "%d. %m. %Y", "%m/%d/%y", "%y-%m-%d", "%Y%m%d"),
            *("%d%m%Y", "%m%d%Y", "%y%m%d", "%d-%b-%y", "%y-%b-%d", "%d%b%Y", "%Y %b %d"),
            *("%A, %B %dth, %Y", "%Y年%m月%d日", "%Y년 %m월 %d일", "%a %b %d 00:00:00 %Y"),
            *("%Y-%m-%dT00:00:00.000Z", "%d/%m/%Y 12:00 AM", "%Y%m%d 16:00", "%Y%m%d.0"),
        )
    },
    **{
        form: (MONTHS, spelled(form, MONTHS))
        for form in (
            *("%Y%m", "%Y-%m", "%m/%Y", "%YM%m", "%b-%y", "%y-%b", "%B %Y", "%Y年%m月"),
            *("01/%m/%Y", "%m/01/%Y", "%m/%y"),
        )
    },
    **{
        form: (HOURS, spelled(form, HOURS))
        for form in ("%Y%m%d%H%M", "%Y%m%d%H%M%S", "%m/%d/%Y %I:%M %p", "%Y-%m-%d %H:%M")
    },
    "serial": (DAYS, [(day - datetime(1899, 12, 30)).days for day in DAYS]),
    **{f"Unix {unit}": (DAYS, unix(DAYS, unit=unit)) for unit in (1, 10**3, 10**9)},
    **{f"midnight at {h:+}": (DAYS, unix(DAYS, h)) for h in (-5, 1, 5.5, 9, 13)},
    "close in New York": (DAYS, unix(DAYS, -21)),
}


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(("moments", "cells"), KNOWN.values(), ids=KNOWN)
def test_each_spelling_gives_the_true_dates(read, moments, cells, step):
    returns = read(dated(cells, header="Date", step=step))
    np.testing.assert_allclose(returns.values, RETURNS)
    np.testing.assert_array_equal(returns.dates, np.array(moments[1:], "M8[s]"))


@settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(WORDS["languages"].split()),
    st.sampled_from(["d MMM y", "MMM d, y", "d. MMMM y", "EEE d MMM y", "LLLL y", "long"]),
    st.sampled_from([str, str.upper]),
)
def test_month_names_in_any_language(read, language, form, case):
    returns = read(dated([case(format_date(day, form, language)) for day in MONTHS]))
    np.testing.assert_array_equal(returns.dates, np.array(MONTHS[1:], "M8[s]"))


YEARS, NUMBERS = spelled("%Y", MONTHS), [month.month for month in MONTHS]
ORDERED = {
    **{form: dated(spelled(form)) for form in ("%b %d", "%d-%b", "%m/%d", "%d.%m.")},
    "without a year, newest first": dated(spelled("%b %d"), step=-1),
    "decimal years": dated(1991.5 + np.arange(40) / 260),
    "decimal months": dated((2019 + np.arange(40) / 12).round(3), step=-1),
    "row names and years": dated(range(1, 41), 1991.5 + np.arange(40) / 260, header=";t"),
    "years": dated(range(1980, 2020), step=-1),
    "quarters": dated(f"{2010 + k // 4}Q{k % 4 + 1}" for k in range(40)),
    "year, month": dated(YEARS, NUMBERS, header="År;Mån", step=-1),
    "month, year": dated(NUMBERS, YEARS, header="M;Y"),
    "year, name": dated(YEARS, spelled("%b", MONTHS), header="Y;M"),
    "year, quarter": dated(2010 + np.arange(40) // 4, np.arange(40) % 4 + 1, header="Y;Q"),
    "year, week": dated(spelled("%G", DAYS[:1]) * 40, range(3, 43), header="Y;W", step=-1),
    "three parts": dated(*map(spelled, ("%Y", "%m", "%d")), header="A1;M1;J1"),
    "three parts, year last": dated(*map(spelled, ("%d", "%m", "%Y")), header="T;M;J"),
    "date, time": dated(spelled("%F", HOURS), spelled("%R", HOURS), header="D;U"),
    "counter from 101": dated(spelled("%F"), range(101, 141), header="Date;Obs"),
    "counter": dated(spelled("%F"), range(1, 41), header="Date;Nr"),
    "parts again": dated(*map(spelled, ("%F", "%Y", "%m", "%u")), header="Date;Y;M;W"),
    "Unix time again": dated(spelled("%F"), unix(DAYS), header="Date;epoch"),
}


@pytest.mark.parametrize("content", ORDERED.values(), ids=ORDERED)
def test_what_counts_time_orders_the_rows_and_is_no_asset(read, content):
    returns = read(content)
    assert returns.names == ["A", "B"]
    np.testing.assert_allclose(returns.values, RETURNS)


def test_dates_without_a_year_can_come_round_again(read):
    prices = walk(600)
    returns = read(csv_of("Date,A,B", spelled("%b %d", weekdays(600)), *prices.T))
    np.testing.assert_allclose(returns.values, simple_returns(prices))


def test_dates_that_are_sure_only_in_their_order_are_not_passed_on(read):
    content = "Date,A\n1/1/2024,10\n1/2/2024,11\n1/3/2024,12\n"
    assert read(content).dates is None
    assert str(read(content, date_order="dmy").dates[-1]).startswith("2024-03-01")


@pytest.fixture
def join(save):
    """The same prices under two spellings of their times."""

    def join(first, second, **flags):
        files = zip("AB", (first, second), strict=True)
        paths = [save(csv_of(f"Date,{n}", cells, PRICES[:, 0]), n) for n, cells in files]
        return read_returns(paths, Options(**flags)).values

    return join


def in_zone(name, hours):
    return [f"{moment + timedelta(hours=hours):%F %R}{name}" for moment in HOURS]


EVERY_DAY = [datetime(2024, 1, 2) + timedelta(k) for k in range(40)]
TWICE = RETURNS[:, [0, 0]]


@pytest.mark.parametrize(
    ("name", "hours"),
    [(" EST", -5), (" CET", 1), ("+05:30", 5.5), (" GMT-3", -3), (" Asia/Tokyo", 9)],
)
def test_a_join_honours_the_zone(join, name, hours):
    np.testing.assert_allclose(join(in_zone(name, hours), unix(HOURS)), TWICE)


@pytest.mark.parametrize(
    ("first", "second", "cause", "zone"),
    [
        (in_zone(" CST", 8), in_zone(" UTC", 0), "'CST'", "Asia/Shanghai"),
        (in_zone("", -5), in_zone("Z", 0), "zone", "America/New_York"),
        (unix(EVERY_DAY, 9), spelled("%F", EVERY_DAY), "midnight", "+09:00"),
    ],
    ids=["ambiguous", "absent", "midnight"],
)
def test_a_join_stops_on_a_zone_in_doubt(join, first, second, cause, zone):
    with pytest.raises(InputError, match=f"{cause}.*--timezone"):
        join(first, second)
    np.testing.assert_allclose(join(first, second, timezone=zone), TWICE)


@pytest.mark.parametrize(("name", "hours"), [("CET", 2), ("EST", -4), ("PDT", -7)])
def test_a_zone_s_short_name_follows_summer_time(join, name, hours):
    summer = [moment + timedelta(days=150) for moment in HOURS]
    local = [f"{moment + timedelta(hours=hours):%F %I:%M %p}" for moment in summer]
    named = [f"{cell} {name}" for cell in local]
    np.testing.assert_allclose(join(named, unix(summer)), TWICE)
    np.testing.assert_allclose(join(local, unix(summer), timezone=name), TWICE)


def test_the_hour_that_comes_twice_is_told_by_its_zone(read):
    clocks = ["00:30 EDT", "01:30 EDT", "01:30 EST", "02:30 EST"]
    returns = read(
        csv_of("Time,A", [f"11/03/2024 {c}" for c in clocks], PRICES[:4, 0]),
        date_order="mdy",
    )
    assert np.diff(returns.dates).astype(int).tolist() == [3600, 3600]


def test_dates_without_a_year_are_not_joined_to_dates_with_one(join):
    with pytest.raises(InputError, match="without a year"):
        join(spelled("%b %d"), spelled("%F"))
