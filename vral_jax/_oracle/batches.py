"""Small random batches, for stochastic methods."""

import equinox as eqx
from jaxtyping import Array, Float

from .._problem.projections import Vector
from .._rows.sample import Chunk, Count
from .._smoothing.interpreter import PerSite
from .limits import PerMeasure
from .oracle import Oracle
from .shares import about


class Batch(eqx.Module):
    """Rows whose weighted sum estimates the expectation without bias."""

    oracle: Oracle
    chunk: Chunk
    widths: PerSite

    @classmethod
    def of(cls, oracle: Oracle, index: Count, size: int, widths: PerSite) -> "Batch":
        """Batch `index` of the oracle's stream.

        Conditions keep their shares of the whole data, since a batch's own would bias it.
        Taken about its limit, a constraint has the right sign even if that share is off.
        """
        oracle = about(oracle, oracle.limits.value)
        return cls(oracle, oracle.reader.source.batch(index, size), widths)

    def values(self, point: Vector) -> PerMeasure:
        """The measures less their limits. An infinite limit gives the constant −1."""
        spare = [] if self.oracle.survey is None else [self.oracle.survey.pilot]
        functions = self.oracle.functions.centred_on(point, self.widths, self.chunk, *spare)
        means = self.chunk.weights @ functions.integrands(point, self.widths, self.chunk)
        return self.oracle.limits.subtract(means)

    def gradient(self, point: Vector, weights: PerMeasure) -> Vector:
        differentiate = self.oracle.functions.differentiate()
        return differentiate(lambda point: weights @ self.values(point))(point)

    def jacobian(self, point: Vector) -> Float[Array, "measures n"]:
        is_tall = self.oracle.limits.size > point.size
        return self.oracle.functions.differentiate(is_tall)(self.values)(point)
