"""What the compiled program holds, and when it is compiled."""

import re
import subprocess
import sys

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vral_jax as vral
from tests.cases import HALVES, TIGHT, capped_mean, cash_and_risky, loss

pytestmark = pytest.mark.core


def portfolio(returns, limit=0.02, **options):
    problem = vral.Problem(
        loss,
        constraints={"risk": vral.CVaR(loss, 0.95, limit)},
        data=vral.Dataset(returns),
        domain=vral.Simplex(),
    )
    return vral.solve(problem, jnp.full(5, 0.2, returns.dtype), throw=False, **options).x


def lowered(rows, **options):
    returns = jax.ShapeDtypeStruct((rows, 5), jnp.float32)
    return jax.jit(lambda r: portfolio(r, **options)).lower(returns).as_text()


def precisions(exported):
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", exported.mlir_module())
    return {"".join(re.findall(r"precision = \[.*?\]", line)) for line in products}


@pytest.mark.parametrize(
    ("rows", "inner"), [(10_000, None), (10**7, None), (10_000, vral.NewtonCG())]
)
def test_program_exports_for_cuda_without_a_callback(rows, inner):
    returns = jax.ShapeDtypeStruct((rows, 5), jnp.float32)
    solve = jax.jit(lambda returns: portfolio(returns, solver=vral.VRAL(inner=inner)))
    with jax.numpy_dtype_promotion("strict"):
        exported = jax.export.export(solve, platforms=["cuda"])(returns)
    assert exported.platforms == ("cuda",)
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())
    assert precisions(exported) == {"precision = [HIGHEST, HIGHEST]"}


@pytest.mark.thorough
def test_products_in_a_gradient_for_cuda_have_the_highest_precision():
    gradient = jax.jit(jax.grad(lambda returns: portfolio(returns)[0]))
    returns = jax.ShapeDtypeStruct((10_000, 5), jnp.float32)
    exported = jax.export.export(gradient, platforms=["cuda"])(returns)
    assert precisions(exported) == {"precision = [HIGHEST, HIGHEST]"}


def count_equations(jaxpr):
    def count(equation):
        values = jax.tree.leaves(list(equation.params.values()))
        bodies = [getattr(v, "jaxpr", v) for v in values if hasattr(v, "eqns")]
        return sum(map(count_equations, bodies)) or 1

    return sum(map(count, jaxpr.eqns))


def hinge_under_a_limit(rows):
    def missed(x, row, args):
        return jax.nn.relu(1 - row @ x) + 0.01 * jnp.abs(x).sum()

    alarms = vral.Mean(lambda x, row, args: jax.nn.relu(1 + row @ x), 0.5)
    problem = vral.Problem(
        missed,
        constraints={"alarms": alarms},
        data=vral.Dataset(rows),
        domain=vral.Box(-9, 9),
    )
    return vral.solve(problem, jnp.zeros(5), throw=False).x


def smooth_without_data(rows):
    problem = vral.Problem(lambda x, _, args: jnp.sum((x - rows[0]) ** 4))
    return vral.solve(problem, jnp.zeros(5), throw=False).x


@pytest.mark.parametrize(
    ("solve", "ceiling"),
    [(portfolio, 3900), (hinge_under_a_limit, 4700), (smooth_without_data, 2400)],
)
def test_program_stays_below_its_ceiling_of_equations(solve, ceiling):
    """The first call's wait is about proportional to their number."""
    jaxpr = jax.make_jaxpr(solve)(jax.ShapeDtypeStruct((10_000, 5), jnp.float64))
    assert count_equations(jaxpr.jaxpr) <= ceiling


def test_program_does_not_grow_with_a_loop_in_a_function():
    def solve(inputs):
        def cost(x, sample, args):
            last = jax.lax.scan(lambda s, u: (s / 2 + u * x, None), 0 * x, inputs)[0]
            return jnp.abs(last - 1)

        return vral.solve(vral.Problem(cost), 0.0, throw=False).x

    short, long = (jax.make_jaxpr(solve)(np.ones(steps)).jaxpr for steps in (50, 100))
    assert count_equations(long) == count_equations(short)


def test_program_does_not_grow_with_steps_or_rows():
    small = lowered(30_000_000, solver=vral.VRAL(max_steps=10))
    large = lowered(100_000_000, solver=vral.VRAL(max_steps=1000))
    assert large.count("\n") <= 1.01 * small.count("\n")
    assert len(large) <= 1.05 * len(small)


def test_new_limits_data_and_closures_do_not_compile_again():
    compilations = []

    def listen(event, duration, **_):
        compilations.append(event.endswith("backend_compile_duration"))

    def solve_all(limit):
        risky = np.array([0.1, 0.06, 0.02 + limit, -0.1])
        weight = vral.solve(
            cash_and_risky(limit, risky=risky), HALVES, vral.VRAL(limit / 1e4)
        ).x
        return weight, vral.solve(capped_mean(1.0, unit=limit), 0.0, TIGHT).x

    solve_all(0.05)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        results = {
            limit: solve_all(limit) for limit in np.linspace(0.01, 0.09, 20).tolist()
        }
        assert not any(compilations)
        jax.jit(lambda x: x + 1)(0)
        assert any(compilations)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    for limit, (weights, capped) in results.items():
        chex.assert_trees_all_close((weights[1], capped), (10 * limit, 1.0), rtol=1e-4)


def test_changed_state_that_a_function_reads_is_seen():
    settings, centre = {"shift": 0.0}, np.array([1.0, 2.0])

    def objective(x, sample, args):
        return jnp.sum((x - centre - settings["shift"]) ** 2) + 1

    def answer():
        return vral.solve(vral.Problem(objective), np.zeros(2), vral.VRAL(1e-10)).x

    np.testing.assert_allclose(answer(), [1, 2], atol=1e-4)
    settings["shift"] = 1.0
    np.testing.assert_allclose(answer(), [2, 3], atol=1e-4)
    centre[0] = 5
    np.testing.assert_allclose(answer(), [6, 3], atol=1e-4)


@pytest.mark.thorough
def test_user_can_own_the_loop():
    oracle = vral.Oracle(capped_mean(1.0), 0.0)
    state, step = TIGHT.init(oracle, 0.0), eqx.filter_jit(TIGHT.step)
    while not state.done:
        state, record = step(oracle, state)
    assert record.objective == pytest.approx(1, rel=1e-5)
    assert eqx.tree_equal(step(oracle, state)[0], state)
    assert TIGHT.finish(oracle, state).multipliers["cap"] == pytest.approx(1, rel=1e-3)


def test_progress_bar_reaches_its_end(capsys):
    vral.solve(capped_mean(1.0), 0.0, progress=True)
    jax.effects_barrier()
    output = capsys.readouterr()
    assert output.out == "" and output.err.endswith("\n")
    assert output.err.split("\r")[-1].startswith("100%")
    vral.solve(capped_mean(1.0), 0.0, progress=True, max_seconds=1e-9, throw=False)
    assert capsys.readouterr().err.endswith("\n")


def test_import_changes_no_setting_and_loads_no_heavy_library():
    script = (
        "import sys, jax; before = dict(jax.config.values); import vral_jax._app.main;"
        "assert dict(jax.config.values) == before;"
        "assert not {'pandas', 'sklearn', 'matplotlib'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_failure_under_jit_is_an_error_also_without_constraints():
    @eqx.filter_jit
    def answer(centre):
        return vral.solve(
            vral.Problem(lambda x, sample, args: (x - centre) ** 2 + 1), 0.0
        ).x

    assert answer(jnp.array(2.0)) == pytest.approx(2, abs=1e-2)
    with pytest.raises(RuntimeError, match="nonfinite"):
        answer(jnp.array(jnp.nan))
