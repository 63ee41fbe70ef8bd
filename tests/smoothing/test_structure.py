"""What a trace shows of a function's derivatives, against those derivatives themselves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from vral_jax._smoothing.patterns import reads_of
from vral_jax._smoothing.tracing import trace

SIDE = 6
MATRIX = np.random.default_rng(0).standard_normal((SIDE, SIDE))

# Each takes a square array to another, and joins only a few of its entries.
LOCAL = [
    lambda a: a.T,
    lambda a: a[::-1],
    lambda a: jnp.roll(a, 1, axis=1),
    lambda a: jnp.pad(a[1:, :-1], ((0, 1), (1, 0))),
    lambda a: jnp.diff(a, axis=0, prepend=0.0),
    lambda a: a.reshape(2, 3, SIDE).transpose(1, 0, 2).reshape(SIDE, SIDE),
    lambda a: jnp.stack(jnp.split(a, 2)[::-1]).reshape(SIDE, SIDE),
    lambda a: a * a.T,
    lambda a: jnp.where(MATRIX > 0, a, jnp.sin(a[::-1])),
    lambda a: jax.nn.softplus(a),
    lambda a: a - jnp.mean(a**2, axis=0, keepdims=True),
    lambda a: a @ MATRIX,
    lambda a: MATRIX @ a,
    lambda a: jnp.einsum("ij,ik->ik", a, MATRIX),
    lambda a: a + a[0] @ a[1],
]


@pytest.mark.parametrize("seed", range(12))
def test_a_pattern_holds_every_slope_and_every_bend(seed):
    rng = np.random.default_rng(seed)
    steps, x = rng.choice(len(LOCAL), 3), rng.standard_normal(SIDE**2)

    def fn(x, *_):
        a = x.reshape(SIDE, SIDE)
        for step in steps:
            a = LOCAL[step](a)
        return a.ravel()

    reads = reads_of(trace(fn, x, None, None).program, (x.size,))
    slopes, bends = jax.jit(lambda x: (jax.jacfwd(fn)(x), jax.hessian(fn)(x)))(x)
    assert not np.any(slopes[~reads.result.toarray()])
    assert not np.any(bends[:, ~(reads.bends.T @ reads.bends).toarray()])


def test_differences_read_two_variables_and_a_running_sum_any():
    def reads(fn):
        return reads_of(trace(lambda x, *_: fn(x), np.zeros(9), None, None).program, (9,))

    np.testing.assert_array_equal(
        reads(jnp.diff).result.toarray(), np.diff(np.eye(9), axis=0) != 0
    )
    assert reads(jnp.cumsum).result is None and reads(jnp.cumsum).bends.nnz == 0
    assert reads(lambda x: jnp.cumsum(x) ** 2).bends is None


@pytest.mark.parametrize(
    ("fn", "has_neck"),
    [
        (lambda x, a: jax.nn.relu(a[1] - a[0] @ x), True),
        (lambda x, a: jnp.exp(a[0] @ x + x[0]) * a[1], True),
        (lambda x, a: jax.nn.relu(a[1] - a[0] @ x) + x @ x, False),
        (lambda x, a: (a[0] @ x) * (a[1] @ x) * a[2], False),
        (lambda x, a: jnp.exp(a[:2] @ x), False),
    ],
)
def test_a_neck_is_one_score_through_which_all_of_the_variable_passes(fn, has_neck):
    program = trace(lambda x, a, _: fn(x, a), np.zeros(SIDE), MATRIX, None).program
    assert bool(program.neck) == has_neck
