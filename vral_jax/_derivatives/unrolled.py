"""Derivatives of the iterations themselves."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._loop.solver import (
    AbstractSolver,
    as_returned,
    by_name,
    remit_of,
    run_steps,
    solution_of,
)
from .._numbers import freeze, graft
from .._oracle.exact import differentiable_measures
from .._oracle.oracle import Oracle
from .._oracle.shares import normalised
from .._solution import Solution
from .implicit import results_of


class Unrolled(eqx.Module):
    """Differentiate every iteration, also in the solver's own numbers and in the start.

    The result is the derivative of the returned iterate, whatever its status. Reverse
    mode keeps the state of each outer step and of one step's iterations. The solver must
    run a fixed number of them: a baseline, or `VRAL` with a stochastic inner solver.
    """


@eqx.filter_jit
def run_unrolled(
    solver: AbstractSolver, oracle: Oracle, start: PyTree | Solution, progress: bool
) -> Solution:
    remit = remit_of(solver, oracle)
    if not remit.can_unroll:
        raise ValueError(
            "Unrolled() needs a fixed number of iterations, but this solver adapts. "
            "Use VRAL(inner=Stochastic(optax.sgd(0.1)), max_steps=10), or a baseline."
        )
    reader = dataclasses.replace(oracle.reader, is_reversible=True)
    unrolled = oracle.with_reader(reader)
    if oracle.survey is not None:
        # The survey's shares, which batches rely on, have no derivatives.
        surveyed = reader.whole(oracle.survey.count, reader.source.tracked)
        with jax.default_matmul_precision("highest"):
            unrolled = normalised(unrolled, surveyed)
    state, history = run_steps(solver, unrolled, start, progress)
    solution = solution_of(solver, oracle, *freeze((state, history)))
    judged, size = remit.judged, remit.most_samples
    with jax.default_matmul_precision("highest"):
        sample = judged.reader.whole(jnp.int32(size), size)
        measures = differentiable_measures(judged, sample, state.answer.point)
    carriers = (
        *by_name(oracle, state.answer),
        measures[0],
        oracle.limits.by_name(measures[1:]),
    )
    results = graft(results_of(solution), carriers)
    return as_returned(eqx.tree_at(results_of, solution, results), oracle)
