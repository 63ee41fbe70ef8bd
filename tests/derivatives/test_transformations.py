"""`solve` under JAX's transformations, on problems with closed forms."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vral_jax as vral
from tests.cases import HALVES, RISKY, TIGHT, capped_mean, cash_and_risky

CAPS = np.array([1.0, 1.2, 3.0])


def results(root):
    """x, the multiplier, the value and the slack, for a cap of root² in a closure."""
    problem = vral.Problem(
        lambda x, sample, args: (x - sample) ** 2 / 2,
        constraints={"cap": lambda x, sample, args: x - root**2},
        data=vral.Dataset([1.0, 3.0]),
    )
    s = vral.solve(problem, 0.0, TIGHT, throw=False)
    return jnp.stack([s.x, s.multipliers["cap"], s.objective, s.constraints["cap"]])


def closed_form(root):
    x = jnp.minimum(root**2, 2)
    return jnp.stack([x, 2 - x, ((x - 2) ** 2 + 1) / 2, x - root**2])


def loss_of(fn):
    return lambda roots: jnp.sum(jnp.sin(jax.vmap(fn)(roots)))


GRID = {
    "jvp": lambda fn: jax.jvp(fn, (1.2,), (1.0,)),
    "grad": lambda fn: jax.grad(lambda root: jnp.sum(jnp.sin(fn(root))))(1.2),
    "vmap of jacfwd": lambda fn: jax.vmap(jax.jacfwd(fn))(CAPS),
    "grad of vmap": lambda fn: jax.grad(loss_of(fn))(CAPS),
    "jit of vmap of hessian": lambda fn: jax.jit(jax.vmap(jax.hessian(fn)))(CAPS),
    "grad of grad of jit": lambda fn: jax.grad(jax.grad(jax.jit(lambda r: fn(r)[0])))(1.2),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(
            name, marks=pytest.mark.thorough if " of " in name else pytest.mark.core
        )
        for name in GRID
    ],
)
def test_transformation_agrees_with_the_closed_form_and_leaks_nothing(name):
    # The check takes minutes on a nest of transformations.
    with jax.check_tracer_leaks(" of " not in name):
        found = GRID[name](results)
    chex.assert_trees_all_close(found, GRID[name](closed_form), rtol=1e-3, atol=1e-4)


@pytest.mark.thorough
def test_repeated_constraint_and_the_edge_of_activity():
    def answer(limit):
        twice = vral.Mean(lambda x, sample, args: jnp.stack([x, x]), limit)
        cost = capped_mean(limit)
        problem = vral.Problem(cost.objective, constraints={"cap": twice}, data=cost.data)
        return vral.solve(problem, 0.0, TIGHT).x

    slope = jax.grad(answer)
    assert slope(1.0) == pytest.approx(1) and slope(3.0) == 0
    assert -1e-6 <= slope(2.0) <= 1 + 1e-6
    assert jax.jacfwd(answer)(1.0) == pytest.approx(1)


@pytest.mark.thorough
@pytest.mark.core
def test_first_derivatives_in_float32():
    def risky_weight(limit, risky):
        return vral.solve(cash_and_risky(limit, risky=risky), HALVES).x[1]

    with jax.enable_x64(False):
        by_limit, by_row = jax.grad(risky_weight, (0, 1))(0.05, jnp.asarray(RISKY))
        assert by_limit.dtype == jnp.float32
    np.testing.assert_allclose([by_limit, *by_row], [10, 0, 0, 0, 5], atol=0.05)


@pytest.mark.thorough
def test_failed_member_is_nan_and_leaves_the_others_alone():
    limits = jnp.array([0.05, -0.01, 0.2, jnp.nan])

    def total(limits, risky, masked):
        batch = jax.vmap(
            lambda b: vral.solve(cash_and_risky(b, risky=risky), HALVES, TIGHT, throw=False)
        )(limits)
        kept = (batch.status == vral.Status.solved) | ~masked
        return jnp.sum(jnp.where(kept, batch.x[:, 1], 0)), batch.status

    gradient = jax.grad(total, (0, 1), has_aux=True)
    (by_limit, by_row), status = gradient(limits, RISKY, jnp.array(True))
    assert (status == vral.Status.infeasible).tolist() == [False, True, False, False]
    np.testing.assert_allclose([*by_limit, *by_row], [10, 0, 0, 0, 0, 0, 0, 5], atol=1e-3)
    (by_limit, by_row), _ = gradient(limits, RISKY, jnp.array(False))
    np.testing.assert_allclose(by_limit, [10, np.nan, 0, np.nan], atol=1e-3)
    assert np.all(np.isnan(by_row))


@pytest.mark.thorough
def test_failure_is_nan_in_forward_mode_too():
    def weights(limit):
        return vral.solve(cash_and_risky(limit), HALVES, TIGHT, throw=False).x

    np.testing.assert_allclose(jax.jvp(weights, (0.05,), (1.0,))[1], [-10, 10], rtol=1e-4)
    assert np.all(np.isnan(jax.jvp(weights, (-0.01,), (1.0,))[1]))
