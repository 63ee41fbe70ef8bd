"""Working rows stand in for all the rows, and never give a verdict."""

import cvxpy as cp
import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import vral_jax as vral
from benchmarks.problems import cvar, factor_returns
from benchmarks.speed.portfolios import BestMean
from vral_jax._models.portfolio import best_mean
from vral_jax._oracle.leverage import random_probes
from vral_jax._oracle.plan import plan_of
from vral_jax._working.state import first_working, held_of
from vral_jax._working.verify import Query, verify

ROWS, COLUMNS, WIDTH = 220_000, 20, 0.01


def regression(seed):
    rng = np.random.default_rng(seed)
    features = rng.standard_normal((ROWS, COLUMNS))
    return features, rng.standard_t(3, ROWS), rng.uniform(0, 2, ROWS)


def deviation(x, row, args):
    return jnp.abs(row[0] @ x - row[1]) + 0.01 * x @ x


@eqx.filter_jit
def restricted_then_moved(oracle, move):
    centre, widths = 0 * move, jnp.full(1, WIDTH)
    plan = plan_of(oracle, ROWS)._replace(rows=ROWS // 8)
    query = Query(centre[None], widths, None, jnp.ones(1), 0.1 * random_probes(centre))
    first = first_working(oracle, plan, centre)
    held = held_of(oracle, plan, verify(oracle, plan, first, jnp.int32(ROWS), query)[0])
    return (
        held.restriction.chunk.weights,
        held.measures(move),
        held.tangent(move, widths)[1],
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_short_move_is_measured_as_on_all_the_rows(seed):
    features, targets, weights = regression(seed)
    problem = vral.Problem(deviation, data=vral.Dataset((features, targets), weights))
    move = 2e-4 * np.random.default_rng(seed).standard_normal(COLUMNS)
    kept, exact, jacobian = restricted_then_moved(vral.Oracle(problem, move), move)

    errors, shares = features @ move - targets, weights / weights.sum()
    slope = shares * np.clip(errors / WIDTH, -1, 1) @ features + 0.02 * move
    change = slope - shares * np.clip(-targets / WIDTH, -1, 1) @ features
    assert len(kept) == ROWS // 8 and kept.sum() == pytest.approx(1)
    assert np.linalg.norm(jacobian.objective - slope) < 0.05 * np.linalg.norm(change)
    assert exact[0] == pytest.approx(shares @ abs(errors) + 0.01 * move @ move, abs=1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-4), (np.float32, 1e-3)])
def test_a_large_portfolio_takes_few_passes(dtype, rtol):
    returns = factor_returns(400_000, 30)
    race = BestMean(returns, cvar(-returns.mean(axis=1), 0.95))
    problem = best_mean(vral.Dataset(returns), race.limit)
    solution = vral.solve(problem, np.full(30, 1 / 30, dtype))
    weights = np.asarray(solution.x, float)
    objective, violation = race.score(weights)
    assert objective == pytest.approx(race.optimum(weights), rel=rtol)
    assert violation <= rtol and solution.num_passes < 14


@pytest.mark.thorough
def test_columns_that_the_working_rows_miss_still_get_their_medians():
    """Each rare column is 1 on five rows of its own, where all others are 0."""
    features, targets, _ = regression(0)
    features[:, 10:], features[:50] = 0, np.eye(10, COLUMNS, 10).repeat(5, axis=0)
    targets[:50] += 30
    features[50:] = np.tile(features[50:500], (ROWS // 450 + 1, 1))[: ROWS - 50]
    targets[50:] = np.resize(targets[50:500], ROWS - 50)
    problem = vral.Problem(
        lambda x, row, args: jnp.abs(row[0] @ x - row[1]),
        data=vral.Dataset((features, targets)),
    )
    solution = vral.solve(problem, np.zeros(COLUMNS), vral.VRAL(1e-6))

    x, counts = cp.Variable(COLUMNS), np.bincount(np.arange(ROWS - 50) % 450)
    errors = cp.abs(features[:500] @ x - targets[:500])
    least = cp.Problem(cp.Minimize(np.r_[np.ones(50), counts] @ errors)).solve(cp.HIGHS)
    assert solution.objective == pytest.approx(least / ROWS, rel=1e-6)


@pytest.mark.thorough
def test_wild_cells_keep_their_rows():
    """The rows are 500 repeated, and five with a cell of ten million."""
    features, noise, _ = regression(1)
    targets = features.sum(axis=1) + noise
    features[np.arange(5), 3 * np.arange(5)] = 1e7
    places = np.r_[:5, np.resize(np.arange(5, 505), ROWS - 5)]
    problem = vral.Problem(
        lambda x, row, args: jnp.abs(row[0] @ x - row[1]),
        data=vral.Dataset((features[places], targets[places])),
    )
    x = cp.Variable(COLUMNS)
    errors = np.bincount(places) @ cp.abs(features[:505] @ x - targets[:505])
    least = cp.Problem(cp.Minimize(errors)).solve(cp.HIGHS) / ROWS
    assert vral.solve(problem, np.zeros(COLUMNS)).objective == pytest.approx(
        least, rel=1e-4
    )


@pytest.mark.thorough
def test_a_bet_that_a_few_rows_would_ruin():
    """Only 3 of the rows bound the stake, and the first working rows miss them."""
    gains = np.where(np.arange(ROWS) % 2, 0.3, -0.1)
    gains[[11, 70_001, 150_003]] = -0.4
    problem = vral.Problem(
        lambda x, gain, args: -jnp.log1p(gain * x), data=vral.Dataset(gains)
    )
    stake = brentq(lambda x: np.mean(gains / (1 + gains * x)), 0, 2.5 - 1e-12)
    least = -np.log1p(gains * stake).mean()
    assert vral.solve(problem, 0.0).objective == pytest.approx(least, rel=1e-4)


@pytest.mark.thorough
def test_a_variance_far_below_the_squared_mean():
    features = regression(2)[0]
    returns = 1 + 0.01 * features * np.linspace(1, 3, COLUMNS)
    moments = vral.Composite(
        lambda mean: mean[1] - mean[0] ** 2,
        lambda x, row, args: jnp.stack([row @ x, (row @ x) ** 2]),
    )
    problem = vral.Problem(moments, data=vral.Dataset(returns), domain=vral.Simplex())
    least = 1 / np.linalg.inv(np.cov(returns.T, bias=True)).sum()
    solution = vral.solve(problem, np.full(COLUMNS, 1 / COLUMNS))
    assert solution.objective == pytest.approx(least, rel=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("crash", "limit", "status"),
    [(0, 1.0, "unbounded"), (-1e5, 1.0, "solved"), (-1e5, -1.0, "infeasible")],
)
def test_one_row_decides_whether_there_is_an_answer(crash, limit, status):
    gains = abs(regression(3)[1])
    gains[7777] = crash
    risk = vral.CVaR(lambda x, gain, args: -gain * x, 0.9, limit)
    problem = vral.Problem(
        lambda x, gain, args: -gain * x,
        constraints={"risk": risk},
        data=vral.Dataset(gains),
    )
    solution = vral.solve(problem, 0.0, throw=False)
    assert solution.status == getattr(vral.Status, status)
    if status == "solved":
        assert solution.x == pytest.approx(limit / cvar(-gains, 0.9), rel=2e-4)
