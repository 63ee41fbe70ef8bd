"""What is chosen for an accelerator, run on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vral_jax as vral
from tests.cases import HALVES, RISKY, cash_and_risky, loss
from vral_jax._problem import transfer


def oracle_on(backend, problem, start, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("vral_jax._rows.reader.is_on_cpu", lambda: backend == "cpu")
        return vral.Oracle(problem, start)


@pytest.mark.parametrize(("backend", "turns"), [("cpu", 245), ("gpu", 16)])
def test_turns_of_a_pass_over_a_million_rows(backend, turns, monkeypatch):
    def check(rows):
        problem = vral.Problem(vral.CVaR(loss, 0.95), data=vral.Dataset(rows))
        oracle = oracle_on(backend, problem, np.zeros(200), monkeypatch)
        assert -(-len(rows) // oracle.reader.chunk) == turns

    jax.eval_shape(check, jax.ShapeDtypeStruct((10**6, 200), jnp.float32))


@pytest.mark.thorough
def test_long_chunks_give_the_same_answer(monkeypatch):
    problem = cash_and_risky(0.05, risky=np.tile(RISKY, 50_000), weights=np.ones(200_000))
    oracle, solver = oracle_on("gpu", problem, HALVES, monkeypatch), vral.VRAL()
    assert oracle.reader.chunk > vral.Oracle(problem, HALVES).reader.chunk

    @jax.jit
    def run(oracle):
        state = jax.lax.while_loop(
            lambda state: ~state.done,
            lambda state: solver.step(oracle, state)[0],
            solver.init(oracle, HALVES),
        )
        return solver.finish(oracle, state)

    solution = run(oracle)
    assert solution.status == vral.Status.solved
    assert solution.x[1] == pytest.approx(0.5, rel=1e-3)


def test_rows_on_an_accelerator_are_checked_there(monkeypatch):
    monkeypatch.setattr(transfer, "_is_on_cpu", lambda leaf: False)
    monkeypatch.setattr(transfer, "_in_any_block", lambda *_: pytest.fail("on the host"))
    clean, holed = jnp.ones((3, 2)), jnp.ones((3, 2)).at[2, 1].set(jnp.nan)
    assert jax.jit(lambda: vral.Dataset(clean).rows.sum())() == 6
    with pytest.raises(ValueError, match=r"NaN, first at rows\[2, 1\]"):
        vral.Dataset(holed)
