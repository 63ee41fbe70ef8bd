"""`vral demo`: the three-asset example of Rockafellar and Uryasev (2000)."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

from .._models.portfolio import least_cvar_normal
from .._solve import solve
from .._status import Status
from .market import NotSolved
from .terminal import aligned, spinner, write

# The paper's monthly returns, its settings and its answer.
_MEAN = [0.0101110, 0.0043532, 0.0137058]
_COVARIANCE = [
    [0.00324625, 0.00022983, 0.00420395],
    [0.00022983, 0.00049937, 0.00019247],
    [0.00420395, 0.00019247, 0.00764097],
]
_TARGET, _LEVEL = 0.011, 0.95
_WEIGHTS = {"S&P 500": 0.452013, "government bonds": 0.115573, "small caps": 0.432414}
_PUBLISHED = _WEIGHTS | {"CVaR": 0.115908}


def run_demo() -> None:
    aim = f"Three assets with normal monthly returns: the least CVaR at {_LEVEL}"
    target = f"for a mean return of at least {_TARGET}, from random draws alone."
    write(sys.stdout, [aim, target, ""])
    problem = least_cvar_normal(jnp.array(_MEAN), jnp.array(_COVARIANCE), _TARGET, _LEVEL)
    with spinner("solving"):
        found = solve(problem, np.full(3, 1 / 3), key=jax.random.key(0), throw=False)
    if (found := jax.device_get(found)).status != Status.solved:
        raise NotSolved(found.message)
    figures = zip(_PUBLISHED.items(), [*found.x, found.objective], strict=True)
    rows = [(name, f"{ours:.4f}", f"{theirs:.4f}") for (name, theirs), ours in figures]
    write(sys.stdout, aligned([("", "found", "published"), *rows]))
    draws = f"Solved from {int(found.num_samples):,} draws."
    write(sys.stdout, ["", draws, "Published: Rockafellar and Uryasev, 2000."])
