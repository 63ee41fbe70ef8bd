"""Functions of JAX that hide kinks, comparisons or rules, and users' own rules."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy import special, stats

import vral_jax as vral
from vral_jax._smoothing.tracing import trace

COSTS = np.array([0.0, 3.0, 7.0, 1.0])
NORMAL_PEAK = 1 / np.sqrt(2 * np.pi)


def of_scaled(fn, size):
    return lambda x: fn(x * jnp.eye(size, dtype=x.dtype))


def log_det(matrix):
    return jnp.linalg.slogdet(matrix)[1]


# A point, where the body branches if it does, the slope there, and whether the domain has
# an edge.
WITH_RULES = {
    "log_ndtr": (special.log_ndtr, 0, 2 * NORMAL_PEAK, False),
    "norm.logsf": (stats.norm.logsf, 0, -2 * NORMAL_PEAK, False),
    "erfcx": (special.erfcx, 0, -2 / np.sqrt(np.pi), False),
    "softplus": (jax.nn.softplus, 0, 0.5, False),
    "logaddexp2": (lambda x: jnp.logaddexp2(x, 0.0), 0, 0.5, False),
    "softmax": (lambda x: jax.nn.softmax(jnp.stack([x, -x]))[0], 0, 0.5, False),
    "logit": (special.logit, 0.5, 4, True),
    "log1mexp": (jax.nn.log1mexp, np.log(2), 1, True),
    "xlogy": (lambda x: special.xlogy(x, x), 1, 1, True),
    "xlog1py": (lambda x: special.xlog1py(2.0, x), 0, 2, True),
    **{f"det {n}": (of_scaled(jnp.linalg.det, n), 1, n, False) for n in (2, 3, 5)},
    **{f"slogdet {n}": (of_scaled(log_det, n), 1, n, True) for n in (2, 3, 5)},
}


@pytest.mark.core
@pytest.mark.parametrize("name", WITH_RULES)
def test_a_smooth_function_of_jax_keeps_its_rule(name):
    fn, point, slope, has_edge = WITH_RULES[name]
    for dtype in (np.float32, np.float64):
        program = trace(fn, jnp.ones((), dtype)).program
        assert not (program.sites or program.unknown or program.rules)
        assert program.has_edge == has_edge
    assert jax.jit(jax.grad(vral.smooth(fn, 0.1)))(float(point)) == pytest.approx(slope)


@pytest.mark.core
@pytest.mark.parametrize("fn", [special.rel_entr, special.kl_div])
def test_a_divergence_keeps_its_values_and_has_an_edge(fn):
    p, q = np.array([0, 0, 0.1, 2, 1, -1]), np.array([0, 0.5, 0.3, 0.5, 0, 1])
    traced = trace(lambda p: fn(p, q), p)
    assert traced.program.has_edge and not traced.program.rules
    np.testing.assert_allclose(traced(p)[0], getattr(scipy.special, fn.__name__)(p, q))


@pytest.mark.core
def test_a_function_is_not_taken_for_one_of_jax_by_its_name():
    @jax.custom_jvp
    def log_ndtr(x):
        return x**3

    @jax.jit
    def hypot(a, b):
        return a * b

    log_ndtr.defjvps(lambda dx, _, x: 3 * x**2 * dx)
    assert trace(log_ndtr, jnp.ones(())).program.rules
    assert vral.smooth(lambda x: hypot(x, x), 0.1)(3.0) == 9
    assert trace(lambda x: jnp.hypot(x, x), jnp.ones(())).program.sites == 1


@pytest.mark.core
@pytest.mark.thorough
def test_a_probit_fit_leaves_a_start_of_zero():
    # One success in four, so the best probability is a quarter.
    problem = vral.Problem(
        lambda x, sign, _: -special.log_ndtr(sign * x),
        data=vral.Dataset(np.array([1.0, -1, -1, -1])),
    )
    assert special.ndtr(vral.solve(problem, 0.0).x) == pytest.approx(0.25, abs=5e-3)


@given(seed=st.integers(0, 999))
def test_logsumexp_with_weights_or_a_mask_is_left_alone(seed):
    rng = np.random.default_rng(seed)
    x, b, mask = rng.normal(size=4), 10 ** rng.uniform(-3, 0, 4), COSTS != 3
    smoothed = vral.smooth(lambda x: jax.nn.logsumexp(x, b=b, where=mask), 1.0)
    assert smoothed(x) == pytest.approx(np.log((b * mask) @ np.exp(x)), rel=1e-12)


@pytest.mark.thorough
def test_weighted_logsumexp_is_minimised():
    def objective(x, *_):
        return jax.nn.logsumexp(jnp.stack([x, -3 * x]), b=jnp.array([0.97, 0.03]))

    best = np.log(0.09 / 0.97) / 4
    for start in -4.0, 0.0, 5.0:
        solution = vral.solve(vral.Problem(objective, domain=vral.Box(-5, 5)), start)
        assert solution.objective == pytest.approx(float(objective(best)), rel=1e-4)


@pytest.mark.core
@pytest.mark.thorough
@pytest.mark.parametrize("fn", [special.rel_entr, special.kl_div])
@pytest.mark.parametrize("costs", [COSTS, 5 * COSTS, 50 * COSTS])
@pytest.mark.parametrize("start", [np.full(4, 0.25), np.eye(4)[0], np.eye(4)[2]])
def test_relative_entropy_does_not_stop_on_the_edge(start, costs, fn):
    problem = vral.Problem(
        lambda p, *_: costs @ p + fn(p, 0.25).sum(), domain=vral.Simplex()
    )
    optimum = -np.log(np.exp(-costs).mean())
    assert vral.solve(problem, start).objective == pytest.approx(optimum, rel=1e-4)


@pytest.mark.thorough
def test_poisson_rates_from_integer_counts_with_one_of_zero():
    counts = np.random.default_rng(0).poisson([0, 0.5, 4], (300, 3))
    problem = vral.Problem(
        lambda rate, row, args: jnp.sum(rate - special.xlogy(row, rate)),
        data=vral.Dataset(counts),
        domain=vral.Box(0, np.inf),
    )
    solution = vral.solve(problem, np.ones(3), vral.VRAL(1e-8))
    assert solution.x == pytest.approx(counts.mean(axis=0), abs=1e-3)


def with_slope(slope):
    square = jax.custom_jvp(lambda x: (x - 2) ** 2)
    square.defjvp(lambda x, dx: (square(x[0]), slope(x[0]) * dx[0]))
    return square


def test_a_program_is_known_by_its_rules_too():
    def program(square):
        return trace(square, jnp.ones(())).program

    def nested(offset):
        return with_slope(lambda x: with_slope(lambda z: 2 * z - offset)(x))

    assert program(with_slope(lambda x: 2 * x - 4)) == program(
        with_slope(lambda x: 2 * x - 4)
    )
    assert program(with_slope(lambda x: 2 * x - 4)) != program(
        with_slope(lambda x: 2 * x - 3)
    )
    assert program(nested(4.0)) == program(nested(4.0)) != program(nested(3.0))


@pytest.mark.thorough
def test_rule_that_is_mended_takes_effect():
    def solve(offset):
        square = with_slope(lambda x: 2 * x - offset)
        return vral.solve(vral.Problem(lambda x, *_: 1 + square(x)), 0.0, throw=False)

    assert "derivative rule of <lambda>" in solve(3.0).message
    assert solve(4.0).x == pytest.approx(2, abs=1e-2)


@pytest.mark.thorough
def test_function_with_a_rule_for_reverse_mode_alone_is_solved():
    bowl = jax.custom_vjp(lambda x: jnp.cosh(x - 2))
    bowl.defvjp(lambda x: (bowl(x), x), lambda x, g: (jnp.sinh(x - 2) * g,))
    solution = vral.solve(vral.Problem(lambda x, *_: bowl(x)), 0.0)
    assert solution.objective == pytest.approx(1, rel=1e-4)


def test_what_reads_no_variable_is_worked_out_once():
    def fn(x, row, matrix):
        return jnp.sum((jnp.linalg.cholesky(matrix) @ x - row) ** 2)

    arguments = jnp.ones(2), jnp.ones(2), jnp.diag(jnp.array([4.0, 9.0]))
    folded = trace(fn, *arguments).folded(*arguments)
    assert "cholesky" not in [step.name for step in folded.program.block.steps]
    assert folded(*arguments)[0] == pytest.approx(1 + 4)
