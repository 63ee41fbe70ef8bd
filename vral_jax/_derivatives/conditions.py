"""The smoothed optimality conditions at an answer, and their linear solves.

The unknown u is the point followed by the multipliers. The conditions are
x = Π(x − ∇ₓL / metric), g = 0 for the active constraints, and λ = 0 for the others.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Float, PyTree

from .._numbers import epsilon, finite_or, graft, in_batches, noise, ratio
from .._oracle.composites import centred_at
from .._oracle.held import Matrix
from .._oracle.jacobians import Jacobian
from .._oracle.lagrangian import with_objective
from .._oracle.leverage import random_probes
from .._oracle.limits import PerConstraint, PerMeasure
from .._oracle.model import Expansion, linearise
from .._oracle.oracle import Oracle
from .._oracle.plan import plan_of
from .._problem.projections import Vector
from .._rows.sample import Chunk, Count, Sample
from .._smoothing.interpreter import PerSite
from .._solution import Restart
from .._working.state import first_working, held_of
from .._working.verify import Query, verify
from .krylov import solve_linear
from .pseudoinverse import Pseudoinverse
from .rules import CANCELLED, known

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


class _Model(NamedTuple):
    """The measures' derivatives at the answer."""

    jacobian: Jacobian
    diagonal: Vector  # of the Lagrangian's Hessian
    hessian: Matrix | None


class _Step(NamedTuple):
    """The gradient step from the face that an interior point nears."""

    target: Vector
    landing: Vector


class Conditions(eqx.Module):
    """What stays fixed while the conditions are differentiated."""

    unknown: Unknown
    gradient: Vector  # of the Lagrangian
    is_active: Bool[Array, " constraints"]
    metric: Vector
    step: _Step | None  # if the answer is an interior point
    units: Unknown  # in which the linearised conditions have entries of about 1
    factors: Pseudoinverse | tuple[Array, Array] | None  # the pair only preconditions
    free: Unknown  # a random direction in which the answer is not unique, or 0
    free_measures: PerMeasure  # their changes along it
    count: Count
    most_samples: int = eqx.field(static=True)

    @classmethod
    def at(
        cls,
        inputs: Inputs,
        restart: Restart,
        most_samples: int,
        dense: bool,
        is_explicit: bool,
    ) -> "Conditions":
        oracle = inputs.oracle
        point, multipliers = restart.point, restart.multipliers
        weights, reach = with_objective(multipliers), restart.reach
        count = oracle.reader.choose(restart.samples).count
        size = point.size + multipliers.size
        if is_explicit:
            at = _whole_model(inputs, oracle.reader.whole(count, most_samples), restart)
        else:
            at = _held_model(inputs, restart, dense)
        hessian = at.hessian

        # Where nothing is curved, the slopes give the metric its size.
        slopes = jnp.abs(weights) @ (abs(at.jacobian) @ reach)
        bend = jnp.abs(at.diagonal) * reach**2
        flat = jnp.where(slopes > 0, slopes, finite_or(1 / jnp.max(1 / bend), 1))
        flat = jnp.where(flat > 0, flat, 1)
        metric = oracle.domain.usable(jnp.maximum(bend, flat) / reach**2)
        lengths = jnp.sqrt(at.jacobian.map(jnp.square) @ (1 / metric))[1:]
        gradient, step = at.jacobian.pull(weights), None
        if not (restart.on_bounds is None or oracle.domain.is_whole_space):
            assert restart.gradient is not None
            gradient = finite_or(restart.gradient, gradient)
            # Under a narrow kink's curvature a step would be too short to reach the edge of
            # a ball or a cone. Under none, a gradient that is only noise would reach it.
            long = oracle.domain.usable(jnp.sqrt(flat * jnp.maximum(bend, flat)) / reach**2)
            far = restart.on_bounds - gradient / long
            face = oracle.domain.project(far, long)
            step = _Step(face + long * (far - face) / metric, face)
        conditions = cls(
            unknown=jnp.concatenate([point, multipliers]),
            gradient=gradient,
            is_active=(multipliers > 0) | oracle.limits.is_equality,
            metric=metric,
            step=step,
            units=jnp.concatenate([1 / jnp.sqrt(metric), ratio(1, lengths, 1)]),
            factors=None,
            free=jnp.zeros(size),
            free_measures=jnp.zeros_like(weights),
            count=count,
            most_samples=most_samples,
        )
        move, variables = noise((size,), point), oracle.layout.size
        if hessian is None:
            linear = conditions._linearised(inputs, conditions.unknown)
            return conditions._with_free(
                move - conditions._krylov(linear, linear(move)), at, variables
            )

        def modelled(change: Unknown) -> Unknown:
            unknown = conditions.unknown + conditions.units * change
            step, multipliers = conditions.split(unknown)
            step = step - point
            moved = at.jacobian.pull(with_objective(multipliers)) + hessian @ step
            g = (at.jacobian @ step)[1:]
            return conditions._residual(oracle, unknown, graft(gradient, moved), g)

        matrix = jax.jacfwd(modelled)(jnp.zeros_like(conditions.unknown))
        if is_explicit:
            inverse = Pseudoinverse.of(matrix)
            conditions = dataclasses.replace(conditions, factors=inverse)
            return conditions._with_free(inverse.null_part(move), at, variables)
        # Repeated constraints and idle thresholds make the matrix singular.
        shift = epsilon(point) ** 0.5 * jnp.eye(size, dtype=point.dtype)
        conditions = dataclasses.replace(conditions, factors=lu_factor(matrix + shift))
        found = conditions._krylov(lambda v: matrix @ v, matrix @ move)
        return conditions._with_free(move - found, at, variables)

    def _with_free(self, lost: Unknown, at: _Model, variables: int) -> "Conditions":
        """What a solve cannot recover of a random move lies in the null space."""
        free = jnp.where(jnp.abs(lost) <= _UNIQUE, 0, lost * self.units)
        # An exact CVaR does not depend on its threshold.
        step = jnp.where(np.arange(self.metric.size) < variables, self.split(free)[0], 0)
        changes, sizes = at.jacobian @ step, abs(at.jacobian) @ jnp.abs(step)
        changes = jnp.where(jnp.abs(changes) <= CANCELLED * sizes, 0, changes)
        return dataclasses.replace(self, free=free, free_measures=changes)

    def split(self, unknown: Unknown) -> tuple[Vector, PerConstraint]:
        size = self.metric.size
        # After an empty slice of a concatenation, XLA fails to prepare calls to the host.
        rest = unknown[size:] if unknown.size > size else jnp.zeros(0, unknown.dtype)
        return unknown[:size], rest

    def sample(self, oracle: Oracle) -> Sample:
        return oracle.reader.whole(self.count, self.most_samples)

    def measures(self, inputs: Inputs, point: Vector) -> PerMeasure:
        """The smoothed ones, less their limits."""
        sample = self.sample(inputs.oracle)
        oracle = centred_at(inputs.oracle, sample, point, inputs.widths)
        values = oracle.reader.mean(
            sample, lambda chunk: (_means(oracle, point, inputs.widths, chunk), None)
        )[0]
        return values - finite_or(oracle.limits.value, 0)

    def known_gradient(self, inputs: Inputs, unknown: Unknown) -> Vector:
        """The Lagrangian's, with its derivatives."""
        return known(self.gradient, (self, inputs, unknown), fn=_gradient)

    def landing(self, oracle: Oracle, point: Vector, gradient: Vector) -> Vector:
        """Where a gradient step lands. Linearised here, a bound that holds has slope 0."""
        target = point - gradient / self.metric
        if self.step is None:
            return oracle.domain.project(target, self.metric)
        target = graft(self.step.target, target)
        return oracle.domain.project_again(target, self.metric, self.step.landing)

    def residual(self, inputs: Inputs, unknown: Unknown) -> Unknown:
        oracle = inputs.oracle
        gradient, values = _lagrangian(inputs, self.sample(oracle), *self.split(unknown))
        # Only the derivatives of this pass are needed, so its own result costs nothing.
        return self._residual(oracle, unknown, graft(self.gradient, gradient), values[1:])

    def _residual(
        self, oracle: Oracle, unknown: Unknown, gradient: Vector, g: PerConstraint
    ) -> Unknown:
        point, multipliers = self.split(unknown)
        point_units, units = self.split(self.units)
        moved = (point - self.landing(oracle, point, gradient)) / point_units
        return jnp.concatenate(
            [moved, jnp.where(self.is_active, -g * units, multipliers / units)]
        )

    def solve(self, inputs: Inputs, unknown: Unknown, rhs: Unknown) -> Unknown:
        """The change of the unknown that changes the residual by `rhs`."""
        if isinstance(self.factors, Pseudoinverse):
            matrix = known(self.factors.matrix, (self, inputs, unknown), fn=_matrix)
            return self.units * self.factors.solve(matrix, rhs)
        return self.units * self._krylov(self._linearised(inputs, unknown), rhs)

    def _linearised(self, inputs: Inputs, unknown: Unknown) -> Callable[[Unknown], Unknown]:
        """The residual's change, for a change in the `units`."""
        linear = jax.linearize(lambda u: self.residual(inputs, u), unknown)[1]
        return lambda v: linear(self.units * v)

    def _krylov(self, linear: Callable[[Unknown], Unknown], rhs: Unknown) -> Unknown:
        memory = min(rhs.size, _MEMORY[self.factors is not None])

        def method(transposed: bool) -> Callable:
            def solve(apply: Callable, rhs: Unknown) -> Unknown:
                factors, eps = self.factors, epsilon(rhs)
                assert not isinstance(factors, Pseudoinverse)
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

        return jax.lax.custom_linear_solve(linear, rhs, method(False), method(True))


def _means(oracle: Oracle, point: Vector, widths: PerSite, chunk: Chunk) -> PerMeasure:
    return chunk.weights @ oracle.functions.integrands(point, widths, chunk)


def _lagrangian(
    inputs: Inputs, sample: Sample, point: Vector, multipliers: PerConstraint
) -> tuple[Vector, PerMeasure]:
    """The Lagrangian's gradient, and the smoothed measures less their limits."""
    oracle = centred_at(inputs.oracle, sample, point, inputs.widths)

    def summarise(chunk: Chunk) -> tuple[PyTree, None]:
        def total(point: Vector) -> tuple[Array, PerMeasure]:
            values = _means(oracle, point, inputs.widths, chunk)
            return with_objective(multipliers) @ values, values

        return jax.grad(total, has_aux=True)(point), None

    (gradient, values), _ = oracle.reader.mean(sample, summarise)
    return gradient, values - finite_or(oracle.limits.value, 0)


def _gradient(conditions: Conditions, inputs: Inputs, unknown: Unknown) -> Vector:
    sample = conditions.sample(inputs.oracle)
    return _lagrangian(inputs, sample, *conditions.split(unknown))[0]


def _matrix(conditions: Conditions, inputs: Inputs, unknown: Unknown) -> Matrix:
    jacobian = jax.jacfwd(lambda u: conditions.residual(inputs, u))(unknown)
    return jacobian * conditions.units[None]


def _whole_model(inputs: Inputs, sample: Sample, restart: Restart) -> _Model:
    hessian, jacobian = jax.jacfwd(
        lambda point: _lagrangian(inputs, sample, point, restart.multipliers)
    )(restart.point)
    return _Model(Jacobian([jacobian]), jnp.diagonal(hessian), hessian)


def _held_model(inputs: Inputs, restart: Restart, dense: bool) -> _Model:
    """Its Hessian may be from working rows alone, and serves only to precondition."""
    oracle, point, reach = inputs.oracle, restart.point, restart.reach
    plan = plan_of(oracle, oracle.reader.source.tracked, dense)._replace(entries={})
    weights, probes = (
        with_objective(restart.multipliers),
        reach[None] * random_probes(point),
    )
    widths = jnp.concatenate(
        [p.kink_widths(inputs.widths) for p in oracle.functions.placed()]
    )
    held = held_of(
        oracle, plan, working := first_working(oracle, plan, point)
    ).without_domain()
    if working is not None:
        query = Query(
            point[None], widths, None, held.weights_of_means(point, widths, weights), probes
        )
        working, _ = verify(oracle, plan, working, restart.samples, query)
        held = held_of(oracle, plan, working).without_domain()
    duals, zero = held.kink_slopes(point, widths), jnp.zeros((), point.dtype)
    basis = jnp.eye(point.size) if dense else None
    model = linearise(
        held, Expansion(point, widths, 0 * widths, duals, weights, zero), basis
    )
    if model.along_directions is not None:
        hessian, rows = model.along_directions
        return _Model(Jacobian([rows]), jnp.diagonal(hessian), hessian)
    images = in_batches(model.hessian, probes, held.numbers) / probes
    return _Model(held.jacobian(model.slopes), jnp.sqrt(jnp.mean(images**2, axis=0)), None)
