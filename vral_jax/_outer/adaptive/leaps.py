"""From a solved answer to the exact one, once its kinks and limits have settled.

The minimiser of a piecewise linear or quadratic problem then moves in a straight line as
the bands close, so a few leaps take it to the end. The verdict is not reopened: a point
replaces the answer only if the exact functions find it better.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._duality.certificate import Certificate
from ..._numbers import Flag, Scalar, select
from ..._oracle.evaluation import Evaluation
from ..._oracle.limits import Limits, PerConstraint
from ..._rows.sample import Count
from ..._smoothing.interpreter import PerSite
from ..._verdict.decision import Answer
from ..._verdict.report import Candidate

# A leap that takes more iterations than the second number has met another kink.
_MOST_LEAPS, ITERATIONS = 5, 4


class Leaps(NamedTuple):
    best: Candidate
    widths: PerSite  # at which that was found
    left: Count
    has_leapt: Flag
    penalty: PerConstraint  # from before the leaps, for a later solve to start from
    bound: Scalar  # the highest that they have proven on the optimum

    @classmethod
    def at(
        cls,
        at: Evaluation,
        multipliers: PerConstraint,
        penalty: PerConstraint,
        needed: Count,
    ) -> "Leaps":
        best = Candidate(at.point, multipliers, at.exact)
        left, none = jnp.minimum(needed, _MOST_LEAPS), jnp.full_like(at.exact[0], -jnp.inf)
        return cls(best, at.widths, left, jnp.array(False), penalty, none)

    def after(
        self,
        at: Evaluation,
        certificate: Certificate,
        answer: Answer,
        limits: Limits,
        needed: Count,
    ) -> "Leaps":
        new = Candidate(at.point, certificate.multipliers, at.exact)
        is_better = new.beats(self.best, answer, limits, at.rounding) & at.is_finite
        best, widths = select(is_better, (new, at.widths), (self.best, self.widths))
        leaps = jnp.where(is_better, jnp.minimum(self.left - 1, needed), 0)
        bound = jnp.fmax(self.bound, at.exact[0] - certificate.proven_gap)
        bound = jnp.where(is_better, bound, self.bound)
        return Leaps(best, widths, leaps, self.has_leapt | is_better, self.penalty, bound)
