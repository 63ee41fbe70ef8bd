"""A batch of small portfolios, one for each year of the S&P 500 file, and its gradient."""

import jax
import jax.numpy as jnp
import numpy as np

import vral_jax as vral
from vral_jax._models.portfolio import loss

from .problems import cvar, sp500_returns

WINDOWS, DAYS, LEVEL, AVERSION = 32, 250, 0.95, 0.05


def inputs() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    windows = 100 * sp500_returns()[: WINDOWS * DAYS].reshape(WINDOWS, DAYS, -1)
    means = windows.mean(axis=1)
    limits = np.array([cvar(-rows.mean(axis=1), LEVEL) for rows in windows])
    return windows, means, limits


def ours(windows: np.ndarray):
    def weights(rows, mean, limit, rtol):
        problem = vral.Problem(
            lambda w, row, args: AVERSION * w @ w - mean @ w,
            constraints={"risk": vral.CVaR(loss, LEVEL, limit)},
            data=vral.Dataset(rows),
            domain=vral.Simplex(),
        )
        return vral.solve(
            problem, jnp.full_like(mean, 0.05), vral.VRAL(rtol), throw=False
        ).x

    def total(means, limits, rtol):
        return jnp.sum(
            jax.vmap(weights, (0, 0, 0, None))(windows, means, limits, rtol) ** 2
        )

    return jax.jit(jax.value_and_grad(total, (0, 1)))
