"""Cash and one risky asset, whose weight is ten times the CVaR at level 0.75."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.problems import cvar, factor_returns, sp500_returns
from tests.cases import RISKY
from vral_jax.estimators import CVaRPortfolio

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")

FRAME = pd.DataFrame({"cash": 0.0, "risky": RISKY})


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


def test_prices_in_place_of_returns_bring_a_warning():
    with pytest.warns(UserWarning, match="takes returns"):
        fit(100 * (1 + FRAME).cumprod(), max_cvar=1)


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
