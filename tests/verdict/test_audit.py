"""Rules that are broken on purpose never give a wrong `solved`.

Each fault is a number that is 0 for a sound rule, so that one program serves them all.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vral_jax as vral
from vral_jax._smoothing import kinks

SLOPES = "offset", "factor", "clipped", "dropped", "in a limit", "stopped"
SMOOTHINGS = "tilted", "steep", "shallow", "shifted", "never closes"
SOUND = dict.fromkeys(SLOPES + SMOOTHINGS, 0.0)


@jax.custom_jvp
def square(z, offset, factor, clipped):
    return z**2


@square.defjvp
def square_jvp(primals, tangents):
    z, offset, factor, clipped = primals
    slope = (1 + factor) * 2 * z + offset - clipped * 2 * (z - jnp.tanh(z))
    return square(*primals), slope * tangents[0]


def size(z, faults):
    def smoothed(z, width):
        z, width = z - faults["shifted"], width + faults["never closes"]
        factor = 1 + 3 * faults["steep"] - faults["shallow"]
        return factor * jnp.sqrt(z**2 + width**2) + faults["tilted"] * z

    return vral.with_smoothing(jnp.abs, smoothed)(z)


def fit(x, row, faults):
    first = faults["dropped"] * (jnp.arange(x.size) == 0)
    error = row[0] @ x - row[1]
    stopped = (
        faults["stopped"] * jax.lax.stop_gradient(error) + (1 - faults["stopped"]) * error
    )
    return (
        square(stopped, faults["offset"], faults["factor"], faults["clipped"])
        + square(x, 0 * x, -first, 0 * x).sum()
        + size(x, faults).sum()
    )


def length(x, row, faults):
    return square(x, faults["in a limit"] + 0 * x, 0 * x, 0 * x).sum()


def regression(seed):
    rng = np.random.default_rng(seed)
    a = rng.standard_normal((120, 6))
    y = a @ (2 * rng.standard_normal(6)) + rng.exponential(2, 120) + a[:, 0] * 3
    x = cp.Variable(6)
    cost = cp.sum_squares(a @ x - y) / 120 + cp.sum_squares(x) + cp.norm1(x)
    optimum = cp.Problem(cp.Minimize(cost), [cp.sum_squares(x) <= 2]).solve(cp.CLARABEL)
    limits = {"length": vral.Mean(length, 2)}
    return vral.Problem(fit, constraints=limits, data=vral.Dataset((a, y))), optimum


def right_or_failed(solution, optimum):
    """Whether it is solved. If so, or if its bound is called proven, that must be true."""
    if solution.gap_is_proven:
        assert solution.lower_bound <= optimum + 1e-7 * abs(optimum)
    if solution.status == vral.Status.solved:
        assert solution.objective == pytest.approx(optimum, rel=1e-4)
    return bool(solution.status == vral.Status.solved)


def solve(problem, faults):
    return vral.solve(problem, np.zeros(6), args=SOUND | faults, throw=False)


@pytest.mark.parametrize("seed", range(3))
def test_sound_rules_pass(seed):
    problem, optimum = regression(seed)
    assert right_or_failed(solve(problem, {}), optimum)


@pytest.mark.parametrize("fault", SOUND)
def test_broken_rule_gives_no_wrong_answer(fault):
    for seed, amount in enumerate([0.9, 0.3, 0.1, 0.03]):
        problem, optimum = regression(seed)
        right_or_failed(solve(problem, {fault: amount}), optimum)


def test_faulty_rule_is_named_with_its_measure():
    message = solve(regression(0)[0], {"in a limit": 0.5}).message
    assert "values of constraint 'length' contradict" in message
    assert "derivative rule of square (test_audit.py:" in message
    assert "with_smoothing" not in message


@pytest.mark.thorough
def test_kinks_at_the_answer_do_not_hide_a_faulty_rule():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        slopes, heights = rng.standard_normal((40, 6)), rng.standard_normal(40) + 3
        x = cp.Variable(6)
        cost = cp.max(slopes @ x + heights) + cp.sum_squares(x) / 10
        optimum = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)

        def objective(x, _, faults, slopes=slopes, heights=heights):
            return jnp.max(slopes @ x + heights) + length(x, None, faults) / 10

        problem = vral.Problem(objective, domain=vral.Box(-5, 5))
        assert right_or_failed(solve(problem, {}), optimum)
        right_or_failed(solve(problem, {"in a limit": 1.0}), optimum)


@pytest.mark.thorough
def test_faulty_slope_proves_no_infeasibility():
    def distance(x, _, faults):
        return square(x - 1, faults["offset"] + 0 * x, 0 * x, 0 * x).sum()

    limits = {"near": vral.Mean(distance, 0.5)}
    problem = vral.Problem(
        lambda x, *_: x.sum(), constraints=limits, domain=vral.Box(-3, 3)
    )
    assert solve(problem, {"offset": 2.0}).status == vral.Status.stalled


def lopsided(a, b, width, maximum=kinks.maximum):
    return maximum(a, b, width) + 0.2 * (a - jax.lax.stop_gradient(a))


def too_steep(z, width, absolute=kinks.absolute):
    return 2 * absolute(z, width)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "broken", "rows"), [("maximum", lopsided, 701), ("absolute", too_steep, 703)]
)
def test_broken_built_in_rule_gives_no_wrong_answer(monkeypatch, name, broken, rows):
    """No other test has these numbers of rows, so none shares a program with this one."""
    monkeypatch.setattr(kinks, name, broken)

    def objective(x, row, args):
        return jnp.maximum(1 - row @ x, 0) + 0.1 * jnp.abs(x).sum()

    for seed in range(6):
        a = np.random.default_rng(seed).normal(0.2, 1, (rows, 6))
        x = cp.Variable(6)
        optimum = cp.Problem(
            cp.Minimize(cp.mean(cp.pos(1 - a @ x)) + cp.norm1(x) / 10)
        ).solve()
        right_or_failed(solve(vral.Problem(objective, data=vral.Dataset(a)), {}), optimum)
