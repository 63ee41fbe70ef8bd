"""One Newton step: build the model at a point, and minimise it."""

from typing import NamedTuple

import jax.numpy as jnp

from ..._duality.lagrangian import with_objective
from ..._numbers import Flag, Scalar, epsilon
from ..._oracle.curvature.hessian import hessian_at
from ..._oracle.evaluation import Evaluation
from ..._oracle.limits import PerConstraint
from ..._problem.projections import Vector
from ..._rows.sample import Count
from ..subproblem import Subproblem
from .columns import hessian_matrix
from .hessians import dense_hessian, iterative_hessian, probe_diagonal
from .kinks import KinkModel, as_parabolas
from .model import Hessian, Model, ModelStep, minimise_model
from .sparse import Sparsity, may_be_sparse, sparse_model
from .variables import pressure

# The Hessian weighs a constraint by at least this share of its multiplier, so that a
# step which leaves the limit slack does not make the next one blind to it.
_LEAST_WEIGHT = 0.5
# Most of a sparse model's residual is that of variables that will never move, so its
# damping is only this share.
_SPARSE_DAMPING = 1e-2


class Plan(NamedTuple):
    model: ModelStep
    residual: Scalar  # how far the slope could lower the value within reach
    unseen: Scalar  # the decrease that damping may hide from the model
    rows_read: Scalar
    is_sparse: Flag


def plan_step(
    subproblem: Subproblem,
    at: Evaluation,
    estimate: PerConstraint,
    radius: Scalar,
    is_dense: bool,
    turn: Count,
) -> Plan:
    """`estimate` is the last model's multipliers, steadier than the penalty's slope.

    Just after the widths shrink, the point was evaluated at the old ones, where the rows
    that matter are still inside their bands. The model then follows the path of minimisers
    to the new widths.
    """
    domain, penalty = subproblem.domain, subproblem.penalty
    reach, eps = subproblem.reach(at.point), epsilon(at.point)
    hessian, drift, kinks, sparsity, curved = _curvature(
        subproblem, at, estimate, radius, is_dense, turn
    )
    slopes = domain.along(at.jacobian, at.point)
    gradient, jacobian = slopes[0] + drift, slopes[1:]
    constraints = at.value[1:] + at.width_slope[1:] @ (subproblem.widths / at.widths - 1)
    slope = gradient + penalty.slope(constraints) @ jacobian
    slope += kinks.kinks.pull_back(kinks.force(0))
    residual = domain.descent(at.point, slope, reach).near_drop

    # Damping in proportion to the residual lets a step with no curvature go about one
    # radius, and fades as the solve converges.
    size = jnp.abs(slope) @ reach + jnp.finfo(slope.dtype).tiny ** 0.25
    damping = jnp.maximum(residual, eps * size) / (radius * reach**2)
    damping *= jnp.where(sparsity.is_used, _SPARSE_DAMPING, 1).astype(damping.dtype)
    model = Model(gradient, constraints, jacobian, hessian, kinks, damping, penalty)
    # A softer metric would project points so distant that they have no digits left.
    least_metric = eps**0.25 * jnp.max(jnp.abs(slope) * reach) / reach**2
    found = minimise_model(model, domain, at.point, estimate, least_metric)

    unseen = jnp.minimum((model.full_damping * reach) @ jnp.abs(found.step), residual)
    has_moved = jnp.any(found.step != 0) | (found.decrease > 0)
    unseen = jnp.where(has_moved & sparsity.is_complete, unseen, residual)
    readings = 1 if is_dense else (found.products + 1).astype(slope.dtype)
    return Plan(
        found, residual, unseen, curved.astype(slope.dtype) * readings, sparsity.is_used
    )


def _curvature(
    subproblem: Subproblem,
    at: Evaluation,
    estimate: PerConstraint,
    radius: Scalar,
    is_dense: bool,
    turn: Count,
) -> tuple[Hessian, Vector, KinkModel, Sparsity, Count]:
    """With how the gradient drifts with the widths, and the rows that a product reads."""
    oracle, penalty, domain = subproblem.oracle, subproblem.penalty, subproblem.domain
    least = jnp.where(penalty.is_equality, -jnp.inf, _LEAST_WEIGHT * penalty.multipliers)
    weights = with_objective(jnp.maximum(estimate, least))
    curvature = hessian_at(
        oracle, subproblem.sample, at, weights, holds_kinks=True, turn=turn
    )
    products, rows, held, _ = curvature
    assert held is not None
    reach, change = subproblem.reach(at.point), subproblem.widths - at.widths
    slope = with_objective(estimate) @ domain.along(at.jacobian, at.point)
    whole = KinkModel.of(held, at.widths, subproblem.widths)
    plain = Sparsity(is_used=jnp.array(False), is_complete=jnp.array(True))
    if is_dense:
        held_down = pressure(domain, at.point, slope, reach)
        matrix, drift = hessian_matrix(oracle, products, reach, change, held_down)
        return dense_hessian(matrix), drift, whole, plain, rows
    # Where a step in the model costs as much as a pass, whole kinks gain nothing.
    products, none = as_parabolas(held, products, at.widths, radius)
    if may_be_sparse(oracle):
        return *sparse_model(subproblem, at, curvature, whole, slope, products, turn), rows
    diagonal, drift = probe_diagonal(products, reach, change)
    kinks = KinkModel.of(none, at.widths, subproblem.widths)
    return iterative_hessian(products, diagonal), drift, kinks, plain, rows
