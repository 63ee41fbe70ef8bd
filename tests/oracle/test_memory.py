"""Working memory, as XLA's own analysis of the compiled program counts it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vral_jax as vral
from benchmarks.problems import dominating, sp100
from tests.cases import HALVES, RISKY, cash_and_risky, loss
from vral_jax._models.portfolio import best_mean
from vral_jax._oracle import memory
from vral_jax._oracle.plan import plan_of


def needs(problem, start):
    oracle = vral.Oracle(problem, start)
    return memory.needs(oracle, plan_of(oracle, oracle.reader.source.size)).values()


def compiled(fn, *inputs):
    program = jax.jit(fn).lower(*inputs).compile()
    return program, program.memory_analysis().temp_size_in_bytes


@pytest.mark.parametrize(
    ("constraints", "solver", "way_out"),
    [
        ({"spread": lambda x, _, args: x - x.mean()}, vral.VRAL(), "Merge constraints"),
        ({}, vral.VRAL(inner=vral.Newton()), r"inner=NewtonCG\(\)"),
    ],
)
def test_problem_that_cannot_fit_is_refused_with_its_size(constraints, solver, way_out):
    problem = vral.Problem(lambda x, _, args: x @ x, constraints=constraints)
    with pytest.raises(ValueError, match=rf"needs about [\d,.]+ GB.*{way_out}"):
        vral.solve(problem, np.zeros(2_000_000), solver)


@pytest.mark.thorough
def test_a_million_rows_need_a_small_multiple_of_themselves():
    problem = cash_and_risky(0.05, risky=np.tile(RISKY, 250_000), weights=np.ones(10**6))
    program, used = compiled(lambda p: vral.solve(p, HALVES, throw=False), problem)
    assert used < 3 * problem.data.rows.nbytes
    assert 1 / 3 < sum(needs(problem, HALVES)) / used < 3
    assert program(problem).x[1] == pytest.approx(0.5, rel=1e-3)


@pytest.mark.thorough
def test_a_million_long_rows_need_three_percent_of_themselves():
    def solve(returns):
        problem = best_mean(vral.Dataset(returns), 0.02)
        return vral.solve(problem, jnp.full(200, 1 / 200), throw=False).x

    assert (
        compiled(solve, jax.ShapeDtypeStruct((10**6, 200), jnp.float64))[1] < 0.03 * 1.6e9
    )


@pytest.mark.thorough
def test_gradient_in_a_matrix_needs_a_small_multiple_of_it():
    def value(returns):
        problem = vral.Problem(
            vral.CVaR(loss, 0.9), data=vral.Dataset(returns), domain=vral.Simplex()
        )
        return vral.solve(problem, np.full(50, 0.02), throw=False).objective

    returns = np.random.default_rng(0).standard_normal((20_000, 50))
    program, used = compiled(jax.value_and_grad(value), returns)
    assert used < 5 * returns.nbytes
    # The least CVaR is homogeneous in the returns, so Euler's identity holds.
    optimum, gradient = program(returns)
    assert np.sum(gradient * returns) == pytest.approx(float(optimum), rel=1e-3)


@pytest.mark.exhaustive
def test_many_constraints_on_one_return_need_no_array_of_all_three_sizes():
    returns = np.random.default_rng(0).normal(0.1, 1, (1000, 100))
    problem, start = dominating(returns, returns.mean(axis=1)), np.full(100, 0.01)
    _, used = compiled(lambda p: vral.solve(p, start, throw=False), problem)
    assert used < 1000 * returns.nbytes / 5
    assert 1 / 3 < sum(needs(problem, start)) / used < 3


@pytest.mark.exhaustive
def test_sp100_dominance_reaches_the_published_optimum(real_data):
    reference = sp100()
    solution = vral.solve(reference.problem, reference.start, vral.VRAL(1e-5))
    assert solution.objective == pytest.approx(reference.optimum, rel=1e-5)


@pytest.mark.thorough
def test_sparse_rows_get_no_dense_gradient_each():
    def squared_error(x, row, args):
        return (x[row[0]] @ row[1] - 1) ** 2

    def solve(*rows):
        problem = vral.Problem(squared_error, data=vral.Dataset(rows))
        return vral.solve(problem, jnp.zeros(50_000), throw=False).x

    rows = (jax.ShapeDtypeStruct((100_000, 50), kind) for kind in (jnp.int32, jnp.float64))
    assert compiled(solve, *rows)[1] < 0.5e9


@pytest.mark.thorough
def test_a_wide_penalty_is_not_copied_for_each_row_beside_a_kink_in_the_rows():
    def hinge(x, row, args):
        return jax.nn.relu(1 - row @ x["w"] - x["b"]) + 0.1 * jnp.abs(x["w"]).sum()

    def solve(rows):
        problem = vral.Problem(hinge, data=vral.Dataset(rows))
        return vral.solve(problem, {"b": 0.0, "w": jnp.zeros(20_000)}, throw=False).x

    rows = jax.ShapeDtypeStruct((1000, 20_000), jnp.float64)
    assert compiled(solve, rows)[1] < 8 * rows.size
