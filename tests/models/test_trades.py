import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vral_jax._models.trades import Trades


@given(st.integers(0, 2**32 - 1))
def test_costs_turnover_and_exposure_are_linear_in_the_parts(seed):
    rng = np.random.default_rng(seed)
    previous, weights = rng.standard_normal((2, 6)) * (rng.random((2, 6)) < 0.7)
    costs = rng.random(6)
    trades = Trades(previous, costs, max_turnover=1.0, max_gross=1.0)
    parts, rules = trades.parts(weights), trades.rules()
    np.testing.assert_allclose(parts.sum(axis=0), weights, atol=1e-14)
    assert trades.charge()(parts) == pytest.approx(costs @ abs(weights - previous))
    assert rules["turnover"].fn(parts) == pytest.approx(abs(weights - previous).sum())
    assert rules["gross"].fn(parts) == pytest.approx(abs(weights).sum())
