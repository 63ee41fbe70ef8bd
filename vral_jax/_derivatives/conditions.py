"""The smoothed optimality conditions at an answer, and their linear solves.

The unknown u is the point followed by the multipliers. The conditions are
x = Π(x − ∇ₓL / metric), g = 0 for the active constraints, and λ = 0 for the others.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Float, PyTree

from .._duality.lagrangian import with_objective
from .._inner.newton.columns import hessian_matrix
from .._inner.newton.hessians import probe_diagonal
from .._numbers import epsilon, finite_or, graft, noise, ratio
from .._oracle.composites import centred_at
from .._oracle.curvature.hessian import hessian_at
from .._oracle.evaluation import Evaluation, evaluate
from .._oracle.limits import PerConstraint, PerMeasure
from .._oracle.oracle import Oracle
from .._problem.projections import Vector
from .._rows.sample import Chunk, Count, Sample
from .._smoothing.interpreter import PerSite
from .._solution import Solution
from .krylov import solve_linear
from .rules import CANCELLED

# Directions kept by the Krylov solve, with and without a factored preconditioner.
_MEMORY = {True: 30, False: 400}
# Rounding error of a product with the scaled conditions, in machine epsilons.
_PRODUCT_NOISE = 30
# The same after the preconditioner, in square roots of epsilon.
_SHIFT_NOISE = 8
# An entry is unique if a solve recovers a move of it to this share.
_UNIQUE = 1e-4

Unknown = Float[Array, " n+constraints"]


class Inputs(NamedTuple):
    """Everything in which an answer is differentiated."""

    oracle: Oracle
    widths: PerSite


class Conditions(eqx.Module):
    """What stays fixed while the conditions are differentiated."""

    unknown: Unknown
    gradient: Vector  # of the Lagrangian
    is_active: Bool[Array, " constraints"]
    metric: Vector
    units: Unknown  # in which the linearised conditions have entries of about 1
    factors: tuple[Array, Array] | None
    free: Unknown  # a random direction in which the answer is not unique, or 0
    free_measures: PerMeasure  # their changes along it
    count: Count
    most_samples: int = eqx.field(static=True)

    @classmethod
    def at(
        cls, inputs: Inputs, solution: Solution, most_samples: int, dense: bool
    ) -> "Conditions":
        """The preconditioner takes its Hessian from the curved rows alone."""
        oracle, restart = inputs.oracle, solution._restart
        point, multipliers = restart.point, restart.multipliers
        weights, reach = with_objective(multipliers), restart.reach
        sample = oracle.reader.choose(restart.samples)
        probe = reach * noise(point.shape, point)
        at = evaluate(oracle, sample, point, inputs.widths, jnp.abs(weights), probe)
        curvature, same = hessian_at(oracle, sample, at, weights), 0 * inputs.widths
        if dense:
            hessian = hessian_matrix(oracle, curvature, at, reach, same)[0]
            diagonal = jnp.diagonal(hessian)
        else:
            hessian, diagonal = None, probe_diagonal(curvature.products, reach, same)[0]

        # Where nothing is curved, the slopes give the metric its size.
        slopes = jnp.abs(weights) @ abs(at.jacobian) @ reach
        bend = jnp.abs(diagonal) * reach**2
        flat = jnp.where(slopes > 0, slopes, finite_or(1 / jnp.max(1 / bend), 1))
        flat = jnp.where(flat > 0, flat, 1)
        metric = oracle.domain.usable(jnp.maximum(bend, flat) / reach**2)
        lengths = jnp.sqrt(at.jacobian**2 @ (1 / metric))[1:]
        conditions = cls(
            unknown=jnp.concatenate([point, multipliers]),
            gradient=weights @ at.jacobian,
            is_active=(multipliers > 0) | oracle.limits.is_equality,
            metric=metric,
            units=jnp.concatenate([metric**-0.5, ratio(1, lengths, 1)]),
            factors=None,
            free=jnp.zeros(point.size + multipliers.size),
            free_measures=jnp.zeros_like(weights),
            count=sample.count,
            most_samples=most_samples,
        )
        if hessian is None:
            whole = conditions.sample(oracle)
            residual = functools.partial(conditions.residual, inputs, whole)
            return conditions._with_free(jax.linearize(residual, conditions.unknown)[1], at)

        def modelled(change: Unknown) -> Unknown:
            unknown = conditions.unknown + conditions.units * change
            step, multipliers = conditions.split(unknown)
            step = step - point
            gradient = with_objective(multipliers) @ at.jacobian + hessian @ step
            return conditions._residual(oracle, unknown, gradient, (at.jacobian @ step)[1:])

        matrix = jax.jacfwd(modelled)(jnp.zeros_like(conditions.unknown))
        # Repeated constraints and idle thresholds make the matrix singular.
        shift = epsilon(point) ** 0.5 * jnp.eye(len(matrix), dtype=point.dtype)
        conditions = dataclasses.replace(conditions, factors=lu_factor(matrix + shift))
        return conditions._with_free(lambda move: matrix @ (move / conditions.units), at)

    def _with_free(
        self, linearised: Callable[[Unknown], Unknown], at: Evaluation
    ) -> "Conditions":
        """What a solve cannot recover of a random move lies in the null space."""
        move = self.units * noise(self.units.shape, self.units)
        lost = move - self.solve(linearised, linearised(move))
        free = jnp.where(jnp.abs(lost) <= _UNIQUE * self.units, 0, lost)
        step = self.split(free)[0]
        # These slopes hold whatever the thresholds, which an exact CVaR chooses anew.
        slopes = at.lower_jacobian
        changes, sizes = slopes @ step, abs(slopes) @ jnp.abs(step)
        changes = jnp.where(jnp.abs(changes) <= CANCELLED * sizes, 0, changes)
        return dataclasses.replace(self, free=free, free_measures=changes)

    def split(self, unknown: Unknown) -> tuple[Vector, PerConstraint]:
        size = self.metric.size
        # After an empty slice of a concatenation, XLA fails to prepare calls to the host.
        rest = unknown[size:] if unknown.size > size else jnp.zeros(0, unknown.dtype)
        return unknown[:size], rest

    def sample(self, oracle: Oracle) -> Sample:
        return oracle.reader.whole(self.count, self.most_samples)

    def lagrangian(
        self, inputs: Inputs, sample: Sample, unknown: Unknown
    ) -> tuple[Vector, PerMeasure]:
        """The Lagrangian's gradient, and the smoothed measures less their limits."""
        oracle, (point, multipliers) = inputs.oracle, self.split(unknown)
        oracle = centred_at(oracle, sample, point, inputs.widths)

        def summarise(chunk: Chunk) -> tuple[PyTree, None]:
            def total(point: Vector) -> tuple[Array, PerMeasure]:
                integrands = oracle.functions.integrands(point, inputs.widths, chunk)
                values = chunk.weights @ integrands
                return with_objective(multipliers) @ values, values

            return jax.grad(total, has_aux=True)(point), None

        (gradient, values), _ = oracle.reader.mean(sample, summarise)
        # Only the derivatives of this pass are needed, so its own result costs nothing.
        return graft(self.gradient, gradient), values - finite_or(oracle.limits.value, 0)

    def landing(self, oracle: Oracle, point: Vector, gradient: Vector) -> Vector:
        """Where a gradient step lands. Linearised here, a bound that holds has slope 0."""
        return oracle.domain.project(point - gradient / self.metric, self.metric)

    def residual(self, inputs: Inputs, sample: Sample, unknown: Unknown) -> Unknown:
        gradient, values = self.lagrangian(inputs, sample, unknown)
        return self._residual(inputs.oracle, unknown, gradient, values[1:])

    def _residual(
        self, oracle: Oracle, unknown: Unknown, gradient: Vector, g: PerConstraint
    ) -> Unknown:
        point, multipliers = self.split(unknown)
        point_units, units = self.split(self.units)
        moved = (point - self.landing(oracle, point, gradient)) / point_units
        return jnp.concatenate(
            [moved, jnp.where(self.is_active, -g * units, multipliers / units)]
        )

    def solve(self, linearised: Callable[[Unknown], Unknown], rhs: Unknown) -> Unknown:
        """The change of the unknown that changes the residual by `rhs`."""
        memory = min(rhs.size, _MEMORY[self.factors is not None])

        def method(transposed: bool) -> Callable:
            def solve(apply: Callable, rhs: Unknown) -> Unknown:
                factors, eps = self.factors, epsilon(rhs)
                if factors is None:
                    return solve_linear(apply, rhs, memory, _PRODUCT_NOISE * eps)

                def precondition(v: Unknown) -> Unknown:
                    return lu_solve(factors, v, trans=int(transposed))

                # In a singular direction the preconditioner magnifies rounding error.
                return solve_linear(
                    lambda v: precondition(apply(v)),
                    precondition(rhs),
                    memory,
                    _SHIFT_NOISE * eps**0.5,
                )

            return solve

        return self.units * jax.lax.custom_linear_solve(
            lambda v: linearised(self.units * v), rhs, method(False), method(True)
        )
