"""Step 1 of VR-AL as an inner solver sees it."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._duality.certificate import Certificate
from .._duality.lagrangian import Penalty, with_objective
from .._duality.tolerances import Tolerances
from .._numbers import Flag, Scalar, epsilon, noise
from .._oracle.evaluation import Evaluation, evaluate
from .._oracle.limits import PerConstraint, PerMeasure
from .._oracle.oracle import Oracle
from .._oracle.scales.sizes import Scales
from .._oracle.working_rows import WorkingRows
from .._problem.domain import Domain
from .._problem.projections import Vector
from .._rows.sample import Sample
from .._smoothing.interpreter import PerSite

# A point that outgrows the scales by this factor needs wider bands. The paper's schedules
# would not widen them, so there it stops only short of overflow.
_RUNAWAY = 100.0
# Violations priced at this many times the objective's scale hint at infeasibility. The
# Lagrangian's plane must then fall by no more than the second share of that price.
_CONFLICT_SCALE = 10.0
_FLAT_SHARE = 1e-4
# The factor by which a sparse model needs the shared kinks' first bands narrowed. In wider
# bands, resting variables that are correlated move the fit together. Narrower ones lose
# variables that a model leaves near.
HEAD_START = 2.0**-26


class Subproblem(eqx.Module):
    """Minimise the smoothed augmented Lagrangian over the domain, on one sample."""

    oracle: Oracle
    domain: Domain  # within which to step: the oracle's, or a part of it
    sample: Sample
    penalty: Penalty
    widths: PerSite
    floor: Scalar | None  # the smoothing at which the user stops
    start: Evaluation  # the last step's answer, at the widths for which it was a minimiser
    knows_start: Flag  # whether that was evaluated on this sample
    scales: Scales
    tolerances: Tolerances | None  # without them, `accuracy` is absolute
    accuracy: Scalar  # the error allowed, relative to the outer step's other errors
    is_final: Flag  # whether this sample can give the answer
    is_wanted: Flag  # false for a finished member of a batch, which should leave at once
    is_leap: Flag | bool = False  # whether the model is taken to be exact
    has_head_start: Flag | bool = False  # whether bands are narrowed for a sparse model
    tries_products: Flag | None = None  # in place of a matrix, if there is that choice

    @property
    def too_wide(self) -> Bool[Array, " sites"]:
        """The kinks that have yet to come down to the floor."""
        return self.widths > (jnp.inf if self.floor is None else self.floor)

    @property
    def has_narrow_kinks(self) -> Flag:
        """Whether the shared kinks hold their variables too tightly to affect others."""
        is_narrow = self.widths <= HEAD_START**0.8 * self.scales.kink
        return jnp.all(is_narrow | ~self.oracle.functions.held_sites)

    @property
    def is_partial(self) -> Flag:
        """Whether the sample is only part of a data set."""
        return self.sample.count < (self.oracle.reader.source.size or 0)

    def reach(self, point: Vector) -> Vector:
        return self.scales.reach(point)

    def evaluate(
        self,
        point: Vector,
        widths: PerSite,
        multipliers: PerConstraint,
        rows: WorkingRows | None = None,
        is_whole: Flag | bool = True,
    ) -> Evaluation:
        """One pass. `multipliers` only guide which rows count as curved."""
        emphasis = with_objective(jnp.abs(multipliers))
        probe = self.scales.variable * noise(point.shape, point)

        def slack(values: PerMeasure) -> PerMeasure:
            room = -(values[1:] + self.penalty.multipliers / self.penalty.strength)
            room = jnp.where(multipliers == 0, room, jnp.minimum(room, 0))
            return with_objective(room, 0) / self.scales.measure

        at = evaluate(
            self.oracle, self.sample, point, widths, emphasis, probe, rows, is_whole, slack
        )
        return at if self.floor is None else at.above_floor(self.floor)

    def value(self, at: Evaluation) -> Scalar:
        return at.value[0] + self.penalty.value(at.value[1:])

    def gradient(self, at: Evaluation) -> Vector:
        return with_objective(self.penalty.slope(at.value[1:])) @ at.jacobian

    def rounding(self, at: Evaluation) -> Scalar:
        return with_objective(jnp.abs(self.penalty.slope(at.value[1:]))) @ at.rounding

    def has_run_away(self, at: Evaluation) -> Flag:
        most = 1 / epsilon(at.point) if self.tolerances is None else _RUNAWAY
        return self.scales.growth(at.point) > most

    def is_minimised(
        self, at: Evaluation, certificate: Certificate, decrease: Scalar, is_first: Flag
    ) -> Flag:
        """Whether to stop, given an estimate of the `decrease` that is left.

        If only this solve stands between the point and `solved`, it goes on until the
        certificate closes. Otherwise it need only be small beside the other errors.
        """
        if self.tolerances is None:
            return decrease <= self.accuracy
        gap = jnp.minimum(certificate.proven_gap, certificate.estimated_gap())
        closed = certificate.error(gap, self.tolerances) <= 1
        can_close = self.is_final & (
            certificate.error(certificate.fixed_gap, self.tolerances) <= 1
        )
        residual = self.penalty.residual(at.value[1:])
        others = jnp.sum(certificate.smoothing_error) + self.penalty.strength @ residual**2
        others = jnp.maximum(others, self.tolerances.objective(certificate.objective))
        others = jnp.maximum(others, self._overfit(at, certificate.multipliers))
        # A proof of infeasibility needs a flat plane, and not just a low value.
        scale, bound = self.scales.measure[0], certificate.bound
        cost = certificate.multipliers @ at.exact[1:]
        # A CVaR's plane also pays for a threshold that is off.
        loss = jnp.maximum(certificate.slack - certificate.fixed_gap, 0)
        is_suspect = cost > _CONFLICT_SCALE * scale
        is_flat = (bound.near_drop + loss <= scale) | (
            bound.drop + loss <= _FLAT_SHARE * cost
        )
        suffices = (decrease <= self.accuracy * others) & (is_flat | ~is_suspect)
        # An outer step that changed neither the sample nor the point would show nothing.
        suffices &= ~(is_first & self.knows_start)
        return (self.is_final & closed) | (~can_close & suffices)

    def _overfit(self, at: Evaluation, multipliers: PerConstraint) -> Scalar:
        """About what part of a data set can gain by fitting its own noise."""
        share = at.point.size / self.sample.count.astype(at.point.dtype)
        spread = with_objective(jnp.abs(multipliers)) @ at.deviation
        return jnp.where(self.is_partial, share * spread, 0)


class InnerResult(NamedTuple):
    first: PerMeasure  # the exact measures at the start
    last: Evaluation
    certificate: Certificate  # at `last`, with the best estimate of the multipliers
    remaining: Scalar  # the decrease left, if rounding stopped the solve; else infinite
    converged: Flag
    iterations: Int[Array, ""]
    rows_read: Scalar
    is_crowded: Flag  # whether it gave up because its head start was of no use
    tries_products: Flag | None
