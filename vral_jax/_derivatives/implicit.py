"""Derivatives from the optimality conditions, in memory that does not grow with K."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._loop.members import by_turns, gains_by_turns
from .._loop.solver import AbstractSolver, Iterate, as_returned, by_name, remit_of
from .._numbers import Flag, Scalar, finite_or, freeze, graft, inlined
from .._oracle.exact import differentiable_measures
from .._oracle.lagrangian import with_objective
from .._oracle.limits import PerMeasure
from .._oracle.means import measures_over
from .._oracle.oracle import Oracle
from .._oracle.plan import plan_of
from .._solution import Restart, Solution
from .._status import has_failed
from .conditions import Conditions, Inputs, Method, Unknown
from .jumps import tangents_at_jumps
from .rules import change_of, void_along, void_if, witness

# The most variables and constraints, together, for which the conditions are factored.
_DENSE_LIMIT = 1500
# The most for which singular values cost less than compiling a Krylov solve.
_MOST_EXPLICIT = 512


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


@eqx.filter_jit
def attach_derivatives(
    adjoint: Implicit, solver: AbstractSolver, oracle: Oracle, solution: Solution
) -> Solution:
    """Make `solution`, which was found without derivatives, a function of the problem."""
    remit = remit_of(solver, oracle)
    oracle, widths = remit.judged, solution._restart.profile
    if remit.smoothing is not None:
        widths = jnp.full(sum(oracle.functions.entries), remit.smoothing)
    assert widths is not None
    unknowns = oracle.size + oracle.limits.size
    dense = unknowns <= _DENSE_LIMIT if adjoint.dense is None else adjoint.dense
    is_explicit = (
        dense
        and unknowns <= _MOST_EXPLICIT
        and plan_of(oracle, remit.most_samples, True).is_small
    )
    method = Method(dense, is_explicit, remit.most_samples)
    is_exact = remit.smoothing is None
    results = _differentiable(Inputs(oracle, widths), solution, method, is_exact)
    solution = eqx.tree_at(results_of, solution, results, is_leaf=lambda node: node is None)
    return as_returned(solution, oracle)


def results_of(solution: Solution) -> tuple:
    return solution.x, solution.multipliers, solution.objective, solution.constraints


@eqx.filter_custom_jvp
def _differentiable(
    inputs: Inputs, solution: Solution, method: Method, is_exact: bool
) -> tuple:
    """A rule is traced only when it is needed, so a plain solve pays nothing for it."""
    return results_of(solution)


@_differentiable.def_jvp
def _differentiable_jvp(primals: tuple, tangents: tuple) -> tuple:
    inputs, (solution, method, is_exact) = primals[0], freeze(primals[1:])
    if inputs.oracle.functions.traits.needs_forward_mode:
        raise ValueError(
            "A solve cannot be differentiated if a function runs a while_loop on x. "
            "Use scan, or fori_loop with a fixed count."
        )
    failed = has_failed(solution.status)
    # The objective's derivative is as good as the multipliers, however wide the bands.
    rough = failed | solution._restart.is_blurred
    voids = rough, rough, failed, rough
    moves = jax.tree.map(lambda t: t is not None, tangents[0], is_leaf=lambda t: t is None)

    def results(inputs: Inputs, witnessed: Inputs) -> tuple:
        every = witness(eqx.filter(witnessed, moves), solution.objective)
        carriers = _carriers(inputs, solution._restart, method, is_exact)
        parts = zip(results_of(solution), *carriers, strict=True)
        return tuple(
            void_if(graft(value, carrier), is_void, free, every)
            for (value, carrier, free), is_void in zip(parts, voids, strict=True)
        )

    with jax.default_matmul_precision("highest"), inlined(method.is_explicit):
        silenced = _silenced(tangents[0], failed)
        values, changes = eqx.filter_jvp(results, (inputs, inputs), (silenced, tangents[0]))
    return values, void_along(changes, tangents_at_jumps(inputs.oracle, tangents[0].oracle))


def _silenced(tangents: PyTree, failed: Flag) -> PyTree:
    """In reverse mode this stops a failed member's NaN short of the shared inputs."""
    return jax.tree.map(lambda tangent: jnp.where(failed, 0, tangent), tangents)


def _carriers(
    inputs: Inputs, restart: Restart, method: Method, is_exact: bool
) -> tuple[tuple, tuple]:
    """Expressions that have the derivatives of the `results_of`, and their free moves."""
    oracle, arguments = inputs.oracle, (freeze(inputs), restart, method)
    in_turn = method.is_explicit and gains_by_turns(oracle)
    conditions = (
        by_turns(Conditions.at, *arguments) if in_turn else Conditions.at(*arguments)
    )
    unknown = _root(inputs, conditions)
    point = conditions.split(unknown)[0]
    measures = differentiable_measures(oracle, conditions.sample(oracle), point)
    objective, free = measures[0], conditions.free_measures
    if is_exact:
        # Apart from the others, so that the optimum's derivative needs no linear solve.
        objective = _optimum(inputs, unknown, conditions)
        is_settled = jnp.append(True, conditions.is_active)
        measures, free = (jnp.where(is_settled, 0, each) for each in (measures, free))

    def named(unknown: Unknown, objective: Scalar, measures: PerMeasure) -> tuple:
        iterate = Iterate(*conditions.split(unknown))
        return *by_name(oracle, iterate), objective, oracle.limits.by_name(measures[1:])

    return named(unknown, objective, measures), named(conditions.free, free[0], free)


@eqx.filter_custom_jvp
def _root(inputs: Inputs, conditions: Conditions) -> Unknown:
    return conditions.unknown


@_root.def_jvp
def _root_jvp(primals: tuple, tangents: tuple) -> tuple:
    """The implicit function theorem. Calling `_root` again gives the higher orders."""
    inputs, conditions = primals
    unknown = _root(inputs, conditions)
    change = change_of(lambda i: conditions.residual(i, unknown), (inputs,), tangents[:1])
    with jax.default_matmul_precision("highest"):
        return unknown, conditions.solve(inputs, unknown, -change)


@eqx.filter_custom_jvp
def _optimum(inputs: Inputs, unknown: Unknown, conditions: Conditions) -> Scalar:
    return jnp.zeros((), unknown.dtype)


@_optimum.def_jvp
def _optimum_jvp(primals: tuple, tangents: tuple) -> tuple:
    """The envelope theorem, which needs no linear solve, nor a unique minimiser."""
    inputs, unknown, conditions = primals
    point, multipliers = conditions.split(unknown)
    with jax.default_matmul_precision("highest"):
        gradient = conditions.known_gradient(inputs, unknown)

    def lagrangian(moved: Inputs) -> Scalar:
        oracle, widths = moved
        landing = conditions.landing(oracle, point, gradient)
        measures = measures_over(oracle, conditions.sample(oracle), point, widths)
        measures -= finite_or(oracle.limits.value, 0)
        return with_objective(multipliers) @ measures + gradient @ landing

    return _optimum(*primals), change_of(lagrangian, (inputs,), tangents[:1])
