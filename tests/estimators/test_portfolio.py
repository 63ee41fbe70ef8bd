"""Cash and one risky asset, whose weight is ten times the CVaR at level 0.75."""

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.back_test import back_test
from benchmarks.problems import cvar, factor_returns, sp500_returns
from tests.cases import RISKY
from vral_jax.estimators import CVaRPortfolio
from vral_jax.estimators._inputs import Columns
from vral_jax.estimators._mandate import group_rules

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")

FRAME = pd.DataFrame({"cash": 0.0, "risky": RISKY})
# Fits under this mandate share a program.
MANDATE = {"min_weight": None, "max_gross": 1.5, "on_infeasible": "least_cvar"}


def fit(frame=FRAME, sample_weight=None, level=0.75, **options):
    return CVaRPortfolio(level=level, **options).fit(frame, sample_weight=sample_weight)


@given(st.floats(0.001, 0.2), st.floats(0.5, 3))
def test_the_best_mean_has_its_closed_form(limit, cap):
    model = fit(max_cvar=limit, max_weight={"risky": cap}, min_weight={"cash": -2})
    risky = min(10 * limit, cap)
    np.testing.assert_allclose(model.weights_, [1 - risky, risky], atol=1e-4)
    assert (model.mean_return_, model.cvar_) == pytest.approx(
        (risky / 50, risky / 10), 1e-4
    )
    np.testing.assert_allclose(model.predict(FRAME), risky * RISKY, rtol=1e-4)
    assert model.score(FRAME) == pytest.approx(RISKY.mean() / RISKY.std())


def test_scenario_weights_are_repeated_rows():
    weighted = fit(sample_weight=[2, 1, 0, 1], level=0.5, max_cvar=0.01)
    repeated = fit(FRAME.iloc[[0, 0, 1, 3]], level=0.5, max_cvar=0.01)
    for model in (weighted, repeated):
        assert (model.weights_[1], model.mean_return_) == pytest.approx((0.5, 0.02), 1e-4)


def test_numbers_as_column_names_are_names_and_not_positions():
    model = fit(FRAME.set_axis([1, 0], axis=1), max_cvar=1, max_weight={0: 0.2})
    np.testing.assert_allclose(model.weights_, [0.8, 0.2], rtol=1e-4)


@pytest.mark.thorough
def test_the_least_cvar_and_the_frontier_have_their_closed_forms():
    np.testing.assert_allclose(fit().weights_, [1, 0], atol=1e-5)
    assert fit(min_return=0.01).cvar_ == pytest.approx(0.05, rel=1e-4)

    model = CVaRPortfolio(0.01, level=0.75, max_weight={"risky": 0.8})
    frontier, risky = model.frontier(FRAME, 5), np.linspace(0, 0.8, 5)
    np.testing.assert_allclose(frontier.weights[:, 1], risky, atol=1e-4)
    np.testing.assert_allclose(frontier.cvar, risky / 10, atol=1e-5)
    np.testing.assert_allclose(frontier.mean_return, risky / 50, atol=1e-5)
    assert not hasattr(model, "n_features_in_")


@pytest.mark.thorough
def test_a_limit_out_of_reach_says_what_is_attainable():
    with pytest.raises(ValueError, match="least attainable CVaR is 0.05(001)? at level"):
        fit(max_cvar=0.02, min_weight={"risky": 0.5})
    with pytest.raises(ValueError, match="highest attainable mean return is 0.0(2|1999)"):
        fit(min_return=0.03)
    with pytest.raises(ValueError, match="finite min_weight or max_weight"):
        CVaRPortfolio(min_weight=None).frontier(FRAME)


@given(st.integers(0, 999), st.integers(-7, 5), st.sampled_from([0.003, 0.02, 0.1]))
def test_prices_are_refused_in_any_unit(seed, power, volatility):
    moves = np.random.default_rng(seed).normal(0, volatility, (60, 2))
    prices, model = 10.0**power * np.cumprod(1 + moves, axis=0), fit(max_cvar=1)
    for method in (CVaRPortfolio().fit, CVaRPortfolio().frontier, model.predict):
        with pytest.raises(ValueError, match="looks like prices.*takes returns"):
            method(pd.DataFrame(prices, columns=FRAME.columns))
    with pytest.raises(ValueError, match="looks like prices"):
        fit(1 + moves)
    with pytest.raises(ValueError, match="Column 1 of X looks like prices"):
        fit(np.column_stack([moves[:, 0], 20 * np.cumprod(1 + moves[:, 1])]))


@given(st.integers(0, 999))
def test_returns_that_never_lose_are_not_taken_for_prices(seed):
    rng = np.random.default_rng(seed)
    bills = 0.4 + np.cumsum(rng.normal(0, 0.01, 100))
    in_percent = np.column_stack([bills + 1, rng.normal(1, 4, 100)])
    for returns in (in_percent, in_percent / 100, rng.uniform(0.01, 0.05, (100, 2))):
        best = returns.mean(axis=0).max()
        assert fit(returns, max_cvar=100).mean_return_ == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize(
    "members",
    [
        ["c", "b"],
        pd.Series(["b", "c"]),
        [False, True, True],
        np.arange(3) > 0,
        pl.Series([False, True, True]),
        pa.array([False, True, True]),
        pd.Series({"c": True, "b": True, "a": False}),
        {"b": True, "c": True},
    ],
)
def test_a_group_is_labels_or_a_mask(members):
    columns = Columns(pd.DataFrame(columns=list("abc")), 3)
    [rule] = group_rules(columns, {"risky": (members, None, 0.2)}).values()
    assert rule.fn(np.array([1, 10, 100]), None, None) == 110


def test_views_and_a_limit_on_each_position_have_their_closed_forms():
    model = CVaRPortfolio(1.0, level=0.75, min_weight=None, max_gross={"risky": 0.4})
    np.testing.assert_allclose(model.fit(FRAME).weights_, [0.6, 0.4], rtol=1e-4)
    model.set_params(**MANDATE, max_cvar=1.0, costs=0.001, previous_weights={"cash": 1})
    model.fit(FRAME, expected_returns=pd.Series({"risky": -0.01}))
    # Shorting 0.25 uses up the gross limit, and trades 0.25 of each asset.
    np.testing.assert_allclose(model.weights_, [1.25, -0.25])
    assert (model.cost_, model.mean_return_, model.cvar_) == pytest.approx(
        (0.0005, 0.0025 - 0.0005, 0.025 + 0.0005)
    )


@given(st.floats(0.01, 0.49), st.floats(0.0001, 0.018) | st.floats(0.022, 0.05))
def test_a_trade_is_made_only_if_it_earns_its_cost(held, cost):
    previous = [1 - held, held]
    model = fit(**MANDATE, max_cvar=0.05, costs={"risky": cost}, previous_weights=previous)
    if cost > 0.02:
        assert model.weights_.tolist() == previous and model.cost_ == 0
    else:
        bought = (0.05 - 0.1 * held) / (0.1 + cost)
        assert model.weights_[1] == pytest.approx(held + bought)
        assert model.mean_return_ == pytest.approx((held + bought) / 50 - cost * bought)
    assert model.solution_.constraints["gross"] == pytest.approx(-0.5)
    assert not model.fell_back_


def test_a_limit_out_of_reach_falls_back_on_the_least_cvar():
    options = MANDATE | {"min_weight": {"risky": 0.5}, "previous_weights": [0.2, 0.8]}
    model = fit(**options, max_cvar=0.02, costs=0.01)
    assert model.fell_back_ and model.cvar_ == pytest.approx(0.05 + 0.006)
    assert model.weights_ == pytest.approx([0.5, 0.5])
    with pytest.raises(ValueError, match="infeasible: .*gross"):
        model.set_params(min_weight={"risky": 2, "cash": -2}).fit(FRAME)


@pytest.mark.thorough
def test_a_target_and_the_frontier_are_net_of_costs_under_views():
    model = CVaRPortfolio(level=0.75, costs=0.005, previous_weights=[1, 0])
    views, risky = {"risky": 0.05}, np.linspace(0, 1, 3)
    frontier = model.frontier(FRAME, 3, expected_returns=views)
    np.testing.assert_allclose(frontier.mean_return, 0.04 * risky, atol=1e-5)
    np.testing.assert_allclose(frontier.cvar, 0.11 * risky, atol=1e-5)
    model.set_params(min_return=0.02).fit(FRAME, expected_returns=views)
    assert model.weights_ == pytest.approx([0.5, 0.5])
    with pytest.raises(ValueError, match="highest attainable mean return is 0.0(4|3999)"):
        model.set_params(min_return=0.1).fit(FRAME, expected_returns=views)
    model.set_params(on_infeasible="least_cvar").fit(FRAME, expected_returns=views)
    assert model.fell_back_ and model.weights_.tolist() == [1, 0]


@pytest.mark.thorough
def test_a_back_test_matches_cvxpy_and_compiles_once():
    returns = factor_returns(750, 6, 0)
    returns[400:450] *= 4
    options = MANDATE | {"min_weight": -0.2, "max_weight": 0.6, "costs": 1e-3}
    model = CVaRPortfolio(cvar(-returns[:250].mean(axis=1), 0.95), **options)
    months = pd.DataFrame(back_test(model, returns, 250, 23))
    assert months["objective"].max() < 1e-6 and months["weights"].max() < 1e-5
    assert months["fell back"].equals(months["CVXPY fell back"])
    assert 0 < months["fell back"].sum() < len(months)
    assert months["kept exactly"].sum() == months["untraded"].sum() > len(months)
    assert not months["compiled"][1:].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_cvar": 0.1, "min_return": 0}, "not both"),
        ({"max_cvar": [0.1, 0.2]}, "one limit for each level"),
        ({"max_cvar": np.inf}, "max_cvar must be finite"),
        ({"max_cvar": 0.1, "level": 95}, "level must be"),
        ({"level": [0.9, 0.99]}, "take one level"),
        ({"max_weight": 0.45}, "max_weight totals 0.9 over the 2 assets"),
        ({"min_weight": 0.6}, "min_weight totals 1.2"),
        ({"max_weight": {"gold": 0.1}}, "'gold', which is not a column"),
        ({"frame": FRAME.to_numpy(), "max_weight": {"cash": 1}}, "no column names"),
        ({"group_limits": {"all": ["cash", "risky"]}}, r"\(columns, lower, upper\)"),
        ({"group_limits": {"safe": ("cash", 0.5, 0.4)}}, "upper limit .* at least 0.5"),
        ({"group_limits": {"none": ([], 0, 1)}}, "names no column"),
        ({"group_limits": {"short": ([True], 0, 1)}}, r"shape \(1,\), but X has 2"),
        ({"frame": np.eye(3), "group_limits": {"g": ([0, 1, 1], 0, 1)}}, "be boolean"),
        ({"costs": 0.001}, "costs needs previous_weights"),
        ({"costs": [0, -1], "previous_weights": 0}, "costs must be at least 0"),
        ({"max_gross": 0.9}, "max_gross.* at least 1"),
        ({"max_gross": [0.4, 0.4]}, "within max_gross, totals 0.8"),
        ({"on_infeasible": "ignore"}, "on_infeasible must be"),
        ({"max_turnover": 0.1}, "needs previous_weights"),
        ({"sample_weight": [1, -1, 1, 1]}, "sample_weight must be"),
        ({"frame": FRAME.shift()}, "NaN"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(8))
def test_several_limits_groups_and_turnover_match_cvxpy(seed):
    returns, previous = factor_returns(400, 6, seed), np.full(6, 1 / 6)
    odds = np.random.default_rng(seed).dirichlet(np.full(400, 20))
    levels, w = [0.9, 0.99], cp.Variable(6)
    limits = [1.02 * cvar(-returns @ previous, level) for level in levels]
    risks = [
        (t := cp.Variable()) + odds @ cp.pos(-returns @ w - t) / (1 - level)
        for level in levels
    ]
    rules = [cp.sum(w) == 1, w >= -0.05, w <= 0.35, cp.norm1(w - previous) <= 0.5]
    rules += [w[0] + w[3] >= 0.3, w[0] + w[3] <= 0.36]
    best = cp.Problem(
        cp.Maximize(1e3 * odds @ returns @ w), [*rules, cp.hstack(risks) <= limits]
    ).solve("HIGHS")

    frame = pd.DataFrame(returns, columns=list("abcdef"))
    model = CVaRPortfolio(
        limits,
        level=levels,
        min_weight=-0.05,
        max_weight=0.35,
        group_limits={"pair": (["d", "a"], 0.3, 0.36)},
        max_turnover=0.5,
        previous_weights=previous,
    ).fit(frame, sample_weight=odds)
    assert 1e3 * model.mean_return_ == pytest.approx(best, rel=2e-5)
    assert np.all(model.cvar_ <= np.multiply(limits, 1 + 2e-5))
    np.testing.assert_allclose(model.weights_, w.value, atol=2e-3)

    with pytest.raises(ValueError, match="'min pair' and 'turnover' cannot hold together"):
        model.set_params(group_limits={"pair": (["d", "a"], 0.6, 0.7)}).fit(frame)


@pytest.mark.exhaustive
def test_sp500_reaches_the_optima_of_an_interior_point_solver(real_data):
    returns = sp500_returns()
    model = CVaRPortfolio(0.025).fit(returns)
    assert model.mean_return_ == pytest.approx(8.0083481e-4, rel=1e-5)
    assert model.cvar_ == pytest.approx(cvar(-model.predict(returns), 0.95), rel=1e-9)
    assert model.frontier(returns, 2).cvar[0] == pytest.approx(0.022534326, rel=1e-5)
