import csv
import io
from datetime import date, timedelta

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from vral_jax._app.files import InputError

# Each example writes its file afresh, so the fixtures can be shared.
quick = settings(
    max_examples=100,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


@quick
@given(
    seed=st.integers(0, 1000),
    start=st.dates(date(1975, 1, 1), date(2020, 1, 1)),
    spelling=st.sampled_from(
        ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%b %d, %Y", "%Y%m%d"]
    ),
    separator=st.sampled_from(",;\t|"),
    marks=st.sampled_from([("", "."), (",", "."), (".", ","), ("\xa0", ",")]),
    currency=st.sampled_from(["{}", "${}", "{} €"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    step=st.sampled_from([1, -1]),
    is_long=st.booleans(),
    has_title=st.booleans(),
)
def test_prices_survive_any_mix_of_conventions(
    read,
    seed,
    start,
    spelling,
    separator,
    marks,
    currency,
    encoding,
    step,
    is_long,
    has_title,
):
    names = ["Nestlé", "Acme, Inc.", "B"]
    moves = np.random.default_rng(seed).normal(0, 0.02, (40, 3))
    prices = (np.exp(moves.cumsum(axis=0)) * [1000, 50, 20_000]).round(2)
    style = str.maketrans({",": marks[0], ".": marks[1]})
    body = []
    for day, row in list(enumerate(prices))[::step]:
        when = (start + timedelta(day)).strftime(spelling)
        cells = [currency.format(f"{price:,.2f}".translate(style)) for price in row]
        if is_long:
            body += [[when, *pair] for pair in zip(names, cells, strict=True)]
        else:
            body.append([when, *cells])
    header = ["Date", "Symbol", "Price"] if is_long else ["Date", *names]
    title = [["Closing prices"], []] if has_title else []
    file = io.StringIO()
    csv.writer(file, delimiter=separator).writerows([*title, header, *body])

    returns = read(file.getvalue().encode(encoding))
    assert returns.names == names
    np.testing.assert_array_equal(returns.values, prices[1:] / prices[:-1] - 1)


CELLS = [
    "",
    "Date",
    "Close",
    "Ticker",
    "A",
    "1",
    "2",
    "-0.5",
    "1,5",
    "5%",
    "²",
    '"',
    "#",
]
CELLS += ["2024-01-02", "2024-01-03", "1/2/24", "202401", "n/a", "Total", "1e308"]


@settings(quick, max_examples=300)
@given(st.lists(st.lists(st.sampled_from(CELLS), max_size=4), max_size=6))
def test_a_jumble_gives_finite_returns_or_a_message(read, rows):
    try:
        returns = read("\n".join(map(";".join, rows)))
    except InputError as error:
        assert str(error).endswith(".")
    else:
        assert np.isfinite(returns.values).all()
        assert returns.values.shape[1] == len(set(returns.names))
