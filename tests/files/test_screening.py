"""Stale prices and splits stop the command. Cash and crashes do not."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.files.cases import changes, market
from vral_jax._app.files import InputError

PRICES = market()
ROWS = np.arange(len(PRICES))


def held(rows):
    return PRICES.assign(B=PRICES["B"].mask(rows).ffill().bfill())


STALE = {
    "delisted": held(ROWS > 30),
    "delisted lately": held(ROWS > 390),
    "filled in before its listing": held(ROWS < 150),
    "suspended": held((ROWS > 100) & (ROWS < 200)),
    "priced once a month": held(ROWS % 21 > 0),
    "dead from the start": held(ROWS > 0),
    "returns of 0": changes(held(ROWS > 300)),
}


@pytest.mark.parametrize("frame", STALE.values(), ids=STALE)
def test_a_stale_price_is_not_a_safe_asset(read_frames, frame):
    with pytest.raises(InputError, match="--exclude 'B'.*--as-is 'B'"):
        read_frames(frame)
    without = read_frames(frame, exclude=["B"])
    np.testing.assert_allclose(without.values, changes(PRICES[["A", "C", "D"]]))
    assert read_frames(frame, as_is=["B"]).names == list(PRICES)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from([1.5, 2, 3, 4, 7, 10, 20, 100, 1 / 2, 1 / 10, 1 / 35]),
    st.integers(1, len(PRICES) - 1),
    st.sampled_from([changes, lambda prices: prices]),
)
def test_a_split_is_not_a_crash(read_frames, ratio, day, form):
    raw = form(PRICES.assign(B=PRICES["B"] / np.where(day <= ROWS, ratio, 1)))
    with pytest.raises(InputError, match="for 'B' is a move.*--skip-splits.*--as-is 'B'"):
        read_frames(raw)
    others = changes(PRICES).drop(PRICES.index[day])
    np.testing.assert_allclose(read_frames(raw, skip_splits=True).values, others)


REAL = {
    "cash at par": PRICES.assign(B=100.0),
    "cash by name": PRICES.assign(Cash=1234.56),
    "interest that stops": PRICES.assign(B=1.0001 ** np.minimum(ROWS, 100) * 50),
    "a peg": PRICES.assign(B=np.where(ROWS == 50, 0.97, 1)),
    "holidays filled in": held(ROWS % 250 > 243),
    "weekends filled in": PRICES.asfreq("D").ffill(),
    "coarse ticks": (PRICES / 100).round(2),
    "one share's crash": PRICES.assign(B=PRICES["B"] * np.where(ROWS > 99, 0.58, 1)),
    "a collapse over days": PRICES.assign(
        B=PRICES["B"] * 0.7 ** (ROWS > 98) * 0.1 ** (ROWS > 99)
    ),
    "the market's crash": PRICES * np.where(ROWS > 99, 0.5, 1)[:, None],
    "an adjusted close": (PRICES["B"] / (1 + (ROWS > 99))).to_frame("Adj Close"),
}


@pytest.mark.parametrize("prices", REAL.values(), ids=REAL)
def test_what_markets_do_is_read_as_it_is(read_frames, prices):
    np.testing.assert_allclose(read_frames(prices).values, changes(prices), atol=1e-12)


def test_faults_before_the_common_dates_do_not_matter(read_frames):
    raw = held(ROWS < 50).assign(C=PRICES["C"] * (1 + (ROWS < 60)), D=PRICES["D"][100:])
    np.testing.assert_allclose(read_frames(raw).values, changes(PRICES[100:]))
