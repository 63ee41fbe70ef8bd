"""Solve step by step, and draw the progress bar from the host.

The bar of `solve` is a callback, and some releases of JAX keep no program with a callback
in the compilation cache. Pipes take the same path as terminals, to share its entries.
"""

import shutil
import sys
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray, PyTree
from tqdm import tqdm

from .._numbers import Scalar
from .._oracle.oracle import Oracle
from .._outer.vral import VRAL
from .._problem.problem import Problem
from .._solution import History, Solution
from .._threads import single_lapack_thread
from .terminal import is_terminal

_FORMAT = "{percentage:3.0f}%|{bar:20}| {desc}"


def solve_in_view(
    problem: Problem,
    start: PyTree,
    solver: VRAL,
    task: str,
    key: PRNGKeyArray | None = None,
) -> Solution:
    """As `solve` with `throw=False`, but the solution has no history."""
    # A terminal may give its size as 0, for which tqdm would draw nothing.
    size = shutil.get_terminal_size()
    bar = tqdm(
        desc=f"{task}: preparing",
        total=1,
        bar_format=_FORMAT,
        ncols=size.columns - 1,
        nrows=size.lines,
        leave=False,
        disable=not is_terminal(sys.stderr),
    )
    with bar, single_lapack_thread():
        oracle = Oracle(problem, start, key=key)
        state = _init(solver, oracle, start)
        for step in range(1, solver.max_steps + 1):
            state, record, fraction = _step(solver, oracle, state)
            bar.n = float(fraction)
            reached = f"{int(record.samples):,} samples, gap {float(record.gap):.1e}"
            bar.set_description_str(f"{task}: step {step}, {reached}")
            if state.done:
                break
        return jax.block_until_ready(_finish(solver, oracle, state))


@eqx.filter_jit
def _step(solver: VRAL, oracle: Oracle, state: Any) -> tuple[Any, History, Scalar]:
    state, record = solver.step(oracle, state)
    return state, record, solver._fraction_done(oracle, state)


_init = eqx.filter_jit(VRAL.init)
_finish = eqx.filter_jit(VRAL.finish)
