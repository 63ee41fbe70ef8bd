"""A plain solve, which the host steps through."""

import signal

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vral_jax as vral
from tests.cases import HALVES, TIGHT, cash_and_risky
from vral_jax._loop import stepwise

pytestmark = pytest.mark.core


def solve(**options):
    return vral.solve(cash_and_risky(0.05), HALVES, TIGHT, throw=False, **options)


def test_time_limit_returns_the_best_point_so_far():
    solution = solve(max_seconds=1e-9)
    assert solution.status == vral.Status.out_of_budget and solution.num_steps == 1
    assert "max_seconds" in solution.message
    assert solution.x.sum() == pytest.approx(1) and np.all(solution.x >= 0)
    assert solution.objective == pytest.approx(-0.02 * solution.x[1])


def test_answer_does_not_depend_on_where_the_host_steps_in(monkeypatch):
    whole = solve(max_seconds=1e3)
    monkeypatch.setattr(stepwise, "_MOMENT", 0.0)
    assert whole.x[1] == pytest.approx(0.5, rel=2e-6)
    chex.assert_trees_all_equal(solve().x, whole.x)


def test_compiling_does_not_count_toward_the_time_limit():
    problem = vral.Problem(lambda x, *_: jnp.cosh(x - 2.0) + 1)
    solution = vral.solve(problem, 0.0, max_seconds=0.5)
    assert solution.x == pytest.approx(2, abs=1e-2)


@pytest.mark.parametrize("seconds", [0, -1.0, np.nan, "soon", [1.0, 2.0]])
def test_bad_time_limit_is_refused(seconds):
    with pytest.raises(ValueError, match="max_seconds"):
        solve(max_seconds=seconds)


def test_time_limit_is_refused_under_jit():
    with pytest.raises(ValueError, match="cannot read a clock"):
        jax.jit(lambda: solve(max_seconds=1.0).x)()


def test_ctrl_c_begins_no_further_step(monkeypatch):
    bound, taken = stepwise.stages, []

    def interrupted(*arguments):
        (begin, resume, finish), _ = bound(*arguments)

        def step(kept):
            taken.append(resume(kept))
            signal.raise_signal(signal.SIGINT)

        return (begin, step, finish), {}

    monkeypatch.setattr(stepwise, "stages", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve()
    finally:
        signal.signal(signal.SIGINT, before)
    assert [int(run.state.work.steps) for run in taken] == [1]
