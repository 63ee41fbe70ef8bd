"""Which variables are in use, and which rest on a bound or in a kink."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._numbers import Flag, Scalar, epsilon, noise, ratio
from ..._oracle.curvature.shared import PerHeld
from ..._problem.domain import Domain
from ..._problem.projections import Vector
from .kinks import KinkModel

# A variable is tried with a step of at most this share of its reach.
_NUDGE = 1e-3
# A model leaves variables a little off their kinks. Within this share of the furthest
# one's distance, or this many bands, they count as on them.
_STRAY, _BANDS = 1e-3, 100.0
# The variables that are chosen. Their factor costs about as much as a small pass.
CAPACITY = 384
# The merit of a variable that a bound only just holds.
_LIKELY = 0.99


def pressure(domain: Domain, point: Vector, slope: Vector, reach: Vector) -> Vector:
    """How hard the `slope` holds each variable on a bound, over its reach. 0 if free."""
    size = jnp.maximum(jnp.abs(slope) @ reach, jnp.finfo(point.dtype).tiny ** 0.5)
    metric = domain.usable(size / (_NUDGE * reach**2))
    target, probe = point - slope / metric, reach * noise(point.shape, point)
    nearest, follows = jax.jvp(lambda v: domain.project(v, metric), (target,), (probe,))
    is_held = (follows == 0) & (jnp.abs(nearest - point) <= _NUDGE**2 * reach)
    return jnp.where(is_held, jnp.abs(metric * (target - nearest)) * reach, 0)


class Bounds(NamedTuple):
    """How hard the slope acts on each variable that is on a bound. At most one is not 0."""

    pressure: Vector
    pull: Vector  # off the bound

    @classmethod
    def of(cls, domain: Domain, point: Vector, slope: Vector, reach: Vector) -> "Bounds":
        both = jnp.stack([slope, -slope])
        down, up = jax.vmap(lambda each: pressure(domain, point, each, reach))(both)
        return cls(down, jnp.where(down > 0, 0, up))


class Seats(NamedTuple):
    """Each variable's own kink, in its own units. `hold` is 0 if it has no single one."""

    hold: Vector  # the greatest force that the kink resists
    offset: Vector  # how far the variable is from it
    band: Vector
    force: Vector  # that the gradient includes

    @classmethod
    def of(cls, model: KinkModel, reach: Vector) -> "Seats":
        kinks, probe = model.kinks, reach * noise(reach.shape, reach)

        def summed(values: PerHeld) -> Vector:
            return kinks.pull_back(kinks.weights * values)

        rates = kinks.move(reach)
        size = summed(rates)
        offset = ratio(summed(kinks.arguments), size)
        spread = ratio(summed(ratio(kinks.arguments**2, rates)), size) - offset**2
        coupling = summed(kinks.move(probe)) * reach / probe - size
        tiny = epsilon(reach) ** 0.5
        is_own = (jnp.abs(coupling) <= tiny * size) & (spread <= tiny * offset**2)
        hold = jnp.where(is_own, summed(jnp.sign(rates)), 0)
        band = ratio(summed(jnp.sign(rates) * model.widths), size)
        return cls(hold, offset * reach, band * reach, summed(model.counted))

    def merit(self, slope: Vector, reach: Vector) -> tuple[Vector, Bool[Array, " n"]]:
        """Above 1 for a variable that would leave its kink, and whether it has left."""
        distance = jnp.where(self.hold > 0, jnp.abs(self.offset) / reach, 0)
        least = jnp.maximum(_STRAY * jnp.max(distance), _BANDS * self.band / reach)
        pull = ratio(jnp.abs(slope - self.force), self.hold, jnp.inf)
        return pull + ratio(distance, least), (self.hold == 0) | (distance > least)

    def parabolas(self, slope: Vector) -> tuple[Vector, Vector]:
        """Curvatures and changes of slope, which lead to where bands balance `slope`.

        A variable that its band cannot hold goes only to its edge, until it is chosen.
        """
        span = jnp.maximum(self.band, jnp.abs(self.offset))
        curvature, pull = ratio(self.hold, span), slope - self.force
        borne = jnp.clip(pull, -self.hold, self.hold) * ratio(self.band, span, 1)
        lift = curvature * self.offset - slope + borne
        return curvature, jnp.where(self.hold > 0, lift, 0)


class Choice(NamedTuple):
    chosen: Int[Array, " capacity"]
    rests: Bool[Array, " n"]  # the others
    waits: Bool[Array, " n"]  # those of them that would leave a bound
    load: Scalar  # the variables in use, as a share of the capacity
    is_complete: Flag  # whether every variable that would move is chosen


def choose(
    seats: Seats,
    bounds: Bounds,
    slope: Vector,
    reach: Vector,
    earlier: tuple[Int[Array, " capacity"], Flag] | None,
) -> Choice:
    """Those in use, then those that are pulled hardest or held least.

    An `earlier` choice stays if its flag is set and it has every variable that would move.
    """
    merit, is_used = seats.merit(slope, reach)
    pressure, pull = (ratio(force, jnp.max(force)) for force in bounds)
    is_pulled = (pull > 0) & (seats.hold == 0)
    merit = jnp.where(is_pulled, 1 + pull, merit)
    merit = jnp.where(pressure > 0, _LIKELY / (1 + pressure), merit)
    is_used &= (pressure == 0) & ~is_pulled
    would_move = is_pulled | (merit > 1)
    # XLA selects quickly only among single-precision numbers.
    chosen = jax.lax.top_k(
        jnp.where(is_used, jnp.inf, merit).astype(jnp.float32), CAPACITY
    )[1]

    def others(chosen: Array) -> Bool[Array, " n"]:
        return jnp.ones(merit.size, bool).at[chosen].set(False)

    if earlier is not None:
        stays = earlier[1] & ~jnp.any(others(earlier[0]) & (is_used | would_move))
        chosen = jnp.where(stays, earlier[0], chosen)
    rests = others(chosen)
    load = jnp.sum(is_used).astype(merit.dtype) / CAPACITY
    is_complete = ~jnp.any(rests & would_move)
    return Choice(jnp.sort(chosen), rests, rests & is_pulled, load, is_complete)
