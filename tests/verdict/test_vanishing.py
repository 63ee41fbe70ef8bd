"""Optima at which every term is 0, so that nothing there gives the tolerance a size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vral_jax as vral

pytestmark = pytest.mark.thorough

ROWS = np.random.default_rng(0).standard_normal((60, 4))


def test_kinks_that_all_meet_at_zero():
    def pinball(x, row, args):
        return jnp.maximum(3 * row @ x, -row @ x)

    solution = vral.solve(vral.Problem(pinball, data=vral.Dataset(ROWS)), np.ones(4))
    assert np.abs(solution.x).max() < 1e-9


def test_tail_of_a_loss_that_can_be_avoided():
    shortfall = vral.CVaR(lambda x, row, args: jnp.maximum(1 - x @ jnp.abs(row), 0), 0.9)
    solution = vral.solve(vral.Problem(shortfall, data=vral.Dataset(ROWS)), np.zeros(4))
    assert solution.objective < 1e-9


def test_root_of_a_mean_that_reaches_zero():
    root = vral.Composite(jnp.sqrt, lambda x, row, _: jnp.maximum(x @ row - 1, 0) ** 2)
    problem = vral.Problem(root, data=vral.Dataset(ROWS))
    assert vral.solve(problem, np.zeros(4)).objective == 0


def test_norm_that_is_limited_to_zero():
    problem = vral.Problem(
        lambda x, *_: jnp.sum((x - ROWS[0]) ** 2),
        constraints={"none": lambda x, *_: jnp.linalg.norm(x)},
    )
    objective = vral.solve(problem, np.zeros(4)).objective
    assert objective == pytest.approx(ROWS[0] @ ROWS[0], rel=1e-4)


@pytest.mark.parametrize("start", [[10, 50, -50], [100, 50, -50], [1000, 0, 0]])
def test_optimum_is_not_taken_for_zero_after_a_start_high_on_a_steep_term(start):
    def objective(x, *_):
        return (x[0] - 1) ** 8 + jnp.abs(x[1] - 2) + jnp.abs(x[1] - 3) + jnp.abs(x[2])

    solution = vral.solve(vral.Problem(objective), np.array(start, float), throw=False)
    is_right = solution.objective == pytest.approx(1, rel=1e-4)
    assert is_right or solution.status != vral.Status.solved


def test_row_of_zeros_may_miss_its_limit_by_the_rounding_of_the_other_rows():
    def equations(x, _, miss):
        return 1e5 * (jnp.array([[0.0, 0], [1, 1]]) @ x - jnp.array([miss, 1]))

    problem = vral.Problem(lambda x, *_: x @ x, equalities={"rows": equations})
    assert vral.solve(problem, np.zeros(2), args=np.array(1e-17)).x == pytest.approx(
        [0.5, 0.5], rel=1e-3
    )
    solution = vral.solve(problem, np.zeros(2), args=np.array(1e-5), throw=False)
    assert solution.status == vral.Status.infeasible


@pytest.mark.parametrize("loss", [jax.nn.softplus, jnp.exp])
def test_loss_on_separable_rows_is_followed_down_to_zero(loss):
    signed = ROWS * np.sign(ROWS @ np.arange(1.0, 5))[:, None]
    problem = vral.Problem(lambda x, row, _: loss(-row @ x), data=vral.Dataset(signed))
    assert 0 <= vral.solve(problem, np.zeros(4)).objective < 1e-9


def test_scales_that_are_far_too_small_do_not_prove_a_conflict():
    def tiny_at_the_start(x, *_):
        return jnp.abs(x - 1e-40).sum()

    equalities = {"total": lambda x, *_: x.sum() - 1}
    problem = vral.Problem(tiny_at_the_start, equalities=equalities)
    solution = vral.solve(problem, np.zeros(2), throw=False)
    assert solution.status != vral.Status.infeasible
    assert solution.status != vral.Status.solved or abs(solution.objective - 1) < 1e-3


def test_logarithm_of_a_mean_that_reaches_one_in_float32():
    entropic = vral.Composite(jnp.log, lambda x, row, _: jnp.exp((row @ (x - 1)) ** 4))
    problem = vral.Problem(entropic, data=vral.Dataset(ROWS / 4))
    solution = vral.solve(problem, np.zeros(4, np.float32))
    assert abs(solution.objective) < 32 * np.finfo(np.float32).eps


@pytest.mark.thorough
def test_a_band_that_inflates_an_exponential_does_not_make_the_objective_count_as_zero():
    def steep(x, *_):
        left, right = x[:-1], x[1:]
        pieces = (
            left**4 + right**2,
            (3 - left) ** 2 + (1 - right) ** 2,
            3 * jnp.exp(right - left),
        )
        return jnp.max(jnp.stack(pieces), axis=0).sum()

    solution = vral.solve(vral.Problem(steep), np.full(20, 2.5), throw=False)
    assert (
        solution.status != vral.Status.solved or solution.gap <= 1e-4 * solution.objective
    )


@pytest.mark.thorough
def test_variables_that_run_off_together_excuse_no_gap():
    """x₁ − x₂ is a free variable, split in two."""
    cost = np.array([-1.0, -2, 2, -4, -4, -2])
    upper = np.array([[-1.0, 0, 0, 30, 0, -1], [-100, 0, 0, 0, 0, 5], [-80, 0, 0, 0, 0, 0]])
    level = np.array([[1.0, 0, 0, -1, 30, 0], [0, 30, -30, 0, 30, -100]])
    problem = vral.Problem(
        lambda x, *_: cost @ x,
        constraints={"upper": vral.Mean(lambda x, *_: upper @ x, [20, 0, 0])},
        equalities={"level": lambda x, *_: level @ x},
        domain=vral.Box(0, np.inf),
    )
    found = vral.solve(problem, np.zeros(6), throw=False)
    assert found.status != vral.Status.solved or found.gap <= 1e-4 * abs(found.objective)
