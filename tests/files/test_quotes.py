"""What a column is shows in its values, whatever its heading."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.files.cases import bars, csv_of, simple_returns, walk, weekdays
from vral_jax._app.files import InputError

quick = settings(
    max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture]
)
DAYS = [f"{day:%F}" for day in weekdays(40)]
BARS = bars()
CLOSES = simple_returns(BARS["c"])[:, None]


def unknown(*columns):
    return csv_of(
        ",".join(["Päivä", *(f"ξ{i}" for i in range(len(columns)))]), DAYS, *columns
    )


@quick
@given(st.integers(0, 10_000), st.permutations("ohlcv"))
def test_the_close_is_found_in_any_order_of_columns(read, seed, order):
    quotes = bars(seed=seed, night=0.001)
    returns = read(unknown(*(quotes[field] for field in order)))
    np.testing.assert_allclose(returns.values[:, 0], simple_returns(quotes["c"]))
    assert returns.names == ["prices"]


@quick
@given(st.integers(0, 10_000), st.integers(3, 8), st.floats(0, 0.98))
def test_assets_that_move_together_are_not_taken_for_quotes(read, seed, assets, share):
    market, own = walk(40, 1, seed + 1), walk(40, assets, seed)
    prices = (market**share * own ** (1 - share) * (1 + np.arange(assets) / 50)).round(4)
    np.testing.assert_allclose(read(unknown(*prices.T)).values, simple_returns(prices))


def test_where_the_values_do_not_tell_the_close_the_usual_order_or_a_change_does(read):
    opens = (BARS["c"] * np.random.default_rng(1).normal(1, 0.004, 40)).round(2)
    close, high, low = BARS["c"], *(f(opens, BARS["c"]) for f in (np.maximum, np.minimum))
    high, low = (high * 1.004).round(2), (low / 1.004).round(2)
    change = [f"{value:.2%}" for value in (0, *CLOSES[:, 0])]
    np.testing.assert_allclose(read(unknown(opens, high, low, close)).values, CLOSES)
    np.testing.assert_allclose(
        read(unknown(close, opens, high, low, change)).values, CLOSES
    )
    with pytest.raises(InputError, match="no sure close.*--columns"):
        read(unknown(close, opens, high, low))


def test_an_adjusted_close_is_preferred_under_any_heading(read):
    adjusted = (BARS["c"] * np.repeat([0.97, 1], 20)).round(4)
    returns = read(unknown(*(BARS[field] for field in "ohlc"), adjusted, BARS["v"]))
    np.testing.assert_allclose(returns.values[:, 0], simple_returns(adjusted))


@pytest.mark.parametrize("fields", ["hlc", "cv", "ohlcv"])
def test_a_long_table_of_quotes(read, fields):
    other = bars(seed=1)
    columns = [np.concatenate([BARS[field], other[field]]) for field in fields]
    header = ",".join(["Päivä", "Osake", *(f"ξ{field}" for field in fields)])
    returns = read(csv_of(header, DAYS * 2, np.repeat([7203, 6758], 40), *columns))
    assert returns.names == ["7203", "6758"]
    closes = np.column_stack([BARS["c"], other["c"]])
    np.testing.assert_allclose(returns.values, simple_returns(closes))


def test_several_assets_quotes_under_unknown_headings_stop(read):
    with pytest.raises(InputError, match="--columns"):
        read(unknown(*BARS.values(), *bars(seed=1, start=80).values()))


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Газпром", "Сбербанк"]),
        ("gbk", ["贵州茅台", "中国平安"]),
        ("cp932", ["トヨタ自動車", "ソニー"]),
        ("cp949", ["삼성전자", "현대자동차"]),
        ("cp1252", ["Nestlé", "Ørsted"]),
    ],
)
def test_code_pages(read, encoding, names):
    word = {"cp1251": "Дата", "gbk": "日期", "cp932": "日付", "cp949": "날짜"}.get(
        encoding, ""
    )
    returns = read(csv_of(",".join([word, *names]), DAYS, *walk(40).T).encode(encoding))
    assert returns.names == names


@pytest.mark.parametrize(
    ("encoding", "name", "form"),
    [("cp1252", "A", "{} €"), ("cp1252", "A", "£{}"), ("utf-8", "ВТБ", "{}")],
)
def test_bytes_that_fit_several_code_pages(read, encoding, name, form):
    cells = map(form.format, BARS["c"])
    content = csv_of("Date\tTicker\tClose", DAYS, [name] * 40, cells, separator="\t")
    returns = read(content.encode(encoding))
    assert returns.names == [name]
    np.testing.assert_allclose(returns.values, CLOSES)


# A dividend in every period, and a split half way.
TOTAL = np.append(0.01, CLOSES[:, 0] + 0.001).round(6)
RAW = BARS["c"] * np.repeat([2, 1], 20)


@pytest.mark.parametrize(
    ("header", "given"),
    [
        ("Date,Close,Return", TOTAL),
        ("Date,Price,Total Return (%)", 100 * TOTAL),
        ("Päivä,Kurssi,Tuotto", TOTAL),
    ],
)
def test_a_given_return_beats_a_raw_price(read, header, given):
    np.testing.assert_allclose(read(csv_of(header, DAYS, RAW, given)).values[:, 0], TOTAL)


def test_the_price_can_still_be_asked_for(read):
    returns = read(
        csv_of("Date,Close,Return", DAYS, RAW, TOTAL), values="prices", as_is=["prices"]
    )
    np.testing.assert_allclose(returns.values[:, 0], simple_returns(RAW))


def test_a_return_that_contradicts_the_price_stops(read):
    with pytest.raises(InputError, match="does not follow 'Close'.*--values"):
        read(csv_of("Date,Close,Return", DAYS, RAW, TOTAL[::-1]))


@pytest.mark.parametrize("code", ["C", "B", "-66.0", "-99"])
def test_crsp_codes_are_gaps_and_its_negative_prices_are_midpoints(read, code):
    signed = BARS["c"] * np.resize([1, 1, -1], 40)
    returns = read(csv_of("date,PRC,RET", DAYS, signed, [code, *TOTAL[1:]]))
    np.testing.assert_allclose(returns.values[:, 0], TOTAL[1:])
    np.testing.assert_allclose(read(csv_of("date,PRC", DAYS, signed)).values, CLOSES)


@pytest.mark.parametrize(("mark", "separator"), [(".", ";"), (",", ";"), (".", ",")])
@pytest.mark.parametrize("start", [1000, 5000])
def test_whole_prices_with_a_mark_for_thousands(read, mark, separator, start):
    prices = walk(40, start=start).round()
    cells = [
        [f"{price:,.0f}".replace(",", mark) for price in column] for column in prices.T
    ]
    content = csv_of(separator.join(["Date", "A", "B"]), DAYS, *cells, separator=separator)
    np.testing.assert_allclose(read(content).values, simple_returns(prices))


def test_var_is_a_ticker_if_it_holds_prices_and_otherwise_a_change(read):
    prices = walk(40)
    both = read(csv_of("Date,MSFT,VAR", DAYS, *prices.T))
    assert both.names == ["MSFT", "VAR"]
    np.testing.assert_allclose(both.values, simple_returns(prices))
    changes = np.diff(prices[:, 0], prepend=100)
    assert read(csv_of("Date,MSFT,VAR", DAYS, prices[:, 0], changes)).values.shape[1] == 1
