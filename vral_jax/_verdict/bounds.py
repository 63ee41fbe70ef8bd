"""Lower bounds on the Lagrangian, from its minorant ℓ at a point x.

By weak duality no feasible point is below

    ℓ(x) + min over y in the domain of ∇ℓᵀ(y − x),

which is the proven bound. On an unbounded or very loose domain that is of no use. There the
bound is estimated from the KKT residual r = ∇ℓ − z, where z are the bounds' multipliers:

    ℓ(x) − zᵀs − rᵀK⁻¹r / ε.

K is Newton's matrix without its proximal term, so a direction with no curvature must have a
residual that rounding explains. With the objective left out, a positive bound is a Farkas
certificate: no point is feasible. Its residual is the objective's gradient, which is small
only beside the multipliers, so an estimated one must also hold out to a far horizon.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._newton.factor import Factor, basis_of
from .._newton.step import Iterate, Merit
from .._numbers import FLOAT, Scalar
from .._oracle.dense import Jacobian
from .._oracle.limits import PerMeasure
from .._problem.domain import Domain
from .._problem.projections import Vector

# ε: Newton's decrement may understate what is left to gain by this factor.
TRUST = 1e-3
# The horizon, in units of each variable's reach.
_HORIZON = 1e4
# The rounding error of a sum, over the size of its terms.
ROUNDING = 4 * float(np.finfo(FLOAT).eps)


class Bound(NamedTuple):
    proven: Scalar
    height: Scalar  # ℓ(x) − zᵀs
    decrement: Scalar  # rᵀK⁻¹r
    nearby: Scalar  # the least of ℓ within the horizon
    residual: Vector
    direction: Vector  # −K⁻¹r

    @property
    def estimated(self) -> Float[Array, "2"]:
        """Of the stacked pair."""
        return jnp.minimum(
            self.height - self.decrement / TRUST, self.nearby.at[0].set(jnp.inf)
        )


def lower_bounds(
    domain: Domain,
    merit: Merit,
    at: Iterate,
    heights: PerMeasure,
    jacobian: Jacobian,
    reach: Vector,
    noise: Scalar,
) -> Bound:
    """Two, stacked: that with the objective, and that without.

    `noise` is the size of the Lagrangian's terms over the gap that its barriers hold open.
    """
    point, given = at.point, merit.oracle.given
    pairs = list(zip(merit.barriers, at.barrier_duals, strict=True))
    forces = [barrier.force(dual, point.size) for barrier, dual in pairs]
    slacks = [barrier.complementarity(point, dual) for barrier, dual in pairs]
    form, force, slack = merit.oracle.form, sum(forces), sum(slacks)
    cone_force, cone_slack = (sum(each[form.has_bounds :]) for each in (forces, slacks))
    basis = basis_of(at.factor, merit.oracle.form.is_fixed)
    change = ROUNDING**2 * noise / TRUST * jnp.sum(at.factor**2, axis=0) - merit.proximal
    factor = Factor.of(
        (1 + 64 * ROUNDING) * jnp.eye(point.size) + basis.T @ (change[:, None] * basis)
    )

    def bound(objective_weight: Scalar) -> Bound:
        weights = jnp.append(objective_weight, at.multipliers)
        slope = weights[:given] @ jacobian[:given]
        proven = weights[:given] @ heights[:given] - slope @ point - domain.support(-slope)
        proven -= ROUNDING * jnp.abs(slope) @ jnp.abs(point)
        residual = weights @ jacobian - force
        direction = -basis @ factor.solve(residual @ basis)
        unblocked = weights @ jacobian - cone_force
        room = jnp.where(unblocked > 0, point - form.lower, form.upper - point)
        drop = cone_slack + jnp.abs(unblocked) @ jnp.minimum(room, _HORIZON * reach)
        height, decrement = weights @ heights, -residual @ direction
        return Bound(proven, height - slack, decrement, height - drop, residual, direction)

    return jax.vmap(bound)(jnp.array([1, 0], FLOAT))
