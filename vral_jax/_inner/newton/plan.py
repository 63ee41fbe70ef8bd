"""One Newton step: build the model at a point, and minimise it."""

from typing import NamedTuple

import jax.numpy as jnp

from ..._duality.lagrangian import with_objective
from ..._numbers import Scalar, epsilon
from ..._oracle.curvature.hessian import hessian_at
from ..._oracle.evaluation import Evaluation
from ..._oracle.limits import PerConstraint
from ..._problem.projections import Vector
from ..._rows.sample import Count
from ..subproblem import Subproblem
from .hessians import dense_hessian, probed_hessian
from .kinks import KinkModel, as_parabolas
from .model import Hessian, Model, ModelStep, minimise_model

# The Hessian weighs a constraint by at least this share of its multiplier, so that a
# step which leaves the limit slack does not make the next one blind to it.
_LEAST_WEIGHT = 0.5


class Plan(NamedTuple):
    model: ModelStep
    residual: Scalar  # how far the slope could lower the value within reach
    unseen: Scalar  # the decrease that damping may hide from the model
    rows_read: Scalar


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
    hessian, drift, kinks, curved = _curvature(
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
    model = Model(gradient, constraints, jacobian, hessian, kinks, damping, penalty)
    # A softer metric would project points so distant that they have no digits left.
    least_metric = eps**0.25 * jnp.max(jnp.abs(slope) * reach) / reach**2
    found = minimise_model(model, domain, at.point, estimate, least_metric)

    unseen = jnp.minimum((model.full_damping * reach) @ jnp.abs(found.step), residual)
    unseen = jnp.where(jnp.any(found.step != 0) | (found.decrease > 0), unseen, residual)
    readings = 1 if is_dense else (found.products + 1).astype(slope.dtype)
    return Plan(found, residual, unseen, curved.astype(slope.dtype) * readings)


def _curvature(
    subproblem: Subproblem,
    at: Evaluation,
    estimate: PerConstraint,
    radius: Scalar,
    is_dense: bool,
    turn: Count,
) -> tuple[Hessian, Vector, KinkModel, Count]:
    """Besides, how the gradient drifts with the widths, and the rows that were read."""
    penalty = subproblem.penalty
    least = jnp.where(penalty.is_equality, -jnp.inf, _LEAST_WEIGHT * penalty.multipliers)
    weights = with_objective(jnp.maximum(estimate, least))
    products, curved, held = hessian_at(
        subproblem.oracle, subproblem.sample, at, weights, holds_kinks=True, turn=turn
    )
    assert held is not None
    if not is_dense:
        # Here a step in the model costs as much as a pass, so whole kinks gain nothing.
        products, held = as_parabolas(held, products, at.widths, radius)
    hold = dense_hessian if is_dense else probed_hessian
    hessian, drift = hold(
        products, subproblem.reach(at.point), subproblem.widths - at.widths
    )
    return hessian, drift, KinkModel.of(held, at.widths, subproblem.widths), curved
