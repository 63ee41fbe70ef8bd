"""Solves with a `given`, against Clarabel and closed forms."""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import vral_jax as vral

ROWS, LEVEL = 12_000, 0.9


def loss(x, row, args):
    return -row[0] @ x


def regimes(seed):
    """Sorted rows, of which the last regime has about 15."""
    rng = np.random.default_rng(seed)
    regime = np.sort(rng.choice(3, ROWS, p=[0.95, 0.04875, 0.00125]))
    returns = rng.normal(np.linspace(0.1, 0.5, 5), np.linspace(0.5, 2, 5), (ROWS, 5))
    weights = np.eye(3)[regime]
    return returns * (1 + regime[:, None]), weights, rng.uniform(0, 2, ROWS)


def cvar(losses, weights):
    kept, threshold = weights > 0, cp.Variable()
    beyond = cp.pos(losses[kept] - threshold)
    return threshold + weights[kept] @ beyond / (weights.sum() * (1 - LEVEL))


@jax.jit
def stressed(x0, returns, members, weights, limits):
    risk = vral.CVaR(loss, LEVEL, limits, given=lambda row, args: row[1])
    problem = vral.Problem(
        loss,
        constraints={"risk": risk},
        data=vral.Dataset((returns, members), weights),
        domain=vral.Simplex(),
    )
    return vral.solve(problem, x0, throw=False)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("dtype", "rtol"),
    [(np.float64, 1e-4), (np.float32, 1e-3)],
)
@pytest.mark.parametrize("seed", range(3))
def test_a_cvar_for_each_regime_agrees_with_clarabel(seed, dtype, rtol):
    returns, members, weights = regimes(seed)
    x, even = cp.Variable(5, nonneg=True), cp.Constant(-returns.mean(1))
    shares = (members.T * weights)[1:]
    limits = [cp.Problem(cp.Minimize(cvar(even, w))).solve(cp.CLARABEL) for w in shares]
    risks = [
        cvar(-returns @ x, w) <= limit for w, limit in zip(shares, limits, strict=True)
    ]
    mean = np.average(returns, 0, weights)
    best = cp.Problem(cp.Minimize(-mean @ x), [*risks, cp.sum(x) == 1]).solve(cp.CLARABEL)

    found = stressed(np.zeros(5, dtype), returns, members, weights, np.r_[np.inf, limits])
    assert found.status == vral.Status.solved
    assert found.objective == pytest.approx(best, rel=rtol)
    for w, limit, excess in zip(shares, limits, found.constraints["risk"][1:], strict=True):
        losses = cp.Constant(-returns @ np.asarray(found.x, float))
        risk = cp.Problem(cp.Minimize(cvar(losses, w))).solve(cp.CLARABEL)
        assert excess == pytest.approx(risk - limit, abs=rtol / 10)
        assert risk <= limit * (1 + rtol)


@pytest.mark.parametrize(
    ("factor", "limit", "message"),
    [
        (0, 9.0, "nonfinite: `given` of constraint 'risk', at entry [2], is empty"),
        (-1, 9.0, "nonfinite: `given` of constraint 'risk', at entry [2], is negative"),
        (0, np.inf, "solved"),
        (1, -9.0, "infeasible: constraint 'risk'[2] cannot hold"),
    ],
)
def test_under_jit_a_faulty_group_is_named_unless_switched_off(factor, limit, message):
    returns, members, weights = regimes(0)
    members[:, 2] *= factor
    found = stressed(np.zeros(5), returns, members, weights, np.array([9, 9, limit]))
    assert found.message.startswith(message)


@pytest.mark.thorough
def test_the_worst_groups_error_and_its_derivatives_agree_with_clarabel():
    rng = np.random.default_rng(3)
    a, group = rng.standard_normal((1500, 4)), np.minimum(np.arange(1500) // 735, 2)
    y = a @ rng.standard_normal(4) + a[:, 0] * group + rng.standard_normal(1500)
    tilt = rng.uniform(size=1500)

    def tilted(row, rate):
        return jnp.exp(rate * row[1])

    def ours(t):
        worst = vral.Composite(
            jnp.max,
            lambda x, row, args: (row[0] @ x - row[1]) ** 2,
            given=lambda row, rate: (row[2] == np.arange(3)) * tilted(row, rate),
        )
        bias = vral.Mean(lambda x, row, args: row[0] @ x - row[1], given=tilted)
        data = vral.Dataset((a, y, group), 1 + t[1] * tilt)
        problem = vral.Problem(worst, equalities={"bias": bias}, data=data)
        s = vral.solve(problem, np.zeros(4), vral.VRAL(1e-7), args=t[0])
        return (jnp.append(s.x, s.objective),) * 2

    def theirs(t):
        x, w = cp.Variable(4), np.exp(t[0] * y) * (1 + t[1] * tilt)
        shares = [w * (group == g) / w[group == g].sum() for g in range(3)]
        worst = cp.maximum(
            *(cp.sum_squares(cp.multiply(s**0.5, a @ x - y)) for s in shares)
        )
        value = cp.Problem(cp.Minimize(worst), [w @ (a @ x - y) == 0]).solve(cp.CLARABEL)
        return np.r_[x.value, value]

    t = np.array([0.2, 1.0])
    slopes, found = jax.jacrev(ours, has_aux=True)(t)
    np.testing.assert_allclose(found, theirs(t), rtol=1e-3, atol=1e-4)
    expected = [
        (theirs(t + h) - theirs(t - h)) / (2 * h.sum()) for h in np.diag([0.01, 0.1])
    ]
    np.testing.assert_allclose(slopes.T, expected, rtol=0.02, atol=1e-3)


class Tilt(eqx.Module):
    rate: jax.Array

    def __call__(self, z, args):
        return jnp.exp(self.rate * z)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("solver", "adjoint"),
    [(vral.VRAL(1e-9), vral.Implicit()), (vral.SLPMM(400, batch=64), vral.Unrolled())],
)
def test_a_layer_learns_its_condition(solver, adjoint):
    z = np.random.default_rng(0).normal(size=50)

    @eqx.filter_jit
    @eqx.filter_value_and_grad
    def answer(layer):
        return layer().x

    def at(rate):
        measure = vral.Mean(lambda x, z, args: (x - z) ** 2, given=Tilt(jnp.asarray(rate)))
        problem = vral.Problem(measure, data=vral.Dataset(z))
        return vral.Layer(problem, 0.0, solver, adjoint=adjoint, throw=False)

    # The answer is the tilted mean, whose slope is the tilted variance.
    (x, slopes), weights = answer(at(0.5)), np.exp(0.5 * z)
    mean = np.average(z, weights=weights)
    variance = np.average((z - mean) ** 2, weights=weights)
    assert x == pytest.approx(mean, rel=0.05 if adjoint == vral.Unrolled() else 1e-4)
    assert slopes.problem.objective.given.rate == pytest.approx(
        variance * float(x) / mean, rel=1e-4
    )


def draw(key, args):
    first, second = jax.random.split(key)
    is_stressed = jax.random.uniform(first) < args
    return 1 + 4 * is_stressed + jax.random.normal(second), is_stressed


def reserve(data):
    """The least x that covers the stress regime's CVaR, to within 1."""
    short = vral.CVaR(
        lambda x, row, args: row[0] - x, LEVEL, 1, given=lambda row, _: row[1]
    )
    idle = vral.Mean(lambda x, row, args: x, np.inf, given=lambda row, _: row[0] > 99)
    return vral.Problem(
        lambda x, row, args: x,
        constraints={"short": short, "switched off": idle},
        data=data,
        domain=vral.Box(0, 20),
    )


RESERVE = 4 + norm.pdf(norm.ppf(LEVEL)) / (1 - LEVEL)


@pytest.mark.exhaustive
def test_a_samplers_rare_regime_is_met_at_the_confidence():
    solver = vral.VRAL(0.1, max_samples=2**19)
    for seed in range(3):
        key = jax.random.key(seed)
        found = vral.solve(reserve(vral.Sampler(draw)), 0.0, solver, args=0.05, key=key)
        assert RESERVE - 0.1 <= found.x <= RESERVE * 1.1
        miss = found.constraints["short"] - (RESERVE - found.x)
        assert abs(miss) <= 3.5 * found.constraint_errors["short"] <= 0.1
    few = vral.solve(
        reserve(vral.Sampler(draw)), 0.0, solver, args=1e-3, key=key, throw=False
    )
    assert few.status == vral.Status.out_of_budget
    with pytest.raises(ValueError, match="`given` of constraint 'short' is empty"):
        vral.solve(reserve(vral.Sampler(draw)), 0.0, solver, args=0.0, key=key)


@pytest.mark.exhaustive
def test_a_baseline_reaches_the_answer_on_batches_that_often_miss_the_regime():
    solver = vral.APriD(40_000, step_size=0.1, rtol=0.2, max_samples=2**17)
    problem, key = reserve(vral.Sampler(draw)), jax.random.key(0)
    found = vral.solve(problem, 5.0, solver, args=0.05, key=key)
    assert found.x == pytest.approx(RESERVE, rel=0.02)
    assert found.multipliers["short"] == pytest.approx(1, rel=0.05)
