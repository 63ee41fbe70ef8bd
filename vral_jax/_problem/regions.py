"""Sets as the solver sees them: on a flat vector, with projections in a diagonal metric."""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numbers import Flag, Scalar, epsilon, is_rounding, ratio, safe_ratio, sums
from . import projections
from .projections import Vector

# A start moves off a bound by this share of its own size.
INWARD_SHARE = 0.01
# It stands for an infinite room, and can still be added up.
_VAST = 1e150


class Region(eqx.Module):
    @abc.abstractmethod
    def project(self, v: Vector, metric: Vector) -> Vector: ...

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
        return projections.onto_box(v, self.lower, self.upper)

    def support(self, direction: Vector) -> Scalar:
        return projections.box_support(direction, self.lower, self.upper)

    def is_empty(self) -> Flag:
        return jnp.any(crossed(self.lower, self.upper))

    def inward(self, v: Vector) -> Vector:
        size = jnp.max(jnp.abs(v))
        room = jnp.minimum((self.upper - self.lower) / 2, jnp.where(size > 0, size, 1))
        move = INWARD_SHARE * room
        return v + jnp.where(v <= self.lower, move, jnp.where(v >= self.upper, -move, 0))


class SimplexRegion(Region):
    box: BoxRegion
    total: Scalar

    def project(self, v: Vector, metric: Vector) -> Vector:
        box = self.box
        return projections.onto_simplex(v, metric, self.total, box.lower, box.upper)

    def project_again(self, v: Vector, metric: Vector, nearest: Vector) -> Vector:
        box = self.box
        return projections.onto_face(nearest, v, metric, self.total, box.lower, box.upper)

    def support(self, direction: Vector) -> Scalar:
        box = self.box
        return projections.simplex_support(direction, self.total, box.lower, box.upper)

    def is_empty(self) -> Flag:
        box, total = self.box, self.total
        return box.is_empty() | exceeds(box.lower, total) | exceeds(-box.upper, -total)

    def restore(self, v: Vector) -> Vector:
        """Each entry gives up a share of its room. A projection would move those at 0."""
        lower, upper = self.box.lower, self.box.upper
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
        moved = self.box.inward(v)
        surplus = jnp.sum(moved - v)
        # Each entry gives up the same share of its distance from the bound that it nears.
        room = jnp.where(surplus > 0, moved - self.box.lower, self.box.upper - moved)
        room = jnp.where(jnp.any(jnp.isinf(room)), jnp.isinf(room).astype(v.dtype), room)
        return moved - surplus * safe_ratio(room, jnp.sum(room))


class _Ball(Region):
    radius: Scalar

    def is_empty(self) -> Flag:
        return jnp.asarray(self.radius < 0)

    def _scaled(self, dual_norm: Scalar) -> Scalar:
        return jnp.where(dual_norm == 0, 0, self.radius * dual_norm)

    def _shrunk(self, v: Vector, norm: Scalar) -> Vector:
        return jnp.where(norm > self.radius, self.radius / norm, 1) * v


class L1Region(_Ball):
    def project(self, v: Vector, metric: Vector) -> Vector:
        return projections.onto_l1_ball(v, metric, self.radius)

    def support(self, direction: Vector) -> Scalar:
        return self._scaled(jnp.max(jnp.abs(direction)))

    def restore(self, v: Vector) -> Vector:
        return self._shrunk(v, jnp.sum(jnp.abs(v)))


class L2Region(_Ball):
    def project(self, v: Vector, metric: Vector) -> Vector:
        return projections.onto_l2_ball(v, metric, self.radius)

    def support(self, direction: Vector) -> Scalar:
        return self._scaled(jnp.linalg.norm(direction))

    def restore(self, v: Vector) -> Vector:
        return self._shrunk(v, jnp.linalg.norm(v))


def crossed(lower: Vector, upper: Vector) -> Array:
    return (lower > upper) | (lower == np.inf) | (upper == -np.inf)


def exceeds(bounds: Vector, total: Scalar) -> Flag:
    """Whether the bounds sum to more than `total`, beyond rounding. Rows count apart."""
    return bounds.sum(-1) - 4 * epsilon(bounds) * abs(bounds).sum(-1) > total
