"""On JAX's default of float32, answers are right as they are returned."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vral_jax as vral

TIMES = 1_700_000_000_000 + 1000 * np.arange(41)
WAITS = np.random.default_rng(0).gamma(4, 2, 41)
EVEN = np.ones(41)


def late_waits(rows, weights=EVEN):
    """The median wait among the rows from a given time on."""

    def deviation(x, row, since):
        return jnp.abs(x - (row["end"] - row["time"] / 1000))

    late = vral.Mean(deviation, given=lambda row, since: row["time"] >= since)
    return vral.Problem(late, data=vral.Dataset(rows, weights))


ROWS = {"time": TIMES, "end": TIMES / 1000 + WAITS}


@pytest.mark.core
def test_unix_times_in_rows_and_args_keep_their_precision():
    solution = vral.solve(late_waits(ROWS), 0.0, args=TIMES[20])
    assert {leaf.dtype.itemsize for leaf in jax.tree.leaves(solution)} == {1, 4}
    assert solution.x == pytest.approx(np.median(WAITS[20:]), rel=1e-3)


def test_weights_far_below_float32_still_count():
    weights = np.where(np.arange(41) == 30, 1e-58, 1e-60) * (np.arange(41) > 0) + (
        TIMES[0] == TIMES
    )
    solution = vral.solve(late_waits(ROWS, weights), 0.0, args=TIMES[20])
    assert solution.x == pytest.approx(WAITS[30], rel=1e-3)


@pytest.mark.thorough
def test_a_layer_under_jit_keeps_them_too():
    found = eqx.filter_jit(lambda layer: layer(TIMES[20]).x)(
        vral.Layer(late_waits(ROWS), 0.0)
    )
    assert found == pytest.approx(np.median(WAITS[20:]), rel=1e-3)


def nearest(target, least):
    """The nearest point to a target, where the objective is `least`."""
    problem = vral.Problem(
        lambda x, _, args: jnp.abs(x - args[0]) + args[1],
        constraints={"none": lambda x, *_: jnp.zeros((0,)) * x},
    )
    return vral.solve(problem, 1.0, args=(target, least), throw=False)


def test_an_answer_that_float32_cannot_hold_is_not_solved():
    solution = nearest(1e6 + 0.03, 1.0)
    assert solution.objective == pytest.approx(1 + abs(float(solution.x) - 1e6 - 0.03))
    assert (
        solution.status == vral.Status.stalled and "rounded to float32" in solution.message
    )


@pytest.mark.parametrize("least", [0.0, 1.0])
def test_rounding_that_the_tolerance_allows_is_solved(least):
    solution = nearest(0.7, least)
    assert solution.status == vral.Status.solved and solution.x == pytest.approx(0.7, 1e-4)
    assert float(solution.lower_bound) <= least


def test_a_constraint_of_no_entries_limits_nothing():
    solution = nearest(3.0, 2.0)
    assert solution.objective == pytest.approx(2, rel=1e-4)
    assert solution.constraints["none"].shape == solution.multipliers["none"].shape == (0,)


@pytest.mark.thorough
def test_large_limits_are_not_called_unbounded():
    use = np.array([[3.0, 3.0], [4.0, 3.0]])

    def best(stock):
        limits = {"stock": vral.Mean(lambda x, *_: use @ x, stock)}
        problem = vral.Problem(
            lambda x, *_: -3 * x.sum(), constraints=limits, domain=vral.Box(0, np.inf)
        )
        return vral.solve(problem, jnp.ones(2)).objective

    for stock in 10.0 ** np.arange(5, 11):
        assert best(stock) == pytest.approx(-stock, rel=1e-4)


@pytest.mark.thorough
def test_the_users_own_loop_may_be_a_scan():
    problem = vral.Problem(
        lambda x, row, _: (x - (row - 1.7e9)) ** 2, data=vral.Dataset(1.7e9 + WAITS)
    )
    solver, oracle = vral.VRAL(), vral.Oracle(problem, 0.0)

    @eqx.filter_jit
    def answer(oracle):
        first = solver.init(oracle, 0.0)
        state, history = jax.lax.scan(lambda s, _: solver.step(oracle, s), first, length=8)
        return solver.finish(oracle, state, history)

    solution = answer(oracle)
    assert (
        solution.status == vral.Status.solved and solution.history.gap.dtype == jnp.float32
    )
    assert solution.objective == pytest.approx(WAITS.var(), rel=1e-4)


@pytest.mark.thorough
def test_limits_that_only_their_rounding_sets_apart_are_no_conflict():
    sums, totals = np.array([[1.0, 0], [0, 1], [1, 1]]), jnp.array([0.1, 0.2, 0.3])
    assert float(totals[0]) + float(totals[1]) != float(totals[2])
    equalities = {"totals": vral.Mean(lambda x, *_: sums @ x, totals)}
    problem = vral.Problem(
        lambda x, *_: x @ x, equalities=equalities, domain=vral.Box(0, 1)
    )
    solution = vral.solve(problem, jnp.zeros(2), vral.VRAL(1e-9), throw=False)
    assert solution.status != vral.Status.infeasible
    assert vral.solve(problem, jnp.zeros(2)).objective == pytest.approx(0.05, rel=1e-4)
