"""A measure's `given`, which reweights the distribution that it is taken under.

With w the weight, E[w f] / E[w] is the plain mean of r f, where r = w / E[w]. So a row's
integrand is multiplied by r, and all that reads integrands needs to know no more.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._numbers import FLOAT, safe_ratio
from .._smoothing.tracing import Traced

PerGroup = Float[Array, "*groups"]


class Condition(eqx.Module):
    fn: Traced  # of no variable, a sample and args
    share: PerGroup | None = None  # E[w], on the data or on the sample being read
    stand_in: PyTree = None  # a row on which it holds
    centre: Float[Array, "*entries"] | None = None  # c, for the integrand c + r (f − c)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.fn.result.shape

    def weight(self, row: PyTree, args: PyTree) -> PerGroup:
        """w, or NaN in place of one that is negative or infinite."""
        weight = self.fn(None, row, args)[0].astype(FLOAT)
        return jnp.where((weight >= 0) & (weight < jnp.inf), weight, jnp.nan)

    def relative(self, row: PyTree, args: PyTree, if_empty: float = 0.0) -> PerGroup:
        """r."""
        assert self.share is not None
        return safe_ratio(self.weight(row, args), self.share, if_empty)

    def admitted(self, row: PyTree, args: PyTree) -> PyTree:
        """A function need not be defined on a row that a boolean leaves out.

        A number that is 0 leaves its row in, since the measure has a slope in that number.
        """
        if self.fn.result.dtype != jnp.bool_:
            return row
        holds = jnp.any(self.fn(None, row, args)[0])
        return jax.tree.map(lambda a, b: jnp.where(holds, a, b), row, self.stand_in)

    def weighted(self, integrand: Array, relative: Array) -> Array:
        """Where r has mean 1, the centre changes the spread over rows but not the mean."""
        if self.centre is None:
            return relative * integrand
        return self.centre + relative * (integrand - self.centre)
