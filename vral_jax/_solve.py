"""`solve`: one `lax.scan` over a solver's `init` and `step`."""

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray, PyTree

from ._cache.jit import CachedJit
from ._cache.options import quick_to_compile
from ._derivatives.implicit import Implicit, attach_derivatives
from ._derivatives.rules import is_differentiated
from ._derivatives.unrolled import Unrolled, run_unrolled
from ._loop.members import gains_by_turns, run_by_turns
from ._loop.solver import AbstractSolver, run
from ._numbers import freeze, is_traced, renewed
from ._oracle.inputs import as_start
from ._oracle.oracle import Oracle
from ._outer.vral import VRAL
from ._problem.problem import Problem
from ._solution import Solution, SolveError
from ._status import has_failed
from ._threads import single_lapack_thread
from ._verdict.report import with_places


def solve(
    problem: Problem,
    x0: PyTree | Solution,
    solver: AbstractSolver = VRAL(),  # noqa: B008 (immutable)
    *,
    args: PyTree = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
    adjoint: Implicit | Unrolled = Implicit(),  # noqa: B008 (immutable)
    progress: bool = False,
) -> Solution:
    """Solve `problem`. This compiles itself, and works under `jit`, `vmap` and `grad`.

    Args:
        problem: what to minimise, under which constraints and on which data.
        x0: the start, a pytree of arrays whose dtype becomes the working dtype. It need
            not be feasible. An earlier `Solution` gives a warm start.
        solver: the method and its tolerance.
        args: any pytree, handed to every function as its last argument.
        key: the source of randomness, needed only with a `Sampler`.
        throw: whether a failure is an error: a `SolveError`, or under a
            transformation an error at run time. If false, read `Solution.status`; the
            program then holds no callback.
        adjoint: how the solution is differentiated.
        progress: whether to draw a progress bar on standard error.
    """
    if not isinstance(solver, AbstractSolver):
        raise ValueError(f"solver must be an instance such as VRAL(), got {solver!r}.")
    if not isinstance(adjoint, Implicit | Unrolled):
        raise ValueError(f"adjoint must be Implicit() or Unrolled(), got {adjoint!r}.")
    solver = renewed(solver)
    start = x0 if isinstance(x0, Solution) else as_start(x0)
    oracle = Oracle(
        problem, start.x if isinstance(start, Solution) else start, args=args, key=key
    )
    if isinstance(adjoint, Unrolled):
        solution = _guarded(run_unrolled(solver, oracle, start, progress), throw)
    elif is_traced((oracle, solver)):
        flag = is_differentiated((oracle, solver))
        marked = eqx.tree_at(lambda o: o.is_differentiated, freeze(oracle), flag)
        solution = _solution(freeze(solver), marked, freeze(start), progress)
        # The guard comes first, or a program that keeps only a slope would drop it.
        solution = attach_derivatives(adjoint, solver, oracle, _guarded(solution, throw))
    else:
        solution = _guarded(_solution(solver, oracle, freeze(start), progress), throw)
    solution = with_places(solution, oracle)
    if throw and not is_traced(solution.status) and has_failed(solution.status):
        raise SolveError(solution)
    return solution


def _guarded(solution: Solution, throw: bool) -> Solution:
    """A failure that is known only at run time raises where the solution is used."""
    if throw and is_traced(solution.status):
        return solution.status.error_if(solution, has_failed(solution.status))
    return solution


def _solution(
    solver: AbstractSolver, oracle: Oracle, start: PyTree | Solution, progress: bool
) -> Solution:
    with single_lapack_thread():
        if progress:
            # The bar is a callback, which cannot be kept on disk.
            solution = _run.ordinary(solver, oracle, start, True)
        elif is_traced((solver, oracle, start)) and gains_by_turns(oracle):
            solution = run_by_turns(solver, oracle, start)
        else:
            solution = _run(solver, oracle, start, False)
        if jax.default_backend() == "cpu" and not is_traced(solution):
            jax.block_until_ready(solution)
    return solution


_run = CachedJit(run, quick_to_compile)
