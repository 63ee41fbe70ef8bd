"""From a solved answer to the exact one, once its kinks and limits have settled.

The minimiser of a piecewise linear or quadratic problem then moves in a straight line as
the bands close, so a few leaps take it to the end. The verdict is not reopened: a point
replaces the answer only if the exact functions find it better.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._inner.subproblem import InnerResult
from ..._numbers import Flag, Scalar, select
from ..._oracle.evaluation import Evaluation
from ..._oracle.limits import Limits, PerConstraint, PerMeasure
from ..._rows.sample import Count
from ..._smoothing.interpreter import PerSite
from ..._verdict.decision import Answer
from ..._verdict.report import Candidate

# A leap that takes more iterations than the second number has met another kink.
_MOST_LEAPS, ITERATIONS = 5, 4


class Leaps(NamedTuple):
    best: Candidate
    widths: PerSite  # at which that was found
    left: Count  # as foreseen
    taken: Count
    has_leapt: Flag
    penalty: PerConstraint  # from before the leaps, for a later solve to start from
    bound: Scalar  # the highest that they have proven on the optimum
    change: Scalar  # the last in the multipliers

    @classmethod
    def blank(cls, at: Evaluation, multipliers: PerConstraint) -> "Leaps":
        best, none = Candidate(at.point, multipliers, at.exact), jnp.int32(0)
        far = jnp.full_like(at.exact[0], jnp.inf)
        return cls(best, at.widths, none, none, jnp.array(False), multipliers, -far, far)

    def afresh(
        self, found: InnerResult, scales: PerMeasure, penalty: PerConstraint, needed: Count
    ) -> "Leaps":
        """After a step that was no leap."""
        fresh = Leaps.blank(found.last, found.certificate.multipliers)
        return fresh._replace(
            left=needed, penalty=penalty, change=self._change_in(found, scales)
        )

    def after(
        self,
        found: InnerResult,
        scales: PerMeasure,
        answer: Answer,
        limits: Limits,
        needed: Count,
    ) -> "Leaps":
        """However few are `needed`, the last leap is one that was foreseen as the last."""
        at, certificate = found.last, found.certificate
        # A narrow band magnifies rounding in the multipliers, whose changes then grow.
        change = self._change_in(found, scales)
        multipliers = jnp.where(
            change <= self.change, certificate.multipliers, self.best.multipliers
        )
        new = Candidate(at.point, multipliers, at.exact)
        is_better = new.beats(self.best, answer, limits, at.rounding) & at.is_finite
        best, widths = select(is_better, (new, at.widths), (self.best, self.widths))
        left, taken = jnp.maximum(needed, jnp.minimum(self.left - 1, 1)), self.taken + 1
        goes_on = is_better & found.converged
        left = jnp.where(goes_on, jnp.minimum(left, _MOST_LEAPS - taken), 0)
        bound = jnp.fmax(self.bound, at.exact[0] - certificate.proven_gap)
        bound = jnp.where(is_better, bound, self.bound)
        has_leapt, change = self.has_leapt | is_better, jnp.minimum(change, self.change)
        return Leaps(best, widths, left, taken, has_leapt, self.penalty, bound, change)

    def _change_in(self, found: InnerResult, scales: PerMeasure) -> Scalar:
        return jnp.abs(found.certificate.multipliers - self.best.multipliers) @ scales[1:]
