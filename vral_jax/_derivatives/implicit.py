"""Derivatives from the optimality conditions, in memory that does not grow with K."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._duality.lagrangian import with_objective
from .._loop.solver import AbstractSolver, remit_of
from .._numbers import Flag, Scalar, freeze
from .._oracle.exact import differentiable_measures
from .._oracle.oracle import Oracle
from .._solution import Solution
from .._status import has_failed
from .conditions import Conditions, Inputs, Unknown
from .rules import graft, void_if, witness

# The most variables and constraints, together, for which the conditions are factored.
_DENSE_LIMIT = 1500


class Implicit(eqx.Module):
    """Differentiate the optimality conditions at the answer. This is the default.

    Args:
        dense: whether to factor the conditions' matrix, or use only its products. The
            default is to factor it for up to 1,500 variables and constraints together.
    """

    dense: bool | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if not isinstance(self.dense, bool | None):
            raise ValueError(f"dense must be True, False or None, got {self.dense!r}.")


class _Plan(NamedTuple):
    dense: bool
    most_samples: int
    is_smoothed: bool


@eqx.filter_jit
def attach_derivatives(
    adjoint: Implicit, solver: AbstractSolver, oracle: Oracle, solution: Solution
) -> Solution:
    """Make `solution`, which was found without derivatives, a function of the problem."""
    remit, restart = remit_of(solver, oracle), solution._restart
    oracle, widths = remit.judged.with_functions(profile=restart.profile), restart.widths
    if remit.smoothing is not None:
        widths = jnp.full_like(widths, remit.smoothing)
    is_small = oracle.size + oracle.limits.size <= _DENSE_LIMIT
    dense = is_small if adjoint.dense is None else adjoint.dense
    plan = _Plan(dense, remit.most_samples, remit.smoothing is not None)
    results = _differentiable(Inputs(oracle, widths), solution, plan=plan)
    return eqx.tree_at(results_of, solution, results, is_leaf=lambda node: node is None)


def results_of(solution: Solution) -> tuple:
    return solution.x, solution.multipliers, solution.objective, solution.constraints


@eqx.filter_custom_jvp
def _differentiable(inputs: Inputs, solution: Solution, *, plan: _Plan) -> tuple:
    """A rule is traced only when it is needed, so a plain solve pays nothing for it."""
    return results_of(solution)


@_differentiable.def_jvp
def _differentiable_jvp(primals: tuple, tangents: tuple, *, plan: _Plan) -> tuple:
    inputs, solution = primals[0], freeze(primals[1])
    if inputs.oracle.functions.traits.needs_forward_mode:
        raise ValueError(
            "A solve cannot be differentiated if a function runs a while_loop on x. "
            "Use scan, or fori_loop with a fixed count."
        )
    failed = has_failed(solution.status)
    moves = jax.tree.map(lambda t: t is not None, tangents[0], is_leaf=lambda t: t is None)

    def results(inputs: Inputs, witnessed: Inputs) -> tuple:
        every = witness(eqx.filter(witnessed, moves), solution.objective)
        parts = zip(results_of(solution), _carriers(inputs, solution, plan), strict=True)
        return tuple(void_if(graft(*part), failed, every) for part in parts)

    with jax.default_matmul_precision("highest"):
        silenced = _silenced(tangents[0], failed)
        return eqx.filter_jvp(results, (inputs, inputs), (silenced, tangents[0]))


def _silenced(tangents: PyTree, failed: Flag) -> PyTree:
    """In reverse mode this stops a failed member's NaN short of the shared inputs."""
    return jax.tree.map(lambda tangent: jnp.where(failed, 0, tangent), tangents)


def _carriers(inputs: Inputs, solution: Solution, plan: _Plan) -> tuple:
    """Expressions that have the derivatives of the `results_of`."""
    oracle = inputs.oracle
    conditions = Conditions.at(freeze(inputs), solution, plan.most_samples, plan.dense)
    unknown = _root(inputs, conditions)
    point, multipliers = conditions.split(unknown)
    measures = differentiable_measures(oracle, conditions.sample(oracle), point)
    objective, constraints = measures[0], measures[1:]
    if not plan.is_smoothed:
        objective = _optimum(inputs, unknown, conditions)
        constraints = jnp.where(conditions.is_active, 0, constraints)
    return (
        oracle.layout.unflatten(point),
        oracle.limits.by_name(multipliers),
        objective,
        oracle.limits.by_name(constraints),
    )


def _change(fn: Callable[[Inputs], Array], inputs: Inputs, tangents: Inputs) -> Array:
    value, change = eqx.filter_jvp(fn, (inputs,), (tangents,))
    return jnp.zeros_like(value) if change is None else change


@eqx.filter_custom_jvp
def _root(inputs: Inputs, conditions: Conditions) -> Unknown:
    return conditions.unknown


@_root.def_jvp
def _root_jvp(primals: tuple, tangents: tuple) -> tuple:
    """The implicit function theorem. Calling `_root` again gives the higher orders."""
    inputs, conditions = primals
    unknown, sample = _root(inputs, conditions), conditions.sample(inputs.oracle)

    def of_inputs(inputs: Inputs) -> Unknown:
        return conditions.residual(inputs, conditions.sample(inputs.oracle), unknown)

    with jax.default_matmul_precision("highest"):
        _, linearised = jax.linearize(
            lambda unknown: conditions.residual(inputs, sample, unknown), unknown
        )
        change = _change(of_inputs, inputs, tangents[0])
        return unknown, conditions.solve(linearised, -change)


@eqx.filter_custom_jvp
def _optimum(inputs: Inputs, unknown: Unknown, conditions: Conditions) -> Scalar:
    return jnp.zeros((), unknown.dtype)


@_optimum.def_jvp
def _optimum_jvp(primals: tuple, tangents: tuple) -> tuple:
    """The envelope theorem, which needs no linear solve, nor a unique minimiser."""
    inputs, unknown, conditions = primals
    point, multipliers = conditions.split(unknown)

    def lagrangian(inputs: Inputs) -> tuple:
        return conditions.lagrangian(inputs, conditions.sample(inputs.oracle), unknown)

    def with_bounds(moved: Inputs) -> Scalar:
        landing = conditions.landing(moved.oracle, point, gradient)
        return with_objective(multipliers) @ lagrangian(moved)[1] + gradient @ landing

    with jax.default_matmul_precision("highest"):
        gradient, _ = lagrangian(inputs)
        return _optimum(*primals), _change(with_bounds, inputs, tangents[0])
