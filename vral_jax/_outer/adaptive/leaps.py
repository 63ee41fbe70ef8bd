"""From a solved answer to the exact one, once its kinks and limits have settled.

The minimiser of a piecewise linear or quadratic problem then moves in a straight line as
the bands close, so a few leaps take it to the end. The verdict is not reopened: a point
replaces the answer only if the exact functions find it better.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._numbers import Flag, select
from ..._oracle.evaluation import Evaluation
from ..._oracle.limits import Limits, PerConstraint
from ..._rows.sample import Count
from ..._smoothing.interpreter import PerSite
from ..._verdict.decision import Answer
from ..._verdict.report import Candidate

# A leap that takes more iterations than the second number has met another kink.
_MOST_LEAPS, ITERATIONS = 4, 4


class Leaps(NamedTuple):
    best: Candidate
    widths: PerSite  # at which that was found
    left: Count
    has_leapt: Flag
    penalty: PerConstraint  # from before the leaps, for a later solve to start from

    @classmethod
    def at(
        cls,
        at: Evaluation,
        multipliers: PerConstraint,
        penalty: PerConstraint,
        goes_on: Flag,
    ) -> "Leaps":
        leaps = jnp.where(goes_on, jnp.int32(_MOST_LEAPS), 0)
        best = Candidate(at.point, multipliers, at.exact)
        return cls(best, at.widths, leaps, jnp.array(False), penalty)

    def after(
        self,
        at: Evaluation,
        multipliers: PerConstraint,
        answer: Answer,
        limits: Limits,
        is_exact: Flag,
    ) -> "Leaps":
        new = Candidate(at.point, multipliers, at.exact)
        is_better = new.beats(self.best, answer, limits, at.rounding) & at.is_finite
        best, widths = select(is_better, (new, at.widths), (self.best, self.widths))
        leaps = jnp.where(is_better & ~is_exact, self.left - 1, 0)
        return Leaps(best, widths, leaps, self.has_leapt | is_better, self.penalty)
