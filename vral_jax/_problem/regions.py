"""A set as it is given, and as a `Region`: on a flat vector, in a diagonal metric."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._numbers import Flag, Scalar, epsilon, is_rounding, ratio, safe_ratio, sums
from . import projections
from .projections import Vector

# A start moves off a bound by this share of its own size.
INWARD_SHARE = 0.01
# It stands for an infinite room, and can still be added up.
_VAST = 1e150
# Up to this many entries, comparing all pairs is as quick as a sort and compiles faster.
_UNSORTED = 64


class AbstractSet(eqx.Module):
    """A closed convex set. Subclass it, with arrays as fields, to add your own.

    Both methods take the part of `x` that the set covers, in its own structure.
    """

    @abc.abstractmethod
    def project(self, x: PyTree) -> PyTree:
        """The nearest point of the set. It must be differentiable in forward mode."""

    def support(self, direction: PyTree) -> Scalar:
        """The largest inner product of `direction` with a point of the set.

        The default, infinity, is always safe: gaps are then estimated, not proven.
        """
        return jnp.asarray(jnp.inf)


class Region(eqx.Module):
    @abc.abstractmethod
    def project(self, v: Vector, metric: Vector) -> Vector:
        """The nearest point, in a metric that has been through `usable`."""

    @abc.abstractmethod
    def support(self, direction: Vector) -> Scalar: ...

    def project_again(self, v: Vector, metric: Vector, nearest: Vector) -> Vector:
        """`project`, for the sake of its derivatives, where the result is known."""
        return self.project(v, metric)

    def is_empty(self) -> Flag:
        """For traced numbers. Known ones have been checked already."""
        return jnp.array(False)

    def usable(self, metric: Vector) -> Vector:
        """The nearest metric in which it can project."""
        return metric

    def restore(self, v: Vector) -> Vector:
        """A point of the set near `v`, with its exact zeros. It need not be the nearest."""
        return self.project(v, jnp.ones_like(v))

    def inward(self, v: Vector) -> Vector:
        """A point near `v` that is off the set's bounds, if it has any."""
        return v


class Space(Region):
    def project(self, v: Vector, metric: Vector) -> Vector:
        return v

    def support(self, direction: Vector) -> Scalar:
        return jnp.where(jnp.any(direction != 0), jnp.inf, 0).astype(direction.dtype)


class BoxRegion(Region):
    lower: Vector
    upper: Vector

    def project(self, v: Vector, metric: Vector) -> Vector:
        lower, upper = self.lower, self.upper
        return jnp.where(v <= lower, lower, jnp.where(v >= upper, upper, v))

    def support(self, direction: Vector) -> Scalar:
        corner = jnp.where(direction < 0, self.lower, 0)
        return jnp.sum(direction * jnp.where(direction > 0, self.upper, corner))

    def is_empty(self) -> Flag:
        return jnp.any(crossed(self.lower, self.upper))

    def inward(self, v: Vector) -> Vector:
        size = jnp.max(jnp.abs(v))
        room = jnp.minimum((self.upper - self.lower) / 2, jnp.where(size > 0, size, 1))
        move = INWARD_SHARE * room
        return v + jnp.where(v <= self.lower, move, jnp.where(v >= self.upper, -move, 0))


class SimplexRegion(BoxRegion):
    total: Scalar

    def project(self, v: Vector, metric: Vector) -> Vector:
        return projections.onto_simplex(v, metric, self.total, self.lower, self.upper)

    def project_again(self, v: Vector, metric: Vector, nearest: Vector) -> Vector:
        return projections.onto_face(nearest, v, metric, self.total, self.lower, self.upper)

    def support(self, direction: Vector) -> Scalar:
        """Fill the best entries first, from the lower bounds or else the upper ones."""
        lower, upper = self.lower, self.upper
        from_below = jnp.all(jnp.isfinite(lower))
        sign = jnp.where(from_below, 1, -1).astype(direction.dtype)
        start = jnp.where(from_below, lower, upper)
        spare = sign * (self.total - jnp.sum(start))
        cost, room = -sign * direction, jnp.minimum(upper - lower, spare)
        if cost.size <= _UNSORTED:
            is_earlier = jnp.tri(cost.size, k=-1, dtype=bool) & (
                cost[None] == cost[:, None]
            )
            before = jnp.where(
                is_earlier | (cost[None] < cost[:, None]), room[None], 0
            ).sum(1)
        else:
            cost, room = jax.lax.sort_key_val(cost, room)
            before = jnp.cumsum(room) - room
        filled = jnp.clip(spare - before, 0, room)
        best = jnp.sum(direction * start - cost * filled)
        return jnp.where(jnp.isfinite(spare), best, jnp.inf)

    def is_empty(self) -> Flag:
        lower, upper, total = self.lower, self.upper, self.total
        return super().is_empty() | exceeds(lower, total) | exceeds(-upper, -total)

    def restore(self, v: Vector) -> Vector:
        """Each entry gives up a share of its room. A projection would move those at 0."""
        lower, upper = self.lower, self.upper
        v = jnp.clip(v, lower, upper)
        below, above = (jnp.minimum(room, _VAST) for room in (v - lower, upper - v))
        near = jnp.minimum(jnp.minimum(below, above), jnp.abs(v))
        total, size, *rooms = sums(v, jnp.abs(v), near, below, above)
        surplus = total - self.total
        is_near = is_rounding(jnp.abs(surplus) - rooms[0], size)

        def chosen(near: Array, below: Array, above: Array) -> Array:
            return jnp.where(is_near, near, jnp.where(surplus > 0, below, above))

        move = chosen(near, below, above) * ratio(surplus, chosen(*rooms))
        return jnp.clip(v - move, lower, upper)

    def inward(self, v: Vector) -> Vector:
        moved = super().inward(v)
        surplus = jnp.sum(moved - v)
        # Each entry gives up the same share of its distance from the bound that it nears.
        room = jnp.where(surplus > 0, moved - self.lower, self.upper - moved)
        room = jnp.where(jnp.any(jnp.isinf(room)), jnp.isinf(room).astype(v.dtype), room)
        return moved - surplus * safe_ratio(room, jnp.sum(room))


class BallRegion(Region):
    radius: Scalar
    order: int = eqx.field(static=True)  # of the norm, 1 or 2

    def project(self, v: Vector, metric: Vector) -> Vector:
        onto = projections.onto_l1_ball if self.order == 1 else projections.onto_l2_ball
        return onto(v, metric, self.radius)

    def support(self, direction: Vector) -> Scalar:
        dual_norm = jnp.linalg.norm(direction, np.inf if self.order == 1 else 2)
        return jnp.where(dual_norm == 0, 0, self.radius * dual_norm)

    def is_empty(self) -> Flag:
        return jnp.asarray(self.radius < 0)

    def restore(self, v: Vector) -> Vector:
        norm = jnp.linalg.norm(v, self.order)
        return jnp.where(norm > self.radius, self.radius / norm, 1) * v


def crossed(lower: Vector, upper: Vector) -> Array:
    return (lower > upper) | (lower == np.inf) | (upper == -np.inf)


def exceeds(bounds: Vector, total: Scalar) -> Flag:
    """Whether the bounds sum to more than `total`, beyond rounding. Rows count apart."""
    return bounds.sum(-1) - 4 * epsilon(bounds) * abs(bounds).sum(-1) > total
