"""Gradients of many portfolios, beside other layers: `python -m benchmarks.layer`.

There are 32 windows of 250 days of S&P 500 returns in percent. Each portfolio minimises
0.05‖w‖² − mean·w on the simplex, with CVaR₀.₉₅ at most that of equal weights. The loss
is Σ‖w‖², and its gradient is taken in the means and the limits.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import moreau
import moreau.jax
import numpy as np
import scipy.sparse
from cvxpylayers.jax import CvxpyLayer

from .timing import warm
from .windows import AVERSION, DAYS, LEVEL, inputs, ours

_EXACTING = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-13)
_PEER_SETTINGS = [
    {**method, "mode": mode, "n_jobs_forward": jobs, "n_jobs_backward": jobs}
    for method in (
        {"solve_method": "SCS", "eps": 1e-4},
        {"solve_method": "SCS", "eps": 1e-6},
        {"solve_method": "Clarabel"},
        {"solve_method": "Clarabel", **dict.fromkeys(_EXACTING, 1e-10)},
    )
    for mode, jobs in (("lsqr", 2), ("dense", 2), ("dense", 1))
]


def conic(assets: int) -> tuple:
    w, threshold = cp.Variable(assets), cp.Variable()
    rows, mean, limit = cp.Parameter((DAYS, assets)), cp.Parameter(assets), cp.Parameter()
    risk = threshold + cp.mean(cp.pos(-rows @ w - threshold)) / (1 - LEVEL)
    objective = cp.Minimize(AVERSION * cp.sum_squares(w) - mean @ w)
    return (
        cp.Problem(objective, [w >= 0, cp.sum(w) == 1, risk <= limit]),
        [rows, mean, limit],
        w,
    )


def by_moreau(windows: np.ndarray, tolerance: float):
    """The conic form by hand, in the weights, the threshold and each day's excess."""
    assets = windows.shape[2]
    size, days = assets + 1 + DAYS, np.eye(DAYS)
    curvature = scipy.sparse.csr_array(
        2 * AVERSION * np.eye(size, assets) @ np.eye(assets, size)
    )

    def matrix(rows: np.ndarray) -> np.ndarray:
        return np.vstack(
            [
                np.r_[np.ones(assets), np.zeros(1 + DAYS)],
                np.r_[np.zeros(assets), 1, np.full(DAYS, 1 / (DAYS * (1 - LEVEL)))],
                -np.column_stack([rows, np.ones(DAYS), days]),
                -np.delete(np.eye(size), assets, axis=0),
            ]
        )

    is_entry = matrix(np.ones((DAYS, assets))) != 0
    pattern, count = scipy.sparse.csr_array(is_entry), len(is_entry)
    entries = jnp.asarray([matrix(rows)[is_entry] for rows in windows])
    accuracy = moreau.IPMSettings(**dict.fromkeys(_EXACTING, tolerance))
    solver = moreau.jax.Solver(
        size,
        count,
        *(part for m in (curvature, pattern) for part in (m.indptr, m.indices)),
        moreau.Cones(num_zero_cones=1, num_nonneg_cones=count - 1),
        moreau.Settings(solver="ipm", ipm_settings=accuracy),
    )

    def weights(entries, mean, limit):
        sides = jnp.zeros(count).at[0].set(1).at[1].set(limit)
        slope = jnp.pad(-mean, (0, size - assets))
        return solver.solve(jnp.asarray(curvature.data), entries, slope, sides).x[:assets]

    def total(means, limits):
        return jnp.sum(jax.vmap(weights)(entries, means, limits) ** 2)

    return jax.jit(jax.value_and_grad(total, (0, 1)))


def differences(windows, means, limits, direction, step=1e-6) -> np.ndarray:
    """Each window's slope along `direction` in its means, and in its limit, by Clarabel."""
    problem, parameters, w = conic(means.shape[1])

    def value(*numbers):
        for parameter, given in zip(parameters, numbers, strict=True):
            parameter.value = given
        problem.solve(cp.CLARABEL, **_EXACTING)
        return w.value @ w.value

    def slopes(rows, mean, limit):
        for a, b in ((step * direction, 0), (0, step)):
            yield (value(rows, mean + a, limit + b) - value(rows, mean - a, limit - b)) / (
                2 * step
            )

    return np.array(
        [list(slopes(*each)) for each in zip(windows, means, limits, strict=True)]
    )


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    windows, means, limits = inputs()
    direction = np.random.default_rng(0).standard_normal(means.shape[1])
    expected = differences(windows, means, limits, direction)

    def report(name, fn, *more, repeats):
        seconds, (_, (by_mean, by_limit)) = warm(fn, means, limits, *more, repeats=repeats)
        found = np.column_stack([by_mean @ direction, by_limit])
        error = np.linalg.norm(found - expected) / np.linalg.norm(expected)
        print(f"{seconds:7.3f} s  gradient error {error:.1e}  {name}", flush=True)

    compiled = ours(windows)
    for rtol in (None, 1e-4):
        report(f"VR-AL, rtol={rtol}", compiled, rtol, repeats=5)
    for tolerance in (1e-6, 1e-8, 1e-10):
        report(f"Moreau, tolerance {tolerance}", by_moreau(windows, tolerance), repeats=5)
    problem, parameters, w = conic(means.shape[1])
    layer = CvxpyLayer(problem, parameters, [w])
    for settings in _PEER_SETTINGS:

        def total(means, limits, settings=settings):
            given = map(jnp.asarray, (windows, means, limits))
            return jnp.sum(layer(*given, solver_args=settings)[0] ** 2)

        report(f"cvxpylayers, {settings}", jax.value_and_grad(total, (0, 1)), repeats=1)


if __name__ == "__main__":
    main()
