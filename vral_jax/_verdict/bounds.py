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

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._newton.linear.dense import Dense
from .._newton.step import Iterate, Merit, hessian_at
from .._numbers import FLOAT, ROUNDING, Flag, Scalar, rolled, sums
from .._oracle.corners import corner_rates
from .._oracle.jacobians import Jacobian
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
_WITH_OBJECTIVE = np.array([True, False])


class Bound(NamedTuple):
    proven: Scalar
    height: Scalar  # ℓ(x) − zᵀs
    decrement: Scalar  # rᵀK⁻¹r
    is_resolved: Flag  # whether that was found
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
        nearby = jnp.where(_WITH_OBJECTIVE, jnp.inf, self.nearby)
        level = jnp.minimum(self.height - self.decrement / TRUST, nearby)
        return jnp.where(self.is_undecided | ~self.is_resolved, -jnp.inf, level)

    def pair(self) -> Iterator["Bound"]:
        """The stacked ones apart."""
        return map(Bound, *map(jnp.unstack, self))


def lower_bounds(
    domain: Domain,
    merit: Merit,
    at: Iterate,
    heights: PerMeasure,
    jacobian: Jacobian,
    reach: Vector,
    levels: PerMeasure,
    target: Scalar,
    enough: Scalar,
) -> Bound:
    """Two, stacked: that with the objective, and that without.

    `levels` are the sizes of the integrands. Rounding may add `target` to an estimate. A
    bound on the objective can give a verdict only if it is above `enough`.
    """
    point, given = at.point, merit.oracle.given
    pairs = list(zip(merit.barriers, at.barrier_duals, strict=True))
    forces = [barrier.force(dual, point.size) for barrier, dual in pairs]
    slacks = [barrier.complementarity(point, dual) for barrier, dual in pairs]
    form, force, slack = merit.oracle.form, sum(forces), sum(slacks)
    cone_force, cone_slack = (sum(each[form.has_bounds :]) for each in (forces, slacks))
    # The squared rounding error of each residual, over that of one number.
    sizes = jnp.abs(jnp.append(1, at.multipliers))
    noise = abs(jacobian).pull(sizes) ** 2
    noise += sizes @ levels * at.matrix.curvatures
    change = ROUNDING**2 * noise / (TRUST * target) - merit.proximal
    divide = at.matrix.inverse(merit.oracle, change, lambda: hessian_at(merit, at))

    penalty, duals = merit.penalty, at.multipliers
    yielding = jnp.where(penalty.is_equality, 0, -penalty.curvature(duals, duals) / duals)
    is_given = np.arange(heights.size) < given
    horizon = _HORIZON * jnp.maximum(reach, 1)

    def bound(objective_weight: Scalar) -> Bound:
        weights = jnp.append(objective_weight, at.multipliers)
        # The support function takes the place of the domain's own limits.
        own = jnp.where(is_given, weights, 0)
        height, level = sums(weights * heights, jnp.where(is_given, weights * heights, 0))
        gradient, slope = jacobian.pull(weights), jacobian.pull(own)
        residual, unblocked = gradient - force, gradient - cone_force
        room = jnp.where(unblocked > 0, point - form.lower, form.upper - point)
        here, drop = sums(
            slope * point + ROUNDING * jnp.abs(slope * point),
            jnp.abs(unblocked) * jnp.minimum(room, horizon),
        )
        nearby = height - cone_slack - drop
        spare = jnp.where(
            objective_weight > 0, height - slack - enough, jnp.sign(nearby) * abs(height)
        )
        direction, is_resolved = divide(-residual, TRUST * spare)
        if not isinstance(at.matrix, Dense):
            # Among thousands of corners each band is so stiff that it hides any residual.
            moves = corner_rates(merit.oracle, point, at.widths, direction)
            is_resolved &= objective_weight * jnp.max(moves, initial=0) <= _MOST_RELEASE
        rates = [barrier.rates(point, direction) for barrier in merit.barriers]
        rates.append(yielding * (jacobian @ direction)[1:])
        return Bound(
            proven=level - here - domain.support(-slope),
            height=height - slack,
            decrement=-residual @ direction,
            is_resolved=jnp.asarray(is_resolved),
            nearby=nearby,
            residual=residual,
            direction=direction,
            release=jnp.max(jnp.concatenate(rates), initial=0),
        )

    both = jnp.asarray(_WITH_OBJECTIVE, FLOAT)
    if isinstance(at.matrix, Dense):
        return jax.vmap(bound)(both)
    with rolled():
        return jax.lax.map(bound, both)
