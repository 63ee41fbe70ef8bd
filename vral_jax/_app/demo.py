"""`vral demo`: the three-asset example of Rockafellar and Uryasev (2000)."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

from .._models.portfolio import least_cvar_normal
from .._solve import solve
from .._status import Status
from .progress import spinner
from .terminal import NOT_SOLVED, SOLVED, aligned, write

# The paper's monthly returns, its settings and its answer.
_NAMES = ("S&P 500", "government bonds", "small caps")
_MEAN = np.array([0.0101110, 0.0043532, 0.0137058])
_COVARIANCE = np.array(
    [
        [0.00324625, 0.00022983, 0.00420395],
        [0.00022983, 0.00049937, 0.00019247],
        [0.00420395, 0.00019247, 0.00764097],
    ]
)
_TARGET, _LEVEL = 0.011, 0.95
_PUBLISHED_WEIGHTS, _PUBLISHED_CVAR = (0.452013, 0.115573, 0.432414), 0.115908


def run_demo() -> int:
    write(
        sys.stdout,
        [
            f"Three assets with normal monthly returns: the least CVaR at {_LEVEL}",
            f"for a mean return of at least {_TARGET}, from random draws alone.",
            "",
        ],
    )
    problem = least_cvar_normal(jnp.array(_MEAN), jnp.array(_COVARIANCE), _TARGET, _LEVEL)
    start = np.full(len(_NAMES), 1 / len(_NAMES))
    with spinner("demo"):
        solution = jax.device_get(solve(problem, start, key=jax.random.key(0), throw=False))
    if solution.status != Status.solved:
        write(sys.stderr, [f"vral: {solution.message}"])
        return NOT_SOLVED
    figures = [
        *zip(_NAMES, solution.x.tolist(), _PUBLISHED_WEIGHTS, strict=True),
        ("CVaR", float(solution.objective), _PUBLISHED_CVAR),
    ]
    rows = [(name, f"{ours:.4f}", f"{theirs:.4f}") for name, ours, theirs in figures]
    write(
        sys.stdout,
        [
            *aligned([("", "found", "published"), *rows]),
            "",
            f"Solved from {int(solution.num_samples):,} draws.",
            "Published: Rockafellar and Uryasev, 2000.",
        ],
    )
    return SOLVED
