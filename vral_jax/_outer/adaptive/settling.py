"""Whether the kinks and limits that hold at the answer have been found.

A band adds to a measure in proportion to its width once all that it holds is on the kink.
Whatever merely lies near the kink leaves as the band narrows, and that ratio then changes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._duality.lagrangian import with_objective
from ..._numbers import Flag
from ..._oracle.evaluation import Evaluation
from ..._oracle.limits import PerConstraint, PerMeasure
from ..._smoothing.interpreter import PerSite

# The share by which that ratio may still change.
_STEADY = 0.1


class Settling(NamedTuple):
    widths: PerSite
    ratios: PerSite
    is_steady: Bool[Array, " sites"]
    is_active: Bool[Array, " constraints"]
    is_settled: Flag
    may_leap: Flag  # Newton's model holds the shared kinks whole, so they need not settle

    @classmethod
    def unknown(cls, at: Evaluation) -> "Settling":
        none, no = jnp.full_like(at.widths, jnp.nan), jnp.array(False)
        return cls(none, none, none > 0, at.exact[1:] > jnp.inf, no, no)

    def after(
        self,
        at: Evaluation,
        multipliers: PerConstraint,
        scales: PerMeasure,
        counts: Flag,
        is_held: Bool[np.ndarray, " sites"],
    ) -> "Settling":
        """A step `counts` if it found the minimum on all the rows."""
        is_active = multipliers != 0
        weights = with_objective(is_active.astype(scales.dtype)) / scales
        ratios = weights @ jnp.abs(at.width_slope) / at.widths
        is_same = jnp.abs(ratios - self.ratios) <= _STEADY * ratios
        is_steady = is_same & (self.is_steady | (at.widths < self.widths)) | (ratios == 0)
        stays = counts & jnp.all(is_active == self.is_active)
        is_settled, may_leap = (stays & jnp.all(is_steady | v) for v in (False, is_held))
        # The ratio also changes if a step ends a little off its minimum.
        may_leap |= stays & self.may_leap
        ratios = jnp.where(counts, ratios, jnp.nan)
        return Settling(at.widths, ratios, is_steady, is_active, is_settled, may_leap)
