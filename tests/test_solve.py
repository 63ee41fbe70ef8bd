import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vral_jax as vral
from benchmarks.problems import cvar
from tests.cases import HALVES, RISKY, TIGHT, capped_mean, cash_and_risky

pytestmark = pytest.mark.core


def solve(problem, x0=HALVES, solver=TIGHT):
    return vral.solve(problem, x0, solver, throw=False)


@given(limit=st.floats(1e-3, 0.099), unit=st.sampled_from([1e-6, 1.0, 1e6]))
def test_binding_limit_gives_the_closed_form_in_any_units(limit, unit):
    solution = vral.solve(
        cash_and_risky(unit * limit, domain=vral.Simplex(unit)), unit * HALVES, TIGHT
    )
    assert solution.x[1] == pytest.approx(10 * limit * unit, rel=2e-6)
    assert solution.multipliers["risk"] == pytest.approx(0.2, rel=1e-3)
    assert solution.gap_is_proven
    assert solution.lower_bound <= -0.2 * limit * unit * (1 - 1e-12)


@given(
    limit=st.floats(-5, 5).filter(lambda b: abs(b) > 1e-3 and abs(b - 2) > 0.1),
    unit=st.sampled_from([1e-3, 1.0, 1e3]),
    start=st.sampled_from([0.0, 1e-9, 1.0, -1e4]),
)
def test_multiplier_scales_with_the_constraints_unit(limit, unit, start):
    solution = vral.solve(capped_mean(limit, unit), start, TIGHT)
    assert solution.x == pytest.approx(min(limit, 2), abs=2e-3)
    assert solution.multipliers["cap"] * unit == pytest.approx(max(2 - limit, 0), abs=2e-3)


@given(level=st.floats(0, 0.99), seed=st.integers(0, 99))
def test_reported_cvar_can_be_recomputed_though_the_limit_is_slack(level, seed):
    risky = np.random.default_rng(seed).normal(0.5, 0.2, 4)
    solution = vral.solve(cash_and_risky(9.0, level=level, risky=risky), HALVES, TIGHT)
    expected = cvar(-risky * float(solution.x[1]), level)
    assert solution.constraints["risk"] + 9.0 == pytest.approx(expected, abs=1e-12)
    assert solution.multipliers["risk"] == 0


def test_row_weights_equal_repeated_rows():
    weighted = solve(
        cash_and_risky(0.03, level=0.6, weights=np.array([0.5, 0.25, 0, 0.25]))
    )
    repeated = solve(cash_and_risky(0.03, level=0.6, risky=RISKY[[0, 0, 1, 3]]))
    # The tail holds all of the loss 0.10 and 0.15 of the gain 0.06.
    expected = 0.03 * 0.4 / (0.25 * 0.10 - 0.15 * 0.06)
    for solution in weighted, repeated:
        assert solution.x[1] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("problem", "objective"),
    [
        pytest.param(cash_and_risky(np.inf), -0.02, id="infinite limit"),
        pytest.param(cash_and_risky(0.0), 0.0, id="limit and optimum of 0"),
        pytest.param(cash_and_risky(0.05, risky=np.zeros(4)), 0.0, id="all-zero returns"),
        pytest.param(cash_and_risky(-0.01, level=0.0), -0.02, id="level 0"),
        pytest.param(
            cash_and_risky(0.07, domain=vral.Simplex(lower=[0.3, 0.7])),
            -0.014,
            id="one point, on the limit",
        ),
    ],
)
def test_ordinary_edge_cases_are_solved(problem, objective):
    solution = solve(problem)
    assert solution.status == vral.Status.solved
    assert solution.objective == pytest.approx(objective, abs=1e-7)


def test_infeasible_limit_is_named_with_its_least_value():
    solution = solve(cash_and_risky(0.02, domain=vral.Simplex(lower=[0, 0.5])))
    assert solution.status == vral.Status.infeasible
    assert "'risk'" in solution.message
    assert "least attainable value is about 0.05." in solution.message


def test_failure_raises_an_error_that_keeps_the_solution():
    with pytest.raises(vral.SolveError, match="infeasible.*'risk'") as caught:
        vral.solve(cash_and_risky(-0.01), HALVES, TIGHT)
    assert caught.value.solution.status == vral.Status.infeasible


@pytest.mark.parametrize("limit", [0.05, 0.051])
def test_warm_start_saves_passes(limit):
    nearby = cash_and_risky(limit)
    warm, cold = solve(nearby, solve(cash_and_risky(0.05))), solve(nearby)
    assert warm.x[1] == pytest.approx(10 * limit, rel=1e-5)
    assert warm.num_passes < cold.num_passes


@pytest.mark.parametrize("earlier", [-0.01, 0.001, 0.5])
def test_distant_or_failed_warm_start_still_solves(earlier):
    solution = solve(cash_and_risky(0.07), solve(cash_and_risky(earlier)))
    assert solution.status == vral.Status.solved
    assert solution.x[1] == pytest.approx(0.7, rel=1e-5)


def test_history_has_a_line_for_each_step_taken():
    solution = solve(cash_and_risky(0.05))
    steps, history = int(solution.num_steps), solution.history
    assert np.all(history.samples[:steps] == 4) and np.all(history.samples[steps:] == 0)
    assert np.all(np.isnan(history.objective[steps:]))
    assert history.objective[steps - 1] == pytest.approx(solution.objective)


def test_printed_solution_gives_status_objective_and_constraints():
    text = str(solve(cash_and_risky(0.05)))
    assert text.startswith("solved")
    assert all(
        part in text
        for part in ("(proven)", "in sample", "risk", "multiplier 0.2", "[0.5, 0.5]")
    )


def test_solution_survives_pickling():
    solution = solve(cash_and_risky(0.05))
    copy = pickle.loads(pickle.dumps(solution))
    assert copy.status == vral.Status.solved
    assert str(copy) == str(solution)


@pytest.mark.thorough
def test_each_member_of_a_batch_has_its_own_status():
    def member(limit, level, first_return, total):
        risky = jnp.asarray(RISKY).at[0].set(first_return)
        domain = vral.Simplex(total)
        return solve(cash_and_risky(limit, level=level, risky=risky, domain=domain))

    settings = [
        (0.05, 0.75, 0.1, 1.0),
        (-0.01, 0.75, 0.1, 1.0),
        (0.2, 0.75, 0.1, 1.0),
        (0.05, 1.5, 0.1, 1.0),
        (0.05, 0.75, np.nan, 1.0),
        (0.05, 0.75, 0.1, -1.0),
    ]
    batch = jax.vmap(member)(*np.transpose(settings))
    causes = ["solved", "'risk' cannot hold", "solved", "out of range", "NaN", "is empty"]
    for cause, line in zip(causes, batch.message.splitlines(), strict=True):
        assert cause in line
    np.testing.assert_allclose(batch.x[np.array([0, 2]), 1], [0.5, 1], rtol=1e-5)
    assert "2 solved, 2 infeasible, 2 nonfinite" in str(batch)
