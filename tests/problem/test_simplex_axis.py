"""A simplex for each slice of an array."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vral_jax as vral

SEEDS = st.integers(0, 999)


@jax.jit
def by_column(v, total, upper):
    columns = vral.Simplex(total, -0.1, upper, axis=-2)
    return columns.project(v), columns.support(v)


@given(seed=SEEDS)
def test_projection_and_support_agree_with_clarabel(seed):
    rng = np.random.default_rng(seed)
    v, total = rng.normal(size=(4, 3)).round(1), rng.uniform(0, 2, 3)
    upper, y = rng.uniform(0.5, 1, (4, 1)), cp.Variable((4, 3))
    inside = [y >= -0.1, y <= upper * np.ones(3), cp.sum(y, axis=0) == total]
    nearest, support = by_column(v, total, upper)
    cp.Problem(cp.Minimize(cp.sum_squares(y - v)), inside).solve(cp.CLARABEL)
    np.testing.assert_allclose(nearest, y.value, atol=5e-4)
    furthest = cp.Problem(cp.Maximize(cp.vdot(v, y)), inside).solve(cp.CLARABEL)
    assert support == pytest.approx(furthest, abs=1e-6)


@pytest.mark.parametrize(("axis", "keepdims"), [(1, False), (-3, True), ((2, 0), True)])
def test_a_feasible_array_is_found_again_after_a_shift_of_each_slice(axis, keepdims):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(2, 3, 4))
    shifted = x + rng.normal(size=x.sum(axis, keepdims=True).shape)
    simplex = vral.Simplex(x.sum(axis, keepdims=keepdims), axis=axis)
    np.testing.assert_allclose(jax.jit(lambda v: simplex.project(v))(shifted), x)


def test_axis_applies_to_each_array_of_a_pytree():
    simplex = vral.Simplex(axis=-1)
    found = jax.jit(lambda v: simplex.project(v))((np.zeros((3, 2)), np.zeros(4)))
    np.testing.assert_allclose(found[0], np.full((3, 2), 0.5))
    np.testing.assert_allclose(found[1], np.full(4, 0.25))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axis": 2}, r"axis 2, but x has shape \(2, 3\)"),
        ({"axis": -3}, r"axis -3, but x has shape \(2, 3\)"),
        ({"axis": 1.0}, "axis must be an integer"),
        ({"axis": True}, "axis must be an integer"),
        ({"axis": ()}, "axis must be an integer"),
        ({"axis": (1, -1)}, "repeat"),
        ({"total": [1, 2]}, "total must be a scalar"),
        ({"total": [1, 2, 3], "axis": 1}, r"total has shape \(3,\).*to \(2,\)"),
        ({"total": [1, np.nan], "axis": 1}, "total must be finite"),
        ({"total": [1, 4], "upper": 1, "axis": 1}, r"empty at slice \[1\].*total 3.*to 4"),
        ({"total": [1, 1, -1], "axis": 0}, r"empty at slice \[2\]: its lower"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        vral.Simplex(**options).project(np.zeros((2, 3)))


def transport(cost, supply, demand, ridge):
    problem = vral.Problem(
        lambda plan, _, args: jnp.sum(cost * plan + ridge * plan**2),
        equalities={"demand": vral.Mean(lambda plan, _, args: plan.sum(0), demand)},
        domain=vral.Simplex(supply, axis=1),
    )
    return vral.solve(problem, jnp.zeros_like(cost), vral.VRAL(1e-7), throw=False)


def transport_by_clarabel(cost, supply, demand, ridge):
    plan = cp.Variable(cost.shape, nonneg=True)
    value = cp.Problem(
        cp.Minimize(cp.vdot(cost, plan) + ridge * cp.sum_squares(plan)),
        [cp.sum(plan, axis=1) == supply, cp.sum(plan, axis=0) == demand],
    ).solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    return value, plan.value


def market(seed):
    rng = np.random.default_rng(seed)
    return rng.uniform(size=(5, 7)), rng.dirichlet(np.ones(5)), rng.dirichlet(np.ones(7))


@pytest.mark.thorough
def test_transport_plans_agree_with_clarabel_and_an_empty_row_is_a_status():
    solve = jax.jit(transport)
    for seed in range(5):
        cost, supply, demand = market(seed)
        solution = solve(cost, supply, demand, 0.0)
        optimum, _ = transport_by_clarabel(cost, supply, demand, 0.0)
        assert solution.status == vral.Status.solved and solution.gap_is_proven
        assert solution.objective == pytest.approx(optimum, rel=2e-7)
        np.testing.assert_allclose(solution.x.sum(1), supply, rtol=1e-14)
        assert solution.x.min() >= 0
    short = solve(cost, supply * np.array([1, 1, -1, 1, 1]), demand, 0.0)
    assert short.message.startswith("infeasible: the domain is empty")


@pytest.mark.thorough
def test_a_plans_derivative_in_the_totals_agrees_with_differences_of_clarabel():
    cost, supply, demand = market(0)
    shift = np.array([1.0, -1, 0, 0.5, -0.5])
    slope = jax.jacrev(lambda t: transport(cost, supply + t * shift, demand, 2.0).x)(0.0)
    ahead, behind = (
        transport_by_clarabel(cost, supply + t * shift, demand, 2.0)[1]
        for t in (1e-4, -1e-4)
    )
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-4, atol=1e-3)
