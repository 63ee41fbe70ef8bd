"""Slopes of answers in one number, against differences of Clarabel's answers.

python -m benchmarks.slopes [--x64] [--each 140] [FAMILY ...]
"""

import argparse
import warnings
import zlib
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import vral_jax as vral

from .campaign import print_row

_STEP = 1e-3  # of the differences, as a share of the number
# A slope is right within this share of its length. The two one-sided differences must
# agree to half of it, or the answer has a kink there and the case is left out.
_ALLOWED = 1e-2
_CLARABEL = {"tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13, "tol_feas": 1e-13}
_COLUMNS = ("compared", "right", "NaN", "unsolved", "wrong", "left out")


class Family(NamedTuple):
    draw: Callable[[np.random.Generator], tuple[float, Any]]  # the number, and the data
    ours: Callable[[Any, Any], tuple[vral.Problem, Any]]
    twin: Callable[[float, Any], tuple[cp.Variable, Any, list]]


def _tail(losses: cp.Expression, level: float) -> cp.Expression:
    threshold = cp.Variable()
    return threshold + cp.mean(cp.pos(losses - threshold)) / (1 - level)


def _regression(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    a = rng.standard_normal((61, 6)) + rng.uniform(0, 1) * rng.standard_normal((61, 1))
    return a, a @ (rng.standard_normal(6) * (rng.random(6) < 0.6)) + rng.standard_t(3, 61)


def _penalised(rng: np.random.Generator) -> tuple[float, Any]:
    return 10 ** rng.uniform(-3, -0.7), _regression(rng)


def _fit(ours: Callable, theirs: Callable) -> Family:
    """A loss of the score, the target and the weights, with the number as a penalty."""

    def problem(number: Any, data: Any) -> tuple[vral.Problem, Any]:
        def loss(x: Any, row: Any, args: None) -> Any:
            return ours(row[0] @ x, row[1], x, number)

        return vral.Problem(loss, data=vral.Dataset(data)), jnp.zeros(6)

    def twin(number: float, data: Any) -> tuple:
        x = cp.Variable(6)
        return x, cp.mean(theirs(data[0] @ x, data[1], x, number)), []

    return Family(_penalised, problem, twin)


def _market(rng: np.random.Generator) -> tuple[float, Any]:
    spread = rng.uniform(0.5, 3, 8)
    moves = rng.standard_t(4, (200, 8)) + rng.uniform(0, 1.5) * rng.normal(size=(200, 1))
    returns = spread * (rng.uniform(0, 0.1, 8) + moves / 1.6)
    return np.sort(-returns.mean(1))[-10:].mean() * rng.uniform(1, 1.2), returns


def _portfolio(limit: Any, returns: Any) -> tuple[vral.Problem, Any]:
    problem = vral.Problem(
        lambda w, r, args: -r @ w + 0.1 * w @ w,
        constraints={"risk": vral.CVaR(lambda w, r, args: -r @ w, 0.95, limit)},
        data=vral.Dataset(returns),
        domain=vral.Simplex(),
    )
    return problem, jnp.full(8, 1 / 8)


def _portfolio_twin(limit: float, returns: np.ndarray) -> tuple:
    w = cp.Variable(8, nonneg=True)
    objective = -returns.mean(0) @ w + 0.1 * cp.sum_squares(w)
    return w, objective, [cp.sum(w) == 1, _tail(-returns @ w, 0.95) <= limit]


def _orders(spread: Any, z: Any) -> tuple[vral.Problem, Any]:
    def short(q: Any, z: Any, args: None) -> Any:
        return jax.nn.relu(20 + spread * z - q).sum()

    problem = vral.Problem(
        lambda q, z, args: q @ jnp.array([1, 1.7, 2.3]) + 3.1 * short(q, z, args),
        constraints={"service": vral.CVaR(short, 0.9, 2.5)},
        data=vral.Dataset(z),
        domain=vral.Box(0, 60),
    )
    return problem, jnp.full(3, 20.0)


def _orders_twin(spread: float, z: np.ndarray) -> tuple:
    q = cp.Variable(3, bounds=[0, 60])
    short = sum(cp.pos(20 + spread * z[:, i] - q[i]) for i in range(3))
    return q, q @ np.array([1, 1.7, 2.3]) + 3.1 * cp.mean(short), [_tail(short, 0.9) <= 2.5]


def _nearest(total: Any, data: Any) -> tuple[vral.Problem, Any]:
    point, normal = data
    problem = vral.Problem(
        lambda x, *_: jnp.sum((x - point) ** 2),
        constraints={"length": vral.Mean(lambda x, *_: jnp.linalg.norm(x), 1.2)},
        equalities={"cut": vral.Mean(lambda x, *_: normal @ x, total)},
        domain=vral.Box(0, 1),
    )
    return problem, jnp.zeros(7)


def _nearest_twin(total: float, data: Any) -> tuple:
    x = cp.Variable(7, bounds=[0, 1])
    return x, cp.sum_squares(x - data[0]), [cp.norm(x) <= 1.2, data[1] @ x == total]


FAMILIES = {
    "lasso": _fit(
        lambda s, y, x, a: (s - y) ** 2 / 2 + a * jnp.abs(x).sum(),
        lambda s, y, x, a: cp.square(s - y) / 2 + a * cp.norm1(x),
    ),
    "logistic": _fit(
        lambda s, y, x, a: jax.nn.softplus(-jnp.sign(y) * s) + a * jnp.abs(x).sum(),
        lambda s, y, x, a: cp.logistic(-cp.multiply(np.sign(y), s)) + a * cp.norm1(x),
    ),
    "hinge": _fit(
        lambda s, y, x, a: jax.nn.relu(1 - jnp.sign(y) * s) + 10 * a * x @ x,
        lambda s, y, x, a: (
            cp.pos(1 - cp.multiply(np.sign(y), s)) + 10 * a * cp.sum_squares(x)
        ),
    ),
    "median": _fit(
        lambda s, y, x, a: jnp.abs(s - y - 10 * a * y**2),
        lambda s, y, x, a: cp.abs(s - y - 10 * a * y**2),
    ),
    "dead zone": _fit(
        lambda s, y, x, a: jax.nn.relu(jnp.abs(s - y) - 10 * a) + 0.01 * x @ x,
        lambda s, y, x, a: cp.pos(cp.abs(s - y) - 10 * a) + 0.01 * cp.sum_squares(x),
    ),
    "portfolio": Family(_market, _portfolio, _portfolio_twin),
    "orders": Family(
        lambda rng: (rng.uniform(1, 4), rng.standard_normal((100, 3))),
        _orders,
        _orders_twin,
    ),
    "nearest": Family(
        lambda rng: (rng.uniform(1, 3), (rng.normal(0.3, 0.6, 7), rng.uniform(1, 2, 7))),
        _nearest,
        _nearest_twin,
    ),
}


def _differences(
    family: Family, number: float, data: Any
) -> tuple[np.ndarray, float] | None:
    """The slope and the error that it allows, or None if the differences cannot tell."""
    answers = []
    for factor in (1 - _STEP, 1, 1 + _STEP):
        x, objective, constraints = family.twin(number * factor, data)
        with warnings.catch_warnings(action="ignore"):
            cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL, **_CLARABEL)
        if x.value is None:
            return None
        answers.append(x.value)
    below, above = np.diff(answers, axis=0) / (_STEP * number)
    # A slope of 0 is judged beside the answer's own size, over the number's.
    floor = 1e-3 * (np.linalg.norm(answers[1]) + 1e-3) / number
    allowed = _ALLOWED * max(np.linalg.norm(above), floor)
    return (
        ((above + below) / 2, allowed)
        if np.linalg.norm(above - below) < allowed / 2
        else None
    )


def _run(name: str, seed: int, each: int) -> Counter:
    family, counts = FAMILIES[name], Counter()

    def answer(number: Any, data: Any) -> tuple:
        solution = vral.solve(*family.ours(number, data), throw=False)
        return solution.x, solution.status == vral.Status.solved

    slope_of = jax.jit(jax.jacrev(answer, has_aux=True))
    for index in range(each):
        drawn = family.draw(np.random.default_rng([zlib.crc32(name.encode()), seed, index]))
        # Both settings get the same numbers, which float32 holds exactly.
        number, data = jax.tree.map(lambda v: np.float32(v).astype(float), drawn)
        if (expected := _differences(family, float(number), data)) is None:
            counts["left out"] += 1
            continue
        slope, is_solved = slope_of(number, data)
        error = np.linalg.norm(np.asarray(slope) - expected[0])
        word = "NaN" if np.isnan(error) else "right" if error <= expected[1] else "wrong"
        word = word if is_solved else "unsolved"
        if word != "right":
            print(f"  {name} {index}: {word}, {slope} against {expected[0]}", flush=True)
        counts.update(["compared", word])
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="FAMILY", help=", ".join(FAMILIES))
    parser.add_argument("--each", type=int, default=140, help="problems in a family")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--x64", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.x64)
    total = Counter()
    print_row("", _COLUMNS)
    for name in options.names or FAMILIES:
        counts = _run(name, options.seed, options.each)
        print_row(name, (counts[column] for column in _COLUMNS))
        total.update(counts)
    print_row("all", (total[column] for column in _COLUMNS))
    raise SystemExit(total["wrong"] > 0)


if __name__ == "__main__":
    main()
