"""Small random batches, for stochastic methods."""

import equinox as eqx
from jaxtyping import Array, Float

from .._problem.projections import Vector
from .._rows.sample import Chunk, Count
from .._smoothing.interpreter import PerKink
from .limits import PerMeasure
from .oracle import Oracle
from .ratios import integrands


class Batch(eqx.Module):
    """Rows whose weighted sum estimates the expectation without bias."""

    oracle: Oracle
    chunk: Chunk
    widths: PerKink

    @classmethod
    def of(cls, oracle: Oracle, index: Count, size: int, widths: PerKink) -> "Batch":
        """Batch `index` of the oracle's stream."""
        return cls(oracle, oracle.reader.source.batch(index, size), widths)

    def values(self, point: Vector) -> PerMeasure:
        """The measures less their limits. An infinite limit gives the constant −1.

        Conditions keep their shares of the whole data, since a batch's own would bias it.
        Taken about its limit, a constraint has the right sign even if that share is off.
        """
        oracle, limits = self.oracle, self.oracle.limits
        chunks = [self.chunk] + ([] if oracle.survey is None else [oracle.survey.pilot])
        rows = integrands(oracle.functions, chunks, point, self.widths, limits.value)
        return limits.subtract(self.chunk.weights @ rows)

    def gradient(self, point: Vector, weights: PerMeasure) -> Vector:
        differentiate = self.oracle.functions.differentiate()
        return differentiate(lambda point: weights @ self.values(point))(point)

    def jacobian(self, point: Vector) -> Float[Array, "measures n"]:
        is_tall = self.oracle.limits.size > point.size
        return self.oracle.functions.differentiate(is_tall)(self.values)(point)
