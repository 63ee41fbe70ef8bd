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
from .._numbers import FLOAT, Flag, Scalar
from .._oracle.dense import Jacobian
from .._oracle.limits import PerMeasure
from .._problem.domain import Domain
from .._problem.projections import Vector

# ε: Newton's decrement may understate what is left to gain by this factor.
TRUST = 1e-3
# The horizon, in units of each variable's reach, or in the user's if those are longer.
_HORIZON = 1e4
# If Newton's step takes this multiple of a multiplier or a slack away, its matrix is no
# guide: the active set is still to change.
_MOST_RELEASE = 2.0
# The rounding error of a sum, over the size of its terms.
ROUNDING = 4 * float(np.finfo(FLOAT).eps)


class Bound(NamedTuple):
    proven: Scalar
    height: Scalar  # ℓ(x) − zᵀs
    decrement: Scalar  # rᵀK⁻¹r
    nearby: Scalar  # the least of ℓ within the horizon
    residual: Vector
    direction: Vector  # −K⁻¹r
    release: Scalar  # the greatest share of a multiplier that this step would take away

    @property
    def is_undecided(self) -> Flag:
        return self.release > _MOST_RELEASE

    @property
    def estimated(self) -> Float[Array, "2"]:
        """Of the stacked pair."""
        nearby = self.nearby.at[0].set(jnp.inf)
        level = jnp.minimum(self.height - self.decrement / TRUST, nearby)
        return jnp.where(self.is_undecided, -jnp.inf, level)

    def pick(self, is_farkas: Flag | bool) -> "Bound":
        """One of the stacked pair."""
        return Bound(*(both[jnp.int32(is_farkas)] for both in self))


def lower_bounds(
    domain: Domain,
    merit: Merit,
    at: Iterate,
    heights: PerMeasure,
    jacobian: Jacobian,
    reach: Vector,
    levels: PerMeasure,
    target: Scalar,
) -> Bound:
    """Two, stacked: that with the objective, and that without.

    `levels` are the sizes of the integrands. Rounding may add `target` to an estimate.
    """
    point, given = at.point, merit.oracle.given
    pairs = list(zip(merit.barriers, at.barrier_duals, strict=True))
    forces = [barrier.force(dual, point.size) for barrier, dual in pairs]
    slacks = [barrier.complementarity(point, dual) for barrier, dual in pairs]
    form, force, slack = merit.oracle.form, sum(forces), sum(slacks)
    cone_force, cone_slack = (sum(each[form.has_bounds :]) for each in (forces, slacks))
    basis = basis_of(at.factor, merit.oracle.form.is_fixed)
    # The squared rounding error of each residual, over that of one number.
    sizes = jnp.abs(jnp.append(1, at.multipliers))
    noise = (sizes @ jnp.abs(jacobian)) ** 2 + sizes @ levels * at.curvatures
    change = ROUNDING**2 * noise / (TRUST * target) - merit.proximal
    factor = Factor.of(
        (1 + 64 * ROUNDING) * jnp.eye(point.size) + basis.T @ (change[:, None] * basis)
    )

    penalty, duals = merit.penalty, at.multipliers
    yielding = jnp.where(penalty.is_equality, 0, -penalty.curvature(duals, duals) / duals)
    yielding = yielding[:, None] * jacobian[1:]

    def bound(objective_weight: Scalar) -> Bound:
        weights = jnp.append(objective_weight, at.multipliers)
        slope = weights[:given] @ jacobian[:given]
        proven = weights[:given] @ heights[:given] - slope @ point - domain.support(-slope)
        proven -= ROUNDING * jnp.abs(slope) @ jnp.abs(point)
        residual = weights @ jacobian - force
        direction = -basis @ factor.solve(residual @ basis)
        unblocked = weights @ jacobian - cone_force
        room = jnp.where(unblocked > 0, point - form.lower, form.upper - point)
        drop = cone_slack + jnp.abs(unblocked) @ jnp.minimum(room, _HORIZON * jnp.maximum(reach, 1))
        height, decrement = weights @ heights, -residual @ direction
        rates = [barrier.rates(point, direction) for barrier in merit.barriers]
        release = jnp.max(jnp.concatenate([yielding @ direction, *rates]), initial=0)
        bounds = proven, height - slack, decrement, height - drop
        return Bound(*bounds, residual, direction, release)

    return jax.vmap(bound)(jnp.array([1, 0], FLOAT))
