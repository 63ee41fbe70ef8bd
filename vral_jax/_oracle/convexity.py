"""A spot check of the convexity on which every verdict rests."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._numbers import epsilon, finite_or
from .._problem.projections import Vector
from .oracle import Oracle, PerMeasure
from .samples import Sample, Weights
from .scales import noise

# Chords run this many times each variable's reach, and are measured at these shares.
_LENGTH = 3.0
_SHARES = np.array([0, 1 / 9, 1 / 3, 1])


def bends_down(
    oracle: Oracle, sample: Sample, point: Vector, start: Vector, reach: Vector
) -> Bool[Array, " measures"]:
    """The measures that rise above a chord, which proves that they are not convex.

    The chords run from `point` back to `start`, and both ways along a random direction.
    They use the unsmoothed measures on the whole sample, since a convex function may be
    written with parts, or be the mean of rows, that are not convex. A proximal term
    excuses the problem, whose solver claims no optimum.
    """
    if oracle.pull is not None or oracle.is_convex_by_form():
        return jnp.zeros(oracle.limits.shape, bool)
    move = _LENGTH * reach * noise(point.shape, point)
    ends = jax.vmap(oracle.domain.project)(jnp.stack([start, point + move, point - move]))
    shares = jnp.asarray(_SHARES, point.dtype)
    along = shares[1:, None, None] * (ends - point[None])[None]
    points = point[None] + jnp.pad(along.reshape(-1, point.size), ((1, 0), (0, 0)))

    def measure(point: Vector) -> tuple[PerMeasure, PerMeasure]:
        here = oracle.centred_at(sample, point, None)

        def summarise(rows: PyTree, weights: Weights) -> tuple[PyTree, None]:
            values = here.integrands(point, None, rows, oracle.chunk)
            return (weights @ values, weights @ jnp.abs(values)), None

        return oracle.mean(sample, summarise)[0]

    values, sizes = jax.vmap(measure)(points)
    rises = (values[1:] - values[:1]).reshape(len(along), len(ends), -1)
    slopes = rises / shares[1:, None, None]
    allowed = epsilon(point) ** (1 / 3) * jnp.max(finite_or(sizes, 0), axis=0)
    return jnp.any(finite_or(slopes[:-1] - slopes[1:], 0) > allowed[None, None], (0, 1))
