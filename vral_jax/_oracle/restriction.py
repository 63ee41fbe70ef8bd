"""The rows and the entries that are held, and a plane that stands for the others.

With F the mean over a whole sample and F̂ a weighted mean over a few of its rows,

    F̂(x) + (F − F̂)(c) + ∇(F − F̂)(c)ᵀ(x − c)

is convex, and has the value and the gradient of F at the centre c. It equals F for as long
as the rows that are left out stay on their sides of their kinks. An entry that is
left out has F̂ = 0, and so is its tangent.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._numbers import FLOAT, safe_ratio
from .._precision.words import widened
from .._problem.projections import Vector
from .._rows.dataset import Rows
from .._rows.sample import Chunk, Sample
from .integrands import Chosen, Envelope, PerMean
from .jacobians import Jacobian
from .oracle import Oracle
from .shares import with_these_shares


class Correction(NamedTuple):
    centre: Vector
    means: PerMean
    jacobian: Jacobian

    def at(self, point: Vector) -> PerMean:
        return self.means + self.jacobian @ (point - self.centre)


class Restriction(NamedTuple):
    chunk: Chunk
    shares: PyTree = None  # of each condition in the sample, if that is not all the data
    own: Float[Array, " rows"] | None = None  # the share of a row's weight that is its own
    correction: Correction | None = None
    chosen: Chosen = {}  # noqa: RUF012 (never changed)

    @classmethod
    def to_all(cls, oracle: Oracle, sample: Sample | None = None) -> "Restriction":
        """All rows of a data set, or of a sample of it."""
        source = oracle.reader.source
        assert isinstance(source, Rows)
        rows, weights = widened(jax.tree.map(jnp.asarray, source.rows)), source.row_weights
        if sample is not None:
            rows, weights = oracle.reader.take(
                sample, jnp.arange(source.size, dtype=jnp.int32)
            )
        if weights is None:
            return cls(Chunk.evenly(rows, source.size))
        weights = weights.astype(FLOAT)
        return cls(Chunk(rows, safe_ratio(weights, jnp.sum(weights))))

    def applied_to(self, oracle: Oracle) -> Oracle:
        return oracle if self.shares is None else with_these_shares(oracle, self.shares)

    def offsets(self, point: Vector) -> PerMean | None:
        return None if self.correction is None else self.correction.at(point)

    def envelope(self) -> Envelope:
        if self.correction is None or self.own is None:
            return Envelope()
        _, means, jacobian = self.correction
        return Envelope(self.own, jacobian.pull(jnp.ones_like(means)))
