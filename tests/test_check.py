import jax
import numpy as np
import pytest
from scipy import stats

import vral_jax as vral
from benchmarks.problems import cvar
from benchmarks.samplers import shortage
from tests.cases import loss


@pytest.mark.thorough
def test_bounds_cover_the_truth_and_slater_bounds_the_multiplier():
    known, stock = shortage(1.0, 0.2), 1.8
    keys = jax.random.split(jax.random.key(0), 200)
    found = jax.vmap(lambda key: vral.check(known.problem, stock, key=key, samples=4000))(
        keys
    )
    excess, gap = np.exp(-stock) - 0.2, stock - np.log(5)
    covered = (excess <= found.constraint_bounds["unmet"]) & (gap <= found.gap)
    assert np.sum(covered) >= 190
    assert np.median(found.gap) <= 2 * gap
    errors = (found.constraints["unmet"] - excess) / found.constraint_errors["unmet"]
    assert np.std(errors) == pytest.approx(1, abs=0.15)
    assert np.median(found.multiplier_bound) >= gap / -excess >= 5


def test_held_out_rows_give_standard_errors():
    rows, x = np.random.default_rng(0).standard_normal((600, 2)), np.array([0.3, 0.7])
    problem = vral.Problem(
        loss, constraints={"risk": vral.CVaR(loss, 0.9, 1.0)}, data=vral.Dataset(rows)
    )
    found, losses = vral.check(problem, x, gap=False), -rows @ x
    assert found.objective == pytest.approx(losses.mean())
    assert found.objective_error == pytest.approx(stats.sem(losses))
    assert found.constraints["risk"] == pytest.approx(cvar(losses, 0.9) - 1)
    beyond = np.maximum(losses - np.quantile(losses, 0.9), 0) / 0.1
    assert found.constraint_errors["risk"] == pytest.approx(stats.sem(beyond), rel=0.01)
    assert found.gap == np.inf


def risk_of(rows, level):
    risk = vral.CVaR(lambda x, loss, args: x * loss, level)
    problem = vral.Problem(loss_of_x, constraints={"risk": risk}, data=vral.Dataset(rows))
    return vral.check(problem, 1.0, gap=False)


def loss_of_x(x, sample, args):
    return -x


def test_too_few_rows_in_a_tail_are_refused():
    with pytest.raises(ValueError, match="'risk': it has 4 in its tail.*5 times as many"):
        risk_of(np.linspace(0, 1, 400), 0.99)


def test_the_fewest_rows_that_are_allowed_cover_a_heavy_tail():
    edge = stats.t.ppf(0.95, 4)
    truth = (4 + edge**2) / 3 * stats.t.pdf(edge, 4) / 0.05
    sets = np.random.default_rng(0).standard_t(4, (1000, 400))
    bounds = jax.vmap(lambda rows, level: risk_of(rows, level).constraint_bounds["risk"])
    assert np.mean(bounds(sets, np.full(1000, 0.95)) < truth) <= 0.05
    assert np.all(bounds(sets, np.full(1000, 0.99)) == np.inf)
