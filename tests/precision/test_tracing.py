"""A function written for float32 is evaluated in float64, with no harm to its user."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

from vral_jax._precision.scope import Caller
from vral_jax._smoothing.tracing import trace

pytestmark = pytest.mark.core

CALLER = Caller(False, np.dtype(np.float32))
X = np.array([0.3, -1.1]) + 1e-10
MATRIX = np.array([[2.0, 0.1], [0.1, 3.0]]) + 1e-9
SINGLE = jnp.array([0.5, 2.0], jnp.float32)
NARROW = jnp.array([[3.0, 1.0], [1.0, 3.0]], jnp.float32)


def in_float64(fn, *arguments):
    """The value and the gradient of its sum, as the solver would get them."""
    with jax.enable_x64(True):
        arguments = jax.tree.map(
            lambda v: np.array(v) if type(v) is np.ndarray else v, arguments
        )
        traced = trace(fn, *arguments, caller=CALLER)
        total = jax.value_and_grad(lambda x: jnp.sum(traced(x, *arguments[1:])[0]))
        return jax.device_get(total(arguments[0]))


def looped(body):
    """A float32 carry, which only a trace in float32 accepts."""
    return lambda x: jax.lax.scan(lambda c, _: (c + body(x), None), 0 * SINGLE, length=1)[0]


@jax.custom_jvp
def with_rule(x):
    return x @ MATRIX @ x / 2 * jnp.ones(2)


with_rule.defjvp(lambda x, dx: (with_rule(x[0]), MATRIX @ x[0] @ dx[0] * jnp.ones(2)))


@jax.custom_vjp
def with_reverse_rule(x):
    return x**3


with_reverse_rule.defvjp(lambda x: (x**3, x), lambda x, pull: (3 * x**2 * pull,))

# Each with the sum of its value at X, and that sum's gradient.
BODIES = {
    "product": (lambda x: MATRIX @ x, (MATRIX @ X).sum(), MATRIX.sum(0)),
    "cast": (lambda x: x.astype(jnp.float32) ** 2, X @ X, 2 * X),
    "softplus": (jax.nn.softplus, np.logaddexp(0, X).sum(), scipy.special.expit(X)),
    "scatter": (lambda x: jnp.zeros(2).at[jnp.array([0, 0])].add(x**2), X @ X, 2 * X),
    "sort": (lambda x: jnp.sort(x) * SINGLE, 0.5 * X[1] + 2 * X[0], [2, 0.5]),
    "branch": (
        lambda x: jax.lax.cond(SINGLE[0] > 0, jnp.exp, jnp.sin, x),
        np.exp(X).sum(),
        np.exp(X),
    ),
    "solve": (
        lambda x: jnp.linalg.solve(MATRIX, x),
        np.linalg.solve(MATRIX, X).sum(),
        np.linalg.inv(MATRIX).sum(0),
    ),
    "solve in float32": (
        lambda x: jnp.linalg.solve(NARROW, x),
        np.linalg.solve(np.float64(NARROW), X).sum(),
        np.linalg.inv(np.float64(NARROW)).sum(0),
    ),
    "rule": (with_rule, X @ MATRIX @ X, None),
    "reverse rule": (with_reverse_rule, (X**3).sum(), 3 * X**2),
}


@pytest.mark.parametrize(
    "wrap", [lambda fn: fn, jax.jit, looped], ids=["plain", "jit", "loop"]
)
@pytest.mark.parametrize("name", BODIES)
def test_values_and_gradients_have_all_their_digits(name, wrap):
    fn, value, gradient = BODIES[name]
    found = in_float64(wrap(fn), X)
    assert found[0] == pytest.approx(value, rel=1e-13)
    np.testing.assert_allclose(
        found[1], 2 * MATRIX @ X if gradient is None else gradient, 1e-13
    )


def test_python_numbers_keep_their_digits():
    assert in_float64(lambda x: 0.1 * x, X)[0] == pytest.approx(0.1 * X.sum(), rel=1e-15)


@pytest.mark.parametrize("wrap", [lambda fn: fn, looped], ids=["plain", "loop"])
def test_integers_do_not_wrap(wrap):
    def revenue(x, counts):
        return wrap(lambda x: x * (counts * counts))(x)

    gradient = in_float64(revenue, X, np.array([3_000_000_001, 70_000]))[1]
    np.testing.assert_array_equal(gradient, [3_000_000_001.0**2, 70_000.0**2])


def test_a_python_integer_beyond_int32_may_be_compared():
    times = 1_700_000_000_000 + np.arange(2)
    gradient = in_float64(lambda x, t: x * (t > 1_700_000_000_000), X, times)[1]
    np.testing.assert_array_equal(gradient, [0, 1])


def test_draws_are_those_of_the_users_own_code():
    def noisy(x):
        return x * jax.random.normal(jax.random.key(0), (2,))

    np.testing.assert_array_equal(in_float64(noisy, X)[1], noisy(jnp.ones(2)))


def test_functions_of_jax_are_still_known_once_widened():
    with jax.enable_x64(True):
        program = trace(looped(jax.nn.softplus), np.array(X), caller=CALLER).program
    assert not (program.unknown or program.rules or program.sites)


@pytest.mark.parametrize(
    "holder",
    [
        lambda array: lambda x: x * array,
        lambda array: (lambda held: lambda x: x * held["a"][0])({"a": [array]}),
        lambda array: (lambda held: lambda x: x * held.a)(types.SimpleNamespace(a=array)),
        lambda array: jax.jit(lambda x, held=array: x * held),
    ],
    ids=["closure", "dict", "attribute", "jit"],
)
def test_an_array_changed_in_place_is_read_afresh(holder):
    array = np.array([1.0, 2.0])
    fn, keeps_a_copy = holder(array), jax.jit(lambda x: x + array)
    keeps_a_copy(SINGLE)
    in_float64(fn, X)
    array[:] = 5 + 1e-12, 6
    np.testing.assert_array_equal(in_float64(fn, X)[1], array)


def test_the_users_own_code_still_runs_in_float32_afterwards():
    array = np.array([1.0, 2.0])
    model = jax.jit(lambda x: x - array)
    in_float64(model, X)
    assert model(SINGLE).dtype == (SINGLE - array).dtype == jnp.float32
    np.testing.assert_array_equal(model(SINGLE), [-0.5, 0])
