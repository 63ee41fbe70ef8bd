"""The model problem of one Newton step.

Minimise cᵀd + ½dᵀBd + kinks(d) + penalty(g + Jd) over x + d in the domain. The domain
gets a multiplier and a penalty of its own, and semismooth Newton minimises the sum. So a
set needs only a projection, whose Jacobian comes from autodiff.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._duality.lagrangian import Penalty
from ..._numbers import Flag, Scalar, epsilon, ratio
from ..._oracle.curvature.shared import PerHeld
from ..._oracle.jacobians import Jacobian, Mixed
from ..._oracle.limits import PerConstraint
from ..._problem.domain import Domain
from ..._problem.projections import Vector
from .kinks import KinkModel
from .line_search import line_search

# The domain's penalty, relative to the model's diagonal. Starting soft lets many bounds
# and kinks change in one iteration; it stiffens with each update of their multipliers.
_FIRST_STIFFNESS = 10.0
_STIFFENING = 6.0
# It ends at these powers of epsilon. A kink may tie a light variable to a heavy one.
_STIFFEST_DOMAIN, _STIFFEST_KINKS = -0.4, -0.7
# It stays so soft that rounding adds at most this share to the forces, but no softer than
# the second number.
_FALSE_FORCE, _SOFTEST = 3e-4, 1e-2
# Squared relative error at which the model counts as minimised.
_ACCURACY = 1e-5
_MAX_ITERATIONS = 40
# Added to a system's diagonal, in epsilons of it, so that rounding leaves it definite.
JITTER = 16

Operator = Callable[[Vector], Vector]
# A system's solution, H times it, and how many products with H have read rows.
Solved = tuple[Vector, Vector, Int[Array, ""]]


class System(NamedTuple):
    """One Newton system: H + diag(damping) + Jᵀ diag(curvature) J + kinks + boundary."""

    damping: Vector
    jacobian: Jacobian
    curvature: PerConstraint
    kinks: Operator
    boundary: Operator
    stiffness: Vector  # the diagonal of `boundary` for an entry that is on its bound

    def times(self, v: Vector) -> Vector:
        """The product with all but H."""
        penalty = (self.curvature * (self.jacobian @ v)) @ self.jacobian
        return self.damping * v + penalty + self.kinks(v) + self.boundary(v)

    def sparse_penalty(self, v: Vector) -> Vector:
        if not isinstance(self.jacobian, Mixed):
            return jnp.zeros_like(v)
        return self.jacobian.sparse_gram(self.curvature, v)


class Hessian(NamedTuple):
    """H, however it is held."""

    diagonal: Vector
    solve: Callable[[System, Vector], Solved]


class Model(NamedTuple):
    gradient: Vector  # c, without the penalty's part
    constraints: PerConstraint  # g
    jacobian: Jacobian
    hessian: Hessian
    kinks: KinkModel
    damping: Vector  # B is the Hessian plus this on its diagonal
    penalty: Penalty

    @property
    def diagonal(self) -> Vector:
        """The size of the undamped curvature in each variable."""
        stiff = self.penalty.curvature(self.constraints) @ self.jacobian**2
        return jnp.abs(self.hessian.diagonal) + stiff

    @property
    def full_damping(self) -> Vector:
        """Beside a stiff penalty, what guards against rounding damps the step as well."""
        return self.damping + JITTER * epsilon(self.damping) * self.diagonal


class ModelStep(NamedTuple):
    step: Vector
    slope: Scalar
    decrease: Scalar
    multipliers: PerConstraint
    products: Int[Array, ""]


class _State(NamedTuple):
    step: Vector
    bent: Vector  # B times the step
    normal: Vector  # the domain's multiplier
    slopes: PerHeld  # the kinks' multipliers
    stiffness: Scalar
    is_stiffened: Flag  # just now
    nearest: Vector
    iterations: Int[Array, ""]
    products: Int[Array, ""]
    is_convex: Flag
    done: Flag


def minimise_model(
    model: Model,
    domain: Domain,
    point: Vector,
    estimate: PerConstraint,
    least_metric: Vector,
    most_products: int,
) -> ModelStep:
    """`estimate` is a guess at the multipliers, from which the domain's own is guessed."""
    gradient, constraints, jacobian, hessian, kinks, damping, penalty = model
    eps, diagonal = epsilon(point), model.diagonal + damping
    metric = domain.usable(jnp.maximum(diagonal, least_metric))
    full_gradient = gradient + penalty.slope(constraints) @ jacobian
    move, pull_back, give = kinks.kinks.move, kinks.kinks.pull_back, kinks.give(metric)
    stiffest = _stiffest(model, domain, point, estimate, metric)
    stiffest = jnp.minimum(stiffest, eps**_STIFFEST_DOMAIN)

    def iterate(state: _State) -> _State:
        stiffness = jnp.minimum(state.stiffness, stiffest) * metric
        target = point + state.step + state.normal / stiffness
        nearest, follow = jax.linearize(lambda v: domain.project(v, metric), target)
        normal = stiffness * (target - nearest)
        g = constraints + jacobian @ state.step
        pull = gradient + state.bent
        softer, shift = (
            kinks.softened(give / state.stiffness, state.slopes),
            move(state.step),
        )
        force = softer.force(shift)
        residual = pull + penalty.slope(g) @ jacobian + pull_back(force) + normal

        # Stiffening throws arguments out of their bands. Most belong there still, and a
        # line search would win them back only a few at a time.
        stays = state.is_stiffened & (jnp.abs(state.slopes) < 1)
        kink_curvature, pull_in = softer.pieces(shift, stays)
        is_predicted = jnp.any(pull_in != 0)
        system = System(
            damping,
            jacobian,
            penalty.curvature(g),
            lambda v: pull_back(kink_curvature * move(v)),
            lambda v: stiffness * (v - follow(v)),
            stiffness,
        )
        direction, bend, products = hessian.solve(system, -residual - pull_back(pull_in))
        is_convex = jnp.isfinite(residual @ direction)
        direction, bend = (jnp.where(is_convex, v, 0) for v in (direction, bend))
        bend, further = bend + damping * direction, move(direction)
        g_change, start_slope = jacobian @ direction, residual @ direction

        def try_length(length: Scalar) -> tuple[Scalar, Scalar, tuple]:
            moved, new_g = target + length * direction, g + length * g_change
            new_nearest = domain.project(moved, metric)
            new_normal = stiffness * (moved - new_nearest)
            change = (
                length * (pull + length * bend / 2) @ direction
                + (penalty.value(new_g) - penalty.value(g))
                + softer.change(shift, length * further)
                + (new_normal - normal) @ ((new_normal + normal) / stiffness) / 2
            )
            slope = start_slope + (
                (length * bend + new_normal - normal) @ direction
                + (penalty.slope(new_g) - penalty.slope(g)) @ g_change
                + (softer.force(shift + length * further) - force) @ further
            )
            return change, slope, (new_nearest, new_normal, slope)

        blur = jnp.abs(normal) @ jnp.abs(target) + jnp.abs(penalty.slope(g)) @ (
            jnp.abs(g) + jnp.abs(constraints)
        )
        noise = 4 * eps * (blur + softer.size(shift))
        # A slope within the false force of a projection's rounding leads nowhere.
        false_force = jnp.where(domain.rounds, eps * stiffness * jnp.abs(target), 0)
        is_blurred = jnp.abs(start_slope) < false_force @ jnp.abs(direction)
        at_start = (nearest, normal, start_slope)
        length, (nearest, normal, end_slope), _ = line_search(
            try_length,
            jnp.zeros_like(noise),
            start_slope,
            at_start,
            noise,
            forced=is_predicted,
            skipped=is_blurred & ~is_predicted,
        )
        step = state.step + length * direction
        bent = state.bent + length * bend

        moved_g = jacobian @ step
        energy = step @ bent + penalty.curvature(constraints + moved_g) @ moved_g**2
        shift = move(step)
        slopes = softer.slopes(shift)
        energy += (kinks.force(shift) - kinks.force(0)) @ shift
        allowed = _ACCURACY * energy + (4 * eps) ** 2 * diagonal @ target**2
        on_one_piece = (length == 1) & (
            jnp.abs(end_slope) <= -(_ACCURACY**0.5) * start_slope
        )
        minimised = (
            on_one_piece | (-start_slope <= allowed * state.stiffness) | (length == 0)
        )
        minimised = jnp.where(is_predicted, on_one_piece, minimised)
        inside = diagonal @ (point + step - nearest) ** 2 <= allowed
        inside &= kinks.gap(shift, slopes) <= allowed
        stiffer = jnp.minimum(state.stiffness * _STIFFENING, eps**_STIFFEST_KINKS)
        return _State(
            step,
            bent,
            jnp.where(minimised, normal, state.normal),
            jnp.where(minimised, slopes, state.slopes),
            jnp.where(minimised, stiffer, state.stiffness),
            minimised,
            nearest,
            state.iterations + 1,
            state.products + products,
            is_convex,
            minimised & inside | ~is_convex,
        )

    # At a minimum of the model, this first guess at the domain's multiplier is exact.
    target = point - (gradient + estimate @ jacobian) / metric
    normal = metric * (target - domain.project(target, metric))
    zero, count, no = jnp.zeros_like(point), jnp.int32(0), jnp.array(False)
    stiffness = jnp.asarray(_FIRST_STIFFNESS, point.dtype)
    state = jax.lax.while_loop(
        lambda s: (
            ~s.done & (s.iterations < _MAX_ITERATIONS) & (s.products <= most_products)
        ),
        iterate,
        _State(
            zero, zero, normal, kinks.counted, stiffness, no, point, count, count, ~no, no
        ),
    )
    step = state.nearest - point
    g = constraints + jacobian @ step
    change = (
        gradient @ step
        + state.step @ state.bent / 2
        + kinks.change(0, move(step))
        + penalty.value(g)
        - penalty.value(constraints)
    )
    # The unprojected step keeps the digits that adding it to the point would round away.
    multipliers = penalty.slope(constraints + jacobian @ state.step)
    decrease = jnp.maximum(-change, state.step @ state.bent / 2)
    # A model that is not convex has no minimum, and vouches for nothing.
    decrease = jnp.where(state.is_convex, decrease, jnp.inf)
    slope = full_gradient @ step + kinks.force(0) @ move(step)
    return ModelStep(step, slope, decrease, multipliers, state.products)


def _stiffest(
    model: Model, domain: Domain, point: Vector, estimate: PerConstraint, metric: Vector
) -> Scalar | float:
    """The domain's penalty turns a projection's rounding error into a false force."""
    if not (rounds := domain.rounds).any():
        return jnp.inf
    force = jnp.abs(model.gradient) + jnp.abs(estimate) @ abs(model.jacobian)
    sizes = jnp.where(rounds, jnp.abs(point), 0)
    stiffest = ratio(
        _FALSE_FORCE * force @ sizes, epsilon(point) * metric @ sizes**2, jnp.inf
    )
    return jnp.maximum(stiffest, _SOFTEST)
