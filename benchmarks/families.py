"""Seeded families of convex problems, each stated both for us and for CVXPY.

Within a family only numbers change, so it compiles once. Our statement is in awkward
units and CVXPY's in natural ones, so that the independent solver is at its best.
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import vral_jax as vral


class Case(NamedTuple):
    problem: vral.Problem
    start: np.ndarray
    args: dict
    twin: cp.Problem
    unit: float  # our objective over the twin's
    zero: float = 1.0  # the size against which a limit of 0 is judged


def _units(rng, size=None, decades=6):
    return 10 ** (rng.uniform(-decades, decades, size) * (rng.random() < 0.6))


def _features(rng, rows, columns):
    """Correlated columns; at random heavy-tailed, collinear, rare, constant or tied."""
    mixing = (
        np.eye(columns)
        + rng.random() * rng.standard_normal((columns, columns)) / columns**0.5
    )
    table = rng.standard_normal((rows, columns)) @ mixing
    if rng.random() < 0.3:
        table *= np.sqrt(3 / rng.chisquare(3, (rows, 1)))
    if rng.random() < 0.2:
        table[:, 1] = table[:, 0]
    if rng.random() < 0.2:
        table[:, 2] = rng.random(rows) < 3 / rows
    if rng.random() < 0.15:
        table[:, 3] = rng.choice([0, 1])
    if rng.random() < 0.15:
        table = np.tile(table[: rows // 2], (2, 1))
    return np.round(table) if rng.random() < 0.15 else table


def _start(rng, size):
    return rng.standard_normal(size) * rng.choice([0, 0, 1, 100])


def _row_weights(rng, rows):
    weights = (
        rng.exponential(size=rows) * (rng.random(rows) > 0.1)
        if rng.random() < 0.3
        else np.ones(rows)
    )
    return weights / weights.sum()


def cvar_of(losses, level, weights):
    threshold = cp.Variable()
    return threshold + weights @ cp.pos(losses - threshold) / (1 - level)


def _least(expression, constraints):
    return cp.Problem(cp.Minimize(expression), constraints).solve(cp.CLARABEL)


def _limit(rng, least, typical):
    """Infeasible, barely so, barely feasible, binding or slack."""
    share = rng.choice(
        [-0.3, -0.01, -0.001, 0.001, 0.01, 0.2, 0.5, 0.8, 5],
        p=[0.03, 0.03, 0.04, 0.05, 0.05, 0.25, 0.25, 0.2, 0.1],
    )
    return least + share * max(typical - least, 0.1 * abs(least))


def portfolio(rng, rows=1500, assets=25):
    """The best mean on a capped simplex, under two CVaR limits."""
    returns = (
        _features(rng, rows, assets)
        + rng.standard_normal((rows, 1))
        + rng.uniform(0, 0.3, assets)
    )
    weights, cap, levels = (
        _row_weights(rng, rows),
        rng.choice([0.1, 0.3, np.inf]),
        (0.8, rng.choice([0.95, 0.99])),
    )
    w = cp.Variable(assets, nonneg=True)
    simplex = [cp.sum(w) == 1, w <= min(cap, 1)]
    risks = [cvar_of(-returns @ w, level, weights) for level in levels]
    least = [_least(risk, simplex) for risk in risks]
    limits = [_limit(rng, value, 1.5 * abs(value)) for value in least]
    twin = cp.Problem(
        cp.Minimize(-weights @ returns @ w),
        simplex + [risk <= limit for risk, limit in zip(risks, limits, strict=True)],
    )
    unit, budget = _units(rng), _units(rng)

    def loss(x, row, args):
        return -row @ x

    problem = vral.Problem(
        loss,
        constraints={
            f"risk {i}": vral.CVaR(loss, levels[i], unit * budget * limits[i])
            for i in (0, 1)
        },
        data=vral.Dataset(unit * returns, weights),
        domain=vral.Simplex(budget, 0, cap * budget),
    )
    return Case(problem, budget * _start(rng, assets), {}, twin, unit * budget)


def long_short(rng, rows=800, assets=15):
    """The least CVaR for a target mean, with a budget, shorting and an ℓ₁ limit."""
    returns = _features(rng, rows, assets) + rng.uniform(0, 0.3, assets)
    level, gross, target = (
        rng.choice([0.5, 0.9, 0.99]),
        rng.uniform(1.1, 3),
        rng.uniform(0.1, 0.45),
    )
    w = cp.Variable(assets)
    twin = cp.Problem(
        cp.Minimize(cvar_of(-returns @ w, level, np.full(rows, 1 / rows))),
        [cp.sum(w) == 1, cp.norm1(w) <= gross, returns.mean(0) @ w >= target],
    )
    unit = _units(rng)
    problem = vral.Problem(
        vral.CVaR(lambda x, row, args: -row @ x, level),
        constraints={
            "gross": vral.Mean(lambda x, row, args: jnp.linalg.norm(x, 1), gross),
            "mean": vral.Mean(lambda x, row, args: -row @ x, -target * unit),
        },
        equalities={"budget": lambda x, row, args: jnp.sum(x) - 1},
        data=vral.Dataset(unit * returns),
    )
    return Case(problem, _start(rng, assets), {}, twin, unit)


def _regression(rng, rows, columns):
    table = _features(rng, rows, columns)
    truth = rng.standard_normal(columns) * (rng.random(columns) < 0.4)
    return (
        table,
        table @ truth + 10 ** rng.uniform(-2, 0.5) * rng.standard_t(3, rows),
        truth,
    )


def quantile(rng, rows=1000, columns=12):
    """Quantile regression with no constraint, each feature in its own units."""
    table, target, _ = _regression(rng, rows, columns)
    level, weights = rng.choice([0.05, 0.5, 0.9]), _row_weights(rng, rows)
    w = cp.Variable(columns)
    error = target - table @ w
    twin = cp.Problem(cp.Minimize(weights @ cp.maximum(level * error, (level - 1) * error)))
    unit, scale = _units(rng), _units(rng, columns)

    def pinball(x, row, args):
        error = row[1] - row[0] @ x
        return jnp.maximum(args["level"] * error, (args["level"] - 1) * error)

    problem = vral.Problem(
        pinball, data=vral.Dataset((table * scale, unit * target), weights)
    )
    return Case(problem, _start(rng, columns) * unit / scale, {"level": level}, twin, unit)


def _lasso(rows, columns):
    def family(rng):
        table, target, _ = _regression(rng, rows, columns)
        scale, unit = _units(rng, columns, decades=2), _units(rng)
        alpha = 10 ** rng.uniform(-2.5, -0.3) * np.abs(target @ table).max() / rows
        fused = rng.choice([0, alpha])
        w = cp.Variable(columns)
        coefficients = cp.multiply(w, 1 / scale)
        fit = cp.sum_squares(table @ w - target) / (2 * rows)
        penalty = alpha * cp.norm1(coefficients) + fused * cp.norm1(cp.diff(coefficients))
        twin = cp.Problem(cp.Minimize(fit + penalty), [cp.sum(coefficients) == 1])

        def objective(x, row, args):
            penalty = (
                args["alpha"] * jnp.abs(x).sum()
                + args["fused"] * jnp.abs(jnp.diff(x)).sum()
            )
            return args["unit"] * ((row[0] @ x - row[1]) ** 2 / 2 + penalty)

        problem = vral.Problem(
            objective,
            equalities={"sum": vral.Mean(lambda x, row, args: x.sum(), 1)},
            data=vral.Dataset((table * scale, target)),
        )
        args = {"alpha": alpha, "fused": fused, "unit": unit}
        return Case(problem, _start(rng, columns) / scale, args, twin, unit)

    return family


def group_lasso(rng, rows=600, groups=6):
    """Absolute deviations under a budget on the groups' norms, in a loose box."""
    table, target, truth = _regression(rng, rows, 3 * groups)
    budget = (
        rng.uniform(0.05, 1.2) * np.linalg.norm(truth.reshape(groups, 3), axis=1).sum()
        + 0.01
    )
    w = cp.Variable((groups, 3))
    twin = cp.Problem(
        cp.Minimize(cp.norm1(table @ cp.vec(w, order="C") - target) / rows),
        [cp.sum(cp.norm(w, axis=1)) <= budget],
    )
    unit, other = _units(rng), _units(rng)

    def spent(x, row, args):
        return args["other"] * jnp.linalg.norm(x.reshape(groups, 3), axis=1).sum()

    problem = vral.Problem(
        lambda x, row, args: jnp.abs(row[0] @ x - row[1]),
        constraints={"budget": vral.Mean(spent, other * budget)},
        data=vral.Dataset((unit * table, unit * target)),
        domain=vral.Box(-(bound := rng.choice([20, 1e6])), bound),
    )
    return Case(problem, _start(rng, 3 * groups), {"other": other}, twin, unit)


def _neyman_pearson(ours, theirs, domain_of):
    def family(rng, rows=2000, columns=15):
        table = np.column_stack([_features(rng, rows, columns - 1), np.ones(rows)])
        score = table @ rng.standard_normal(columns) + rng.uniform(1, 4) * rng.logistic(
            size=rows
        )
        order = np.argsort(score)
        table, positive = (
            table[order],
            np.arange(rows) >= rows * rng.choice([0.5, 0.9, 0.98]),
        )
        limit, alpha = rng.uniform(0.05, 0.6), 10 ** rng.uniform(-4, -2)
        w = cp.Variable(columns)
        domain, inside, scale = domain_of(rng, w)
        twin = cp.Problem(
            cp.Minimize(cp.mean(theirs(-table[positive] @ w)) + alpha * cp.norm1(w)),
            [cp.mean(theirs(table[~positive] @ w)) <= limit, *inside],
        )
        args = {"alpha": alpha * scale, "unit": _units(rng), "other": _units(rng)}

        def missed(x, row, args):
            return args["unit"] * (row[1] * ours(-row[0] @ x) + args["alpha"] @ jnp.abs(x))

        def false_alarms(x, row, args):
            return args["other"] * row[2] * ours(row[0] @ x)

        shares = [side / side.mean() for side in (positive, ~positive)]
        problem = vral.Problem(
            missed,
            constraints={"false alarms": vral.Mean(false_alarms, args["other"] * limit)},
            data=vral.Dataset((table * scale, *shares)),
            domain=domain,
        )
        return Case(problem, _start(rng, columns) / scale, args, twin, args["unit"])

    return family


def _whole_space(rng, w):
    return vral.Reals(), [], _units(rng, w.size)


def _ball(kind, order):
    def domain_of(rng, w):
        radius, scale = 10 ** rng.uniform(-0.3, 1.5), _units(rng, w.size, decades=1.5)
        return (
            kind(radius),
            [cp.norm(cp.multiply(w, 1 / scale), order) <= radius],
            scale,
        )

    return domain_of


def minimax(rng, pieces=40, size=10):
    """The largest of many planes, within an ellipsoid and an ∞-norm ball."""
    slopes, heights = _features(rng, pieces, size), rng.standard_normal(pieces) + 3
    shape, centre = rng.standard_normal((size, size)), rng.standard_normal(size) / 2
    radius, reach = rng.uniform(0.5, 4), rng.uniform(0.3, 2)
    w = cp.Variable(size)
    twin = cp.Problem(
        cp.Minimize(cp.max(slopes @ w + heights)),
        [cp.norm(shape @ (w - centre)) <= radius, cp.norm_inf(w) <= reach],
    )
    unit, scale = _units(rng), _units(rng, size)
    problem = vral.Problem(
        lambda x, _, args: unit * jnp.max(slopes @ (x * scale) + heights),
        constraints={
            "ellipsoid": vral.Mean(
                lambda x, _, args: jnp.linalg.norm(shape @ (x * scale - centre)), radius
            ),
            "cube": lambda x, _, args: jnp.linalg.norm(x * scale, jnp.inf) - reach,
        },
    )
    return Case(problem, _start(rng, size) / scale, {}, twin, unit)


def linear(rng, inequalities=30, size=12):
    """A linear program over the orthant, which may be infeasible or unbounded."""
    matrix = rng.standard_normal((inequalities, size)) - rng.choice([0, 0, 0, 0.3])
    matrix[1] = matrix[0]
    limits = (
        matrix @ rng.random(size)
        + rng.exponential(size=inequalities)
        - rng.choice([0, 0, 0.7])
    )
    limits[1], cost = limits[0], rng.standard_normal(size)
    w = cp.Variable(size, nonneg=True)
    twin = cp.Problem(cp.Minimize(cost @ w), [matrix @ w <= limits])
    unit, scale, each = _units(rng), _units(rng, size), _units(rng, inequalities)
    problem = vral.Problem(
        lambda x, _, args: unit * cost @ (x * scale),
        constraints={
            "rows": vral.Mean(
                lambda x, _, args: each * (matrix @ (x * scale)), each * limits
            )
        },
        domain=vral.Box(0, np.inf),
    )
    return Case(problem, _start(rng, size) / scale, {}, twin, unit)


def dominance(rng, rows=60, assets=10):
    """The best mean that dominates equal weights in the second order."""
    returns = (
        _features(rng, rows, assets)
        + rng.standard_normal((rows, 1))
        + rng.uniform(0.2, 0.6, assets)
    )
    levels = returns.mean(axis=1)
    limits = np.maximum(levels[:, None] - levels, 0).mean(axis=1)
    w = cp.Variable(assets, nonneg=True)
    twin = cp.Problem(
        cp.Minimize(-returns.mean(0) @ w),
        [cp.sum(w) == 1]
        + [
            cp.mean(cp.pos(y - returns @ w)) <= b
            for y, b in zip(levels, limits, strict=True)
        ],
    )
    unit = _units(rng)
    shortfall = vral.Mean(
        lambda x, row, args: jax.nn.relu(unit * levels - row @ x), unit * limits
    )
    problem = vral.Problem(
        lambda x, row, args: -row @ x,
        constraints={"dominance": shortfall},
        data=vral.Dataset(unit * returns),
        domain=vral.Simplex(),
    )
    return Case(problem, _start(rng, assets), {}, twin, unit, unit)


def leveraged(rng, rows=120, assets=20):
    """The best mean under a CVaR limit with free shorting, which an arbitrage unbounds."""
    returns = _features(rng, rows, assets) + rng.uniform(0, rng.choice([0.1, 1]), assets)
    level, limit = rng.choice([0.7, 0.95]), rng.uniform(0.1, 2)
    w = cp.Variable(assets)
    twin = cp.Problem(
        cp.Minimize(-returns.mean(0) @ w),
        [cvar_of(-returns @ w, level, np.full(rows, 1 / rows)) <= limit],
    )
    unit, scale = _units(rng), _units(rng, assets)

    def loss(x, row, args):
        return -row @ x

    problem = vral.Problem(
        loss,
        constraints={
            "risk": vral.CVaR(loss, level, unit * limit),
            "again": vral.CVaR(loss, level, unit * limit * rng.choice([1, 2])),
        },
        data=vral.Dataset(unit * returns * scale),
    )
    return Case(problem, _start(rng, assets) / scale, {}, twin, unit)


def _hinge(z):
    return jax.nn.relu(1 + z)


FAMILIES: dict[str, Callable[[np.random.Generator], Case]] = {
    "portfolio": portfolio,
    "long-short": long_short,
    "leveraged": leveraged,
    "quantile": quantile,
    "lasso": _lasso(500, 30),
    "wide lasso": _lasso(40, 100),
    "group lasso": group_lasso,
    "hinge": _neyman_pearson(_hinge, lambda z: cp.pos(1 + z), _whole_space),
    "hinge in l2 ball": _neyman_pearson(
        _hinge, lambda z: cp.pos(1 + z), _ball(vral.L2Ball, 2)
    ),
    "logistic in l1 ball": _neyman_pearson(
        jax.nn.softplus, cp.logistic, _ball(vral.L1Ball, 1)
    ),
    "minimax": minimax,
    "linear": linear,
    "dominance": dominance,
}
