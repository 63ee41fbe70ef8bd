"""One Newton step: build the model at a point, and minimise it."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._duality.lagrangian import with_objective
from ..._numbers import Flag, Scalar, epsilon, only_if, zeros_from
from ..._oracle.band import band_of
from ..._oracle.curvature.hessian import hessian_at
from ..._oracle.curvature.kept import KeptBlock
from ..._oracle.evaluation import Evaluation
from ..._oracle.jacobians import split_first
from ..._problem.projections import Vector
from ..._rows.sample import Count
from ..subproblem import Subproblem
from .columns import hessian_matrix, is_one_block
from .hessians import Form, Matrixless, banded_hessian, dense_hessian
from .kinks import KinkModel, as_parabolas
from .model import Model, ModelStep, minimise_model
from .solvers import AbstractNewton, Newton
from .sparse import Sparsity, may_be_sparse, room_at, sparse_model
from .variables import CAPACITY, pressure

# The Hessian weighs a constraint by at least this share of its multiplier, so that a
# step which leaves the limit slack does not make the next one blind to it.
_LEAST_WEIGHT = 0.5
# Most of a sparse model's residual is that of variables that will never move, so its
# damping is only this share.
_SPARSE_DAMPING = 1e-2
# The columns of a matrix, being taken together, cost this many times less than products.
_BATCH_GAIN = 4


class Plan(NamedTuple):
    model: ModelStep
    residual: Scalar  # how far the slope could lower the value within reach
    unseen: Scalar  # the decrease that damping may hide from the model
    rows_read: Scalar
    is_sparse: Flag
    is_dear: Flag  # whether its products have cost more than the matrix would
    kept: KeptBlock | None


def nothing_kept(subproblem: Subproblem, solver: AbstractNewton) -> KeptBlock | None:
    """Room for the rows' block of the Hessian, if the models will take one."""
    oracle, at = subproblem.oracle, subproblem.start
    if subproblem.tries_products is not None:
        return None
    if isinstance(solver, Newton):
        return KeptBlock.blank(oracle, at, oracle.size) if is_one_block(oracle) else None
    return KeptBlock.blank(oracle, at, CAPACITY) if may_be_sparse(oracle) else None


def plan_step(
    subproblem: Subproblem,
    at: Evaluation,
    last: ModelStep,
    radius: Scalar,
    solver: AbstractNewton,
    tries_products: Flag | None,
    turn: Count,
    kept: KeptBlock | None,
) -> Plan:
    """The `last` model's multipliers are a steadier estimate than the penalty's slope.

    Just after the widths shrink, the point was evaluated at the old ones, where the rows
    that matter are still inside their bands. The model then follows the path of minimisers
    to the new widths.
    """
    domain, penalty, estimate = subproblem.domain, subproblem.penalty, last.multipliers
    reach, eps = subproblem.reach(at.point), epsilon(at.point)
    gradient, jacobian = split_first(at.jacobian, lambda rows: domain.along(rows, at.point))
    slope = gradient + estimate @ jacobian
    (hessian, drift, kinks), sparsity, curved, kept = _form(
        subproblem, at, last, slope, radius, solver, tries_products, turn, kept
    )
    gradient += drift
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
    most = jnp.iinfo(jnp.int32).max if tries_products is None else reach.size // _BATCH_GAIN
    found = minimise_model(model, domain, at.point, estimate, least_metric, most)
    is_dear = found.products > most

    unseen = jnp.minimum((model.full_damping * reach) @ jnp.abs(found.step), residual)
    has_moved = jnp.any(found.step != 0) | (found.decrease > 0)
    unseen = jnp.where(has_moved & sparsity.is_complete & ~is_dear, unseen, residual)
    readings = found.products + (1 if kept is None else ~kept.is_reused)
    rows_read = curved.astype(slope.dtype) * readings.astype(slope.dtype)
    return Plan(found, residual, unseen, rows_read, sparsity.is_used, is_dear, kept)


def _form(
    subproblem: Subproblem,
    at: Evaluation,
    last: ModelStep,
    slope: Vector,
    radius: Scalar,
    solver: AbstractNewton,
    tries_products: Flag | None,
    turn: Count,
    kept: KeptBlock | None,
) -> tuple[Form, Sparsity, Count, KeptBlock | None]:
    """With the rows that a product reads. `slope` is the Lagrangian's."""
    oracle, penalty, domain = subproblem.oracle, subproblem.penalty, subproblem.domain
    least = jnp.where(penalty.is_equality, -jnp.inf, _LEAST_WEIGHT * penalty.multipliers)
    weights = with_objective(jnp.maximum(last.multipliers, least))
    curvature = hessian_at(
        oracle, subproblem.sample, at, weights, holds_kinks=True, turn=turn
    )
    products, rows, held, _ = curvature
    assert held is not None
    reach, change = subproblem.reach(at.point), subproblem.widths - at.widths
    whole = KinkModel.of(held, at.widths, subproblem.widths)
    plain = Sparsity(is_used=jnp.array(False), is_complete=jnp.array(True))
    band = band_of(oracle.functions)

    def as_matrix() -> tuple[Array, Vector, KeptBlock | None]:
        held_down = functools.partial(pressure, domain, at.point, slope, reach)
        return hessian_matrix(oracle, curvature, at, reach, change, held_down, kept)

    if isinstance(solver, Newton) and tries_products is None:
        matrix, drift, kept = as_matrix()
        return Form(dense_hessian(matrix), drift, whole), plain, rows, kept
    if band is not None and band.holds_hessian:
        found = banded_hessian(band, products, change, oracle.reader.columns)
        return Form(*found, whole), plain, rows, None
    # Where a step in the model costs as much as a pass, whole kinks gain nothing.
    products, none = as_parabolas(held, products, at.widths, radius)
    matrixless = Matrixless(products, reach, change, band)
    if tries_products is not None:
        matrix, drift, _ = only_if(
            ~tries_products, as_matrix, lambda: zeros_from(as_matrix)
        )
        form = Form(dense_hessian(matrix), drift, whole)
        return matrixless.unless(~tries_products, form), plain, rows, None
    if may_be_sparse(oracle):
        room = room_at(turn, went_uphill=last.slope > subproblem.rounding(at))
        form, sparsity, kept = sparse_model(
            subproblem, at, curvature, whole, slope, matrixless, room, kept
        )
        return form, sparsity, rows, kept
    diagonal, drift = matrixless.probed()
    kinks = KinkModel.of(none, at.widths, subproblem.widths)
    return Form(matrixless.hessian(diagonal), drift, kinks), plain, rows, None
