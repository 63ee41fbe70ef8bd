"""The figures of the report and of the JSON, against closed forms."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vral_jax._app.answer import figures, periods_per_year

# Over the first four months, a weight w in `risky` earns 0.02 w with a CVaR of 0.1 w.
MONTHS = """Date,risky,cash
2024-01,0.10,0
2024-02,0.06,0
2024-03,0.02,0
2024-04,-0.10,0
"""
LONGER = MONTHS + "2024-05,-0.20,0\n2024-06,0.04,0\n"
VOLATILITY = math.sqrt((0.08**2 + 0.04**2 + 0.12**2) / 3)


@pytest.fixture
def answer(run):
    return lambda *flags, content=MONTHS: json.loads(
        run("--json", *flags, content=content)[1]
    )


def close(**expected):
    return pytest.approx(expected, rel=1e-3, abs=1e-7)


def risky(weight):
    return {
        "mean_return": 0.02 * weight,
        "cvar": 0.1 * weight,
        "var": -0.02 * weight,
        "volatility": VOLATILITY * weight,
        "yearly_mean_return": 0.24 * weight,
        "yearly_volatility": math.sqrt(12) * VOLATILITY * weight,
    }


def test_the_figures_stand_beside_those_of_equal_weights(answer):
    found = answer("--max-cvar", "0.03")
    assert {key: found[key] for key in risky(0.3)} == close(**risky(0.3))
    assert found["equal_weights"] == close(**risky(0.5))
    assert (found["first_date"], found["last_date"]) == ("2024-01-01", "2024-04-01")
    assert (found["periods_per_year"], found["holdout"]) == (12, None)


@pytest.mark.parametrize(
    ("limit", "multiplier", "gain"), [(0.03, 0.2, 0.002), (0.095, 0.2, 0.001), (0.2, 0, 0)]
)
def test_one_more_point_earns_only_as_far_as_the_limit_binds(
    answer, limit, multiplier, gain
):
    assert answer("--max-cvar", limit)["limit"] == close(
        max_cvar=limit,
        binds=gain > 0,
        multiplier=multiplier,
        gain=gain,
        yearly_gain=12 * gain,
    )


def test_the_report_lists_the_largest_holding_first_and_no_zeros(run):
    code, out, err = run("--max-cvar", "0.03", content=MONTHS)
    lines = [" ".join(line.split()) for line in out.splitlines()]
    assert (code, err) == (0, "")
    assert lines.index("cash 70.00%") + 1 == lines.index("risky 30.00%")
    assert {"mean return, yearly 7.200% 12.000%", "CVaR at 75% 3.000% 5.000%"} < set(lines)
    assert "binds: one more point would add 0.200% a period, or 2.400% a year" in out

    _, out, _ = run("--max-cvar", "0.5")
    assert "100.00%" in out and "\ncash" not in out
    assert "does not bind" in out and "yearly" not in out


@pytest.mark.thorough
def test_a_holdout_is_reported_but_not_fitted_on(answer, run):
    flags = "--max-cvar", "0.03", "--holdout", "33%"
    found = answer(*flags, content=LONGER)
    later = found["holdout"]
    assert (found["rows"], later["rows"], later["first_date"]) == (4, 2, "2024-05-01")
    assert found["weights"] == close(risky=0.3, cash=0.7)
    assert (later["mean_return"], later["cvar"]) == pytest.approx((-0.024, 0.06), rel=1e-3)
    assert later["equal_weights"]["cvar"] == pytest.approx(0.1)
    assert "Held out: 2 periods, 2024-05-01 to 2024-06-01" in run(*flags, content=LONGER)[1]


def test_a_holdout_that_leaves_too_few_rows_is_refused(run):
    code, _, err = run("--holdout", "0.1")
    assert code == 2 and "4 to fit on and 0 to hold out" in err


def test_without_a_limit_it_finds_the_least_cvar(answer):
    # The worst losses are 0.1 w and 0.05 (1 - w), which meet at a third.
    found = answer(content="A,B\n-0.10,0\n0,-0.05\n0.08,0.02\n0.04,0.06\n")
    assert found["weights"] == close(A=1 / 3, B=2 / 3)
    assert (found["cvar"], found["limit"]) == (pytest.approx(0.1 / 3, rel=1e-4), None)


@given(st.integers(0, 1000), st.integers(2, 50), st.floats(0, 0.99))
def test_cvar_is_the_mean_of_the_worst_share_of_losses(seed, rows, level):
    losses = np.sort(np.random.default_rng(seed).normal(size=rows))[::-1]
    shares = np.clip((1 - level) * rows - np.arange(rows), 0, 1)
    assert figures(-losses, level, None)["cvar"] == pytest.approx(
        shares @ losses / shares.sum()
    )


@pytest.mark.parametrize(
    ("step", "per_year"),
    [("B", 252), ("D", 365), ("W", 52), ("BME", 12), ("QE", 4), ("YE", 1), ("h", 24 * 365)],
)
def test_periods_per_year_survive_a_missing_stretch(step, per_year):
    dates = pd.date_range("1700-01-01", periods=400, freq=step, unit="s").to_numpy()
    assert periods_per_year(np.delete(dates, range(100, 130))) == per_year
