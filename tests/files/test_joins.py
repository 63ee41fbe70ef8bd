"""Assets with different units, calendars or frequencies give returns over one period."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.files.cases import changes, market
from vral_jax._app.files import InputError, Options, read_returns

PRICES = market()
RETURNS = changes(PRICES)
FORMS = {
    "prices": lambda prices: prices,
    "fractions": changes,
    "percent": lambda prices: 100 * changes(prices),
}
forms = st.sampled_from(list(FORMS.values()))
quick = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


def assert_same(returns, expected, may_lack=1):
    """No date shows where the first of a file's returns starts, so it may be left out."""
    assert len(expected) - may_lack <= len(returns.values) <= len(expected)
    np.testing.assert_allclose(returns.values, expected[-len(returns.values) :], atol=1e-12)


@quick
@given(forms, forms, st.integers(0, 1000))
def test_files_with_their_own_units_and_holidays(read_frames, first, second, seed):
    is_open = np.random.default_rng(seed).random((2, len(PRICES))) > 0.05
    is_open[:, :2] = True
    left, right = PRICES.loc[is_open[0], ["A", "B"]], PRICES.loc[is_open[1], ["C", "D"]]
    returns = read_frames(first(left), second(right))
    assert_same(returns, changes(PRICES[is_open.all(axis=0)]))


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_weekends_of_a_coin_count_towards_monday(read_frames, form):
    coin = market(600, 1, seed=1, step="D").add_prefix("coin ")
    expected = changes(coin.join(PRICES, how="inner"))
    assert_same(read_frames(form(coin), RETURNS), expected)
    assert_same(read_frames(form(coin).join(form(PRICES))), expected)


LABELS = {
    "last trading day": ("BME", lambda days: days),
    "last day": ("ME", lambda days: days),
    "month": ("ME", lambda days: days.strftime("%Y-%m")),
    "Sunday": ("W", lambda days: days),
    "quarter": ("QE", lambda days: days.to_period("Q")),
}


@pytest.mark.parametrize("form", [FORMS["prices"], changes], ids=["prices", "returns"])
@pytest.mark.parametrize(("step", "label"), LABELS.values(), ids=LABELS)
def test_days_are_compounded_to_a_slower_file_s_periods(read_frames, step, label, form):
    # The last period is not complete in the daily file.
    days = PRICES[:-3]
    slow = days.resample(step).last()
    fund = form(slow[["A"]].set_axis(label(slow.index)))
    assert_same(read_frames(fund, form(days[["B"]])), changes(slow[["A", "B"]])[:-1])


def test_months_among_days_in_one_file(read_frames):
    months = changes(PRICES.resample("BME").last()[:-1])
    assert_same(read_frames(RETURNS[["A"]].join(months["B"])), months[["A", "B"]])


def test_months_that_are_dated_differently(read_frames):
    months = changes(PRICES.resample("BME").last())
    other = months[["B"]].set_axis(months.index.strftime("%Y%m"))
    assert_same(read_frames(months[["A"]], other), months[["A", "B"]], may_lack=0)


def test_a_missing_return_loses_its_period_only(read_frames):
    holed = RETURNS.copy()
    holed.iloc[[7, 100], 1] = np.nan
    assert_same(read_frames(holed), holed.dropna(), may_lack=0)


def test_a_missing_month_is_not_set_against_two(read_frames):
    months = changes(PRICES.resample("BME").last()[:-1])
    holed = months.drop(months.index[5])
    assert_same(
        read_frames(holed[["A"]], RETURNS[["B"]]),
        months[["A", "B"]].drop(months.index[5:7]),
    )


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_long_gap_is_not_one_day(read_frames, form):
    holed = PRICES.copy()
    holed.iloc[100:200, 0] = np.nan
    expected = changes(holed).dropna()
    assert_same(read_frames(form(holed)), expected, may_lack=0)
    assert_same(read_frames(form(holed).dropna()), expected, may_lack=0)
    with_others = read_frames(holed[["A"]].dropna(), form(PRICES[["B", "C", "D"]]))
    assert_same(with_others, expected)


def test_days_are_not_counted_among_months(read_frames):
    months = PRICES.resample("BME").last()[:-1]
    days = PRICES[PRICES.index > months.index[-1]][:8]
    assert_same(read_frames(pd.concat([months, days])), changes(months), may_lack=0)


def test_a_file_of_zeros_is_cash(read_frames):
    cash = pd.DataFrame({"idle": 0.0}, RETURNS.index)
    assert_same(read_frames(100 * RETURNS, cash), RETURNS.join(cash), may_lack=0)


def test_a_week_of_holidays_is_no_gap(read_frames):
    prices = PRICES.drop(PRICES.index[20:27])
    assert_same(read_frames(prices), changes(prices), may_lack=0)


RATE = pd.DataFrame({"bills": np.linspace(0.3, 0.4, len(RETURNS))}, RETURNS.index)
DOUBTS = {
    "calm funds in percent": [8 * RETURNS],
    "steady funds in percent": [RETURNS + 0.015],
    "a column of fractions among percent": [RETURNS * [100, 100, 100, 1]],
    "a rate beside returns": [100 * RETURNS, RATE],
}


@pytest.mark.parametrize("frames", DOUBTS.values(), ids=DOUBTS)
def test_units_in_doubt_are_asked_for(read_frames, frames):
    with pytest.raises(InputError, match="--values"):
        read_frames(*frames)
    assert_same(read_frames(*frames, values="percent"), pd.concat(frames, axis=1) / 100)


def test_each_file_can_be_given_its_units(save):
    paths = [save((7 * RETURNS[[name]]).to_csv(), name) for name in "AB"]
    returns = read_returns(paths, Options(values="percent"), Options(values="returns"))
    assert_same(returns, RETURNS[["A", "B"]] * [0.07, 7])
