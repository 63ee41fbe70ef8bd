"""Symmetric positive semidefinite matrices, of any trace or of a fixed one.

The projection acts on the eigenvalues. Eigenvectors have no derivative where those repeat,
so they are held fixed, and the derivatives come from the optimality conditions.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numbers import Flag, Scalar, epsilon, safe_ratio
from .projections import Vector, onto_simplex
from .regions import INWARD_SHARE, Region

Matrix = Float[Array, "side side"]

# Eigenvalues are raised by this many epsilons of the largest, so that rounding leaves none
# below 0. There an inverse would change sign, and look like a great gain.
_LIFT = 4


class PSDRegion(Region):
    """Without a trace it can project in any metric of the form mᵢⱼ = (sᵢsⱼ)², since
    scaling rows and columns alike keeps the cone. With one, the metric must be uniform."""

    trace: Scalar | None

    def project(self, v: Vector, metric: Vector) -> Vector:
        if self.trace is not None:
            return onto_psd(_symmetric(v), self.trace).ravel()
        scale = jnp.sqrt(_symmetric(metric / metric[0]))
        return (onto_psd(scale * _symmetric(v), None) / scale).ravel()

    def support(self, direction: Vector) -> Scalar:
        top = jnp.linalg.eigvalsh(_symmetric(direction))[-1]
        if self.trace is None:
            return jnp.where(top <= 0, 0, jnp.inf).astype(top.dtype)
        return self.trace * top

    def is_empty(self) -> Flag:
        return jnp.asarray(self.trace is not None and self.trace < 0)

    def usable(self, metric: Vector) -> Vector:
        logs = _symmetric(jnp.log(metric))
        if self.trace is not None:
            return jnp.full_like(metric, jnp.exp(jnp.mean(logs)))
        by_row = jnp.mean(logs, axis=1)
        return jnp.exp(by_row[:, None] + by_row[None] - jnp.mean(logs)).ravel()

    def restore(self, v: Vector) -> Vector:
        if self.trace is not None:
            return super().restore(v)
        # On a unit diagonal, small rows keep their digits beside large ones.
        diagonal = jnp.diagonal(_symmetric(v))
        least = epsilon(v) * jnp.max(diagonal)
        units = jnp.where(least > 0, jnp.max(diagonal) / jnp.maximum(diagonal, least), 1)
        return self.project(v, jnp.outer(units, units).ravel())

    def inward(self, v: Vector) -> Vector:
        matrix = _symmetric(v)
        mean = jnp.mean(jnp.diagonal(matrix))
        if self.trace is None:
            mean = jnp.where(mean > 0, mean, 1)
        is_singular = jnp.linalg.eigvalsh(matrix)[0] <= v.size * epsilon(v) * mean
        centre = mean * jnp.eye(len(matrix), dtype=v.dtype).ravel()
        return jnp.where(is_singular, v + INWARD_SHARE * (centre - v), v)


def _symmetric(entries: Array) -> Matrix:
    matrix = entries.reshape(math.isqrt(entries.size), -1)
    return (matrix + matrix.T) / 2


def onto_psd(matrix: Matrix, trace: Scalar | None) -> Matrix:
    """The nearest point to a symmetric matrix, with derivatives of every order."""
    here = jax.lax.stop_gradient(matrix)
    values, axes = jnp.linalg.eigh(here)
    with jax.default_matmul_precision("highest"):
        nearest, _ = _split(jnp.diag(values) + axes.T @ (matrix - here) @ axes, trace)
        lift = _LIFT * epsilon(here) * jax.lax.stop_gradient(jnp.max(nearest))
        identity = jnp.eye(len(here), dtype=here.dtype)
        if trace is not None:
            identity -= len(here) * jax.lax.stop_gradient(safe_ratio(nearest, trace))
        return _symmetric(axes @ (nearest + lift * identity) @ axes.T)


@jax.custom_jvp
def _split(diagonal: Matrix, trace: Scalar | None) -> tuple[Matrix, Matrix]:
    """X and N, semidefinite and with XN = 0, for which `diagonal` = X − N + τI.

    X is the projection, and τ is 0 without a trace. The argument may move off the diagonal.
    """
    values = jnp.diagonal(diagonal)
    if trace is None:
        kept, shift = jnp.maximum(values, 0), 0
    else:
        ones = jnp.ones_like(values)
        kept = onto_simplex(values, ones, trace, 0 * ones, jnp.inf * ones)
        shift = jnp.max(values) - jnp.max(kept)
    return jnp.diag(kept), jnp.diag(jnp.where(kept > 0, 0, jnp.maximum(shift - values, 0)))


@_split.defjvp
def _split_jvp(primals: tuple, tangents: tuple) -> tuple:
    """XN stays 0, so S dX + dX S = X dB + dB X, with S = X + N and dB = dX − dN.

    That divides by sums of eigenvalues of S, and never by differences. Where such a sum
    is 0 the slope is 0, as on any other bound.
    """
    nearest, normal = _split(*primals)
    size, (move, trace_change) = nearest + normal, tangents
    values = jax.lax.stop_gradient(jnp.diagonal(size))
    sums = values[:, None] + values[None]

    def follow(move: Matrix) -> Matrix:
        return jax.lax.custom_linear_solve(
            lambda change: size @ change + change @ size,
            nearest @ move + move @ nearest,
            lambda _, rhs: safe_ratio(rhs, sums),
            symmetric=True,
        )

    with jax.default_matmul_precision("highest"):
        change = follow(move)
        if primals[1] is not None:
            identity = jnp.eye(len(size), dtype=size.dtype)
            give = follow(identity)
            shift = safe_ratio(jnp.trace(change) - trace_change, jnp.trace(give))
            change, move = change - shift * give, move - shift * identity
    return (nearest, normal), (change, change - move)
