"""Working rows stand in for all the rows, and never give a verdict."""

import cvxpy as cp
import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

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
    plan = plan_of(oracle, ROWS)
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
    assert len(kept) < ROWS / 7 and kept.sum() == pytest.approx(1)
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
