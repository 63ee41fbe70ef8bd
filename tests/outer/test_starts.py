"""No start may change the verdict, and a warm one saves work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import vral_jax as vral
from benchmarks.problems import cvar
from tests.cases import loss

SEEDS = st.integers(0, 9999)
RETURNS = np.random.default_rng(0).normal(np.linspace(0, 0.3, 8), 1, (500, 8))
EVEN = np.full(8, 1 / 8)
LIMIT = 1.2 * cvar(-RETURNS @ EVEN, 0.9)


def linear_program(cost, rows, limits, balance):
    return vral.Problem(
        lambda x, *_: cost @ x,
        constraints={"rows": vral.Mean(lambda x, *_: rows @ x, limits)},
        equalities={"balance": lambda x, *_: balance @ x},
        domain=vral.Box(0, np.inf),
    )


@pytest.mark.parametrize("start", [(3, 1e-12, 0), (3, 1e-20, 1e-20), (1e9, 1e9, 1e9)])
def test_variable_that_starts_tiny_or_huge_still_finds_its_place(start):
    rows, balance = np.array([[1.0, 1, 0], [0, 0, 0]]), np.array([0.0, 1, -1])
    problem = linear_program(np.array([-1.0, -3, 1]), rows, np.array([10.0, 1]), balance)
    np.testing.assert_allclose(vral.solve(problem, np.array(start)).x, [0, 10, 10], 1e-8)


@given(SEEDS)
def test_sparse_linear_programs_get_the_verdict_of_highs_from_odd_starts(seed):
    rng = np.random.default_rng(seed)
    rows = rng.choice([0, 0, 1, -1, 2, 30, -80, 100], (3, 3)).astype(float)
    cost, limits = rng.integers(-4, 3, 3) + 0.5, rng.choice([0.0, 10, 20, -5], 2)
    start = rng.choice([0, 1e-20, 1e-12, 3], 3)
    found = vral.solve(linear_program(cost, rows[:2], limits, rows[2]), start, throw=False)
    known = linprog(cost, rows[:2], limits, rows[2:], [0], options={"presolve": False})
    assert found.message.startswith(
        {0: "solved", 2: "infeas", 3: "unbounded"}[known.status]
    )
    if known.success:
        assert found.objective == pytest.approx(known.fun, rel=1e-4, abs=1e-9)


def test_large_constant_in_the_objective_hides_no_variable():
    counts = np.array([1e6, 5.0])

    def deviance(b, row, args):
        return jnp.exp(row[0] @ b) - row[1] * (row[0] @ b) + 0.1 * jnp.abs(b).sum()

    problem = vral.Problem(deviance, data=vral.Dataset((np.eye(2), counts)))
    np.testing.assert_allclose(
        vral.solve(problem, np.zeros(2)).x, np.log(counts - 0.2), 1e-2
    )


def test_start_on_a_saddle_is_not_solved():
    problem = vral.Problem(
        lambda x, *_: 2 * x[1] ** 2 + x[0] * x[1], domain=vral.Box(-3, 3)
    )
    assert "not convex" in vral.solve(problem, np.zeros(2), throw=False).message


def solve(limit, start, **options):
    problem = vral.Problem(
        loss,
        constraints={"risk": vral.CVaR(loss, 0.9, limit)},
        data=vral.Dataset(RETURNS),
        domain=vral.Simplex(),
    )
    return vral.solve(problem, start, throw=False, **options)


def test_start_from_a_failed_solve_costs_no_more_than_a_cold_one():
    failed = solve(-LIMIT, EVEN)
    assert failed.status == vral.Status.infeasible
    assert solve(LIMIT, failed).num_passes <= solve(LIMIT, failed.x).num_passes


def test_scan_carries_a_warm_start_in_plain_arrays():
    def step(carried, limit):
        found = solve(limit, carried[0], multipliers=carried[1])
        return (found.x, found.multipliers), (found.objective, found.num_passes)

    limits = LIMIT * 1.002 ** np.arange(6)
    objectives, passes = jax.lax.scan(step, (EVEN, {"risk": 0.0}), limits)[1]
    cold = [solve(limit, EVEN) for limit in limits]
    np.testing.assert_allclose(objectives, [each.objective for each in cold], 2e-4)
    assert passes[0] == cold[0].num_passes
    assert passes[1:].sum() < 0.85 * sum(each.num_passes for each in cold[1:])


@pytest.mark.parametrize(
    ("multipliers", "cause"),
    [
        ({"rsik": 1.0}, r"names \['risk'\].*\['rsik'\]"),
        (1.0, "must be a dict"),
        ({"risk": np.ones(2)}, r"multipliers\['risk'\] has shape \(2,\)"),
        ({"risk": np.nan}, "must be finite"),
    ],
)
def test_bad_multipliers_are_refused_with_the_cause(multipliers, cause):
    with pytest.raises(ValueError, match=cause):
        solve(LIMIT, EVEN, multipliers=multipliers)
