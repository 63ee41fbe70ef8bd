"""Derivatives beside central differences of an independent solver."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vral_jax as vral

EXACTING = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-13)
SOLVER = vral.VRAL(1e-10)

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def outputs(solution):
    return {
        "x": solution.x,
        "objective": solution.objective,
        "constraints": solution.constraints,
        "multipliers": solution.multipliers,
    }


def twin_outputs(x, objective, sides, domain=(), equalities=()):
    """`sides` are the constraints' measures less their limits, by name."""
    named = {k: side == 0 if k in equalities else side <= 0 for k, side in sides.items()}
    problem = cp.Problem(cp.Minimize(objective), [*named.values(), *domain])
    problem.solve(cp.CLARABEL, **EXACTING)
    return {
        "x": x.value,
        "objective": problem.value,
        "constraints": {name: side.value for name, side in sides.items()},
        "multipliers": {name: np.squeeze(c.dual_value) for name, c in named.items()},
    }


def check(ours, twin, inputs, step):
    """Move each input in turn. Reverse mode must be the transpose of forward mode."""
    rng = np.random.default_rng(1)
    inputs = jax.tree.map(jnp.asarray, inputs)
    values, forward = jax.linearize(ours, inputs)
    cotangent = jax.tree.map(lambda v: rng.standard_normal(v.shape), values)
    (gradient,) = jax.linear_transpose(forward, inputs)(cotangent)
    for name, value in inputs.items():
        move = optax.tree.zeros_like(inputs) | {
            name: value * rng.uniform(-1, 1, value.shape)
        }
        above, below = (
            twin(jax.device_get(optax.tree.add_scale(inputs, h, move)))
            for h in (step, -step)
        )
        found = forward(move)
        for part in found:
            differences = jax.tree.map(
                lambda a, b: (a - b) / (2 * step), above[part], below[part]
            )
            error = optax.tree.norm(optax.tree.sub(found[part], differences))
            size = optax.tree.norm(differences) + 1e-2 * optax.tree.norm(values[part])
            assert error <= 1e-3 * size + 1e-6, (name, part, found[part], differences)
        assert optax.tree.vdot(gradient, move) == pytest.approx(
            float(optax.tree.vdot(cotangent, found)), rel=1e-4, abs=1e-8
        )
    return values


def twin_cvar(losses, level, weights):
    threshold = cp.Variable()
    return threshold + weights @ cp.pos(losses - threshold) / (1 - level)


def sorted_cvar(losses, level, weights):
    order = np.argsort(-losses)
    shares = np.diff(np.minimum(np.cumsum(weights[order]), 1 - level), prepend=0)
    return shares @ losses[order] / (1 - level)


@pytest.mark.thorough
@pytest.mark.parametrize("dense", [True, pytest.param(False, marks=pytest.mark.exhaustive)])
def test_cvar_portfolio_with_weights_on_both_bounds(dense):
    rng = np.random.default_rng(0)
    inputs = {
        "rows": rng.standard_normal((701, 8)) * np.linspace(1, 3, 8),
        "weights": rng.uniform(0.5, 1.5, 701),
        "forecast": np.array([0.1, 0.3, -0.4, 0.2, 0.7, -0.2, 0.4, 0.5]),
        "aversion": 0.2,
        "level": 0.9,
        "limit": 1.7,
        "cap": 0.25,
        "total": 1.0,
    }

    def ours(p):
        def loss(x, row, args):
            return -row @ x

        problem = vral.Problem(
            lambda x, row, args: p["aversion"] * x @ x - args @ x,
            constraints={
                "risk": vral.CVaR(loss, p["level"], p["limit"]),
                "slack": vral.CVaR(loss, p["level"] - 0.2, 3 * p["limit"]),
            },
            data=vral.Dataset(p["rows"], p["weights"]),
            domain=vral.Simplex(p["total"], 0, p["cap"]),
        )
        options = {"args": p["forecast"], "adjoint": vral.Implicit(dense)}
        return outputs(vral.solve(problem, jnp.zeros(8), SOLVER, **options))

    def twin(p):
        x, weights = cp.Variable(8), p["weights"] / p["weights"].sum()
        result = twin_outputs(
            x,
            p["aversion"] * cp.sum_squares(x) - p["forecast"] @ x,
            {"risk": twin_cvar(-p["rows"] @ x, p["level"], weights) - p["limit"]},
            [cp.sum(x) == p["total"], x >= 0, x <= p["cap"]],
        )
        slack = sorted_cvar(-p["rows"] @ x.value, p["level"] - 0.2, weights)
        result["constraints"]["slack"] = slack - 3 * p["limit"]
        result["multipliers"]["slack"] = 0.0
        return result

    values = check(ours, twin, inputs, step=1e-5)
    assert values["x"].min() == 0 and values["x"].max() == 0.25
    assert values["multipliers"]["risk"] > 0


def regression():
    rng = np.random.default_rng(0)
    table = rng.standard_normal((80, 10))
    return table, table @ np.r_[2, -1, 0.5, np.zeros(7)] + rng.standard_normal(80)


@pytest.mark.thorough
def test_constrained_lasso_in_its_penalty():
    table, target = regression()

    def ours(p):
        problem = vral.Problem(
            lambda x, row, args: (row[0] @ x - row[1]) ** 2 / 2 + args * jnp.abs(x).sum(),
            constraints={"first": vral.Mean(lambda x, row, args: x[0], p["cap"])},
            equalities={"sum": vral.Mean(lambda x, row, args: x.sum(), p["sum"])},
            data=vral.Dataset((table, p["target"])),
        )
        return outputs(vral.solve(problem, jnp.zeros(10), SOLVER, args=p["penalty"]))

    def twin(p):
        x = cp.Variable(10)
        fit = cp.sum_squares(table @ x - p["target"]) / 160 + p["penalty"] * cp.norm1(x)
        sides = {"first": x[0] - p["cap"], "sum": cp.sum(x) - p["sum"]}
        return twin_outputs(x, fit, sides, equalities=["sum"])

    inputs = {"penalty": 0.2, "cap": 1.5, "sum": 1.0, "target": target}
    assert np.sum(np.abs(check(ours, twin, inputs, step=1e-4)["x"]) < 1e-6) >= 3


@pytest.mark.exhaustive
def test_l1_logistic_regression_in_a_ball():
    table, target = regression()
    signed = table * np.sign(target)[:, None]

    def ours(p):
        problem = vral.Problem(
            lambda x, row, args: (
                jax.nn.softplus(-row @ x) + p["penalty"] * jnp.abs(x).sum()
            ),
            data=vral.Dataset(p["rows"]),
            domain=vral.L2Ball(p["radius"]),
        )
        return outputs(vral.solve(problem, jnp.zeros(10), SOLVER))

    def twin(p):
        x = cp.Variable(10)
        fit = cp.mean(cp.logistic(-p["rows"] @ x)) + p["penalty"] * cp.norm1(x)
        return twin_outputs(x, fit, {}, [cp.norm(x) <= p["radius"]])

    values = check(ours, twin, {"penalty": 0.03, "radius": 1.2, "rows": signed}, step=4e-2)
    assert np.linalg.norm(values["x"]) == pytest.approx(1.2)
