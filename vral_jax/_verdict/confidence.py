"""What solving a sample, and not the whole expectation, adds to the error."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array

from .._duality.lagrangian import with_objective
from .._duality.tolerances import Tolerances
from .._inner.subproblem import InnerResult, Subproblem
from .._numbers import Flag, Scalar, anywhere
from .._oracle.composites import centred_at
from .._oracle.exact import Moments, moments, with_best_thresholds
from .._oracle.limits import PerConstraint
from .._oracle.oracle import Oracle
from .._oracle.ratios import with_ratio_errors
from .._problem.projections import Vector
from .._rows.sample import Count

# Normal margins need this many draws, and this many in each condition and CVaR's tail.
_LEAST_DRAWS = 10_000
_LEAST_TAIL_DRAWS = 200
# A threshold from this many draws in the tail overstates a CVaR by about 1e-4 of it.
_THRESHOLD_TAIL_DRAWS = 3000
# The share of the tolerance that sampling error may take.
_SAMPLING_SHARE = 0.85
# The reported objective's noise is judged against at least this share of its own size.
_OBJECTIVE_SHARE = 0.25


class Sampling(eqx.Module):
    """The standing of one outer step's sample. A whole data set has no error."""

    count: Count
    is_representative: Flag  # whether margins from it can be trusted
    error: Scalar  # at most 1 if the sample is large enough for the tolerance
    gap: Scalar  # what it adds to the gap
    improvement: Scalar
    margins: PerConstraint
    checked: Count  # the fresh draws on which the step's answer was checked,
    fresh: Moments  # and what they showed

    @classmethod
    def unknown(cls, like: PerConstraint) -> "Sampling":
        inf = jnp.full((), jnp.inf, like.dtype)
        none, fresh = jnp.int32(0), Moments.blank(with_objective(like))
        return cls(none, jnp.array(False), inf, inf, inf, jnp.zeros_like(like), none, fresh)

    @property
    def is_enough(self) -> Flag:
        return self.error <= 1

    def may_suffice(self, count: Count) -> Flag:
        """Whether a sample of `count` draws can be expected to be large enough."""
        growth = count.astype(self.error.dtype) / self.count.astype(self.error.dtype)
        return self.error**2 <= growth


def assess_sample(
    before: Sampling,
    subproblem: Subproblem,
    result: InnerResult,
    tolerances: Tolerances,
    confidence: Scalar,
    most_samples: int,
) -> Sampling:
    oracle, at, count = subproblem.oracle, result.last, subproblem.sample.count
    if oracle.reader.is_exact:
        whole, zero = count == most_samples, jnp.zeros_like(before.gap)
        error = jnp.where(whole, zero, jnp.inf)
        return dataclasses.replace(
            before, count=count, is_representative=whole, error=error, gap=zero
        )

    errors = at.deviation / jnp.sqrt(count.astype(confidence.dtype))
    if oracle.survey is not None:
        sample, limits = subproblem.sample, oracle.limits.value
        own = centred_at(oracle, sample, at.point, None), at.point, at.exact + limits
        errors = jnp.where(
            limits == jnp.inf, 0, with_ratio_errors(errors, sample, own, None)
        )
    margin = margins(errors, confidence, errors.size)

    # What this sample's answer gains over that of an independent, smaller sample
    # overstates the loss from fitting this one (Bayraksan and Morton).
    multipliers = result.certificate.multipliers
    gained = jnp.abs(with_objective(multipliers) @ (result.first - at.exact))
    gained = jnp.where(before.count == 0, jnp.inf, gained)
    improvement = jnp.where(count == before.count, before.improvement, gained)

    gap = improvement + jnp.abs(multipliers) @ margin[1:]
    allowed = tolerances.objective(at.exact[0])
    noise_floor = tolerances.rtol * _OBJECTIVE_SHARE * tolerances.sizes[0]
    exposed = (jnp.minimum(at.exact[1:], 0) + margin[1:]) / tolerances.constraints
    error = jnp.maximum(gap / allowed, margin[0] / jnp.maximum(allowed, noise_floor))
    error = jnp.maximum(error, jnp.max(exposed, initial=0)) / _SAMPLING_SHARE
    representative = _is_representative(oracle, count)
    error = jnp.where(representative, error, jnp.inf)
    return Sampling(
        count,
        representative,
        error,
        gap,
        improvement,
        margin[1:],
        jnp.int32(0),
        before.fresh,
    )


def on_fresh_draws(oracle: Oracle, point: Vector, count: Count, is_wanted: Flag) -> Moments:
    """The measures on `count` draws that played no part in finding `point`."""

    def measure() -> Moments:
        least_tail = jnp.min(
            jnp.concatenate([jnp.ones(1, oracle.dtype), *_thin_parts(oracle)])
        )
        few = jnp.minimum(_THRESHOLD_TAIL_DRAWS / least_tail, count.astype(oracle.dtype))
        best = with_best_thresholds(
            oracle, oracle.reader.choose(few.astype(count.dtype)), point
        )
        fresh = oracle.with_reader(oracle.reader.on_checking_draws())
        return moments(fresh, fresh.reader.choose(count), best)[0]

    return jax.lax.cond(
        anywhere(is_wanted), measure, lambda: Moments.blank(oracle.limits.value)
    )


def confirmed(
    sampling: Sampling,
    oracle: Oracle,
    point: Vector,
    tolerances: Tolerances,
    confidence: Scalar,
    is_candidate: Flag,
) -> Sampling:
    """A sample is enough only if as many fresh draws bound its answer's constraints."""
    if oracle.reader.is_exact:
        return sampling
    at = on_fresh_draws(oracle, point, sampling.count, is_candidate)
    # An infinite limit has a bound of −∞ and a tolerance of ∞.
    excess = jnp.maximum(constraint_bounds(oracle, at, confidence), 0)
    error = jnp.max(excess / tolerances.constraints, initial=0)
    error = jnp.where(is_candidate, jnp.maximum(sampling.error, error), sampling.error)
    checked = jnp.where(is_candidate, sampling.count, 0)
    return dataclasses.replace(sampling, error=error, checked=checked, fresh=at)


def margins(errors: Array, confidence: Scalar, measures: int) -> Array:
    """Normal margins that hold on both sides for all the measures and the gap at once."""
    return -ndtri((1 - confidence) / (2 * (measures + 1))) * errors


def constraint_bounds(oracle: Oracle, at: Moments, confidence: Scalar) -> PerConstraint:
    excess = jnp.where(oracle.limits.is_equality, jnp.abs(at.mean[1:]), at.mean[1:])
    return excess + margins(at.error[1:], confidence, at.mean.size)


def _thin_parts(oracle: Oracle) -> list[Array]:
    """The shares of a sample on which measures rest: a tail, a condition, or both."""
    if oracle.survey is None:
        return oracle.functions.tails
    return [
        oracle.survey.coverage[p.measures] * (1 if p.term.tail is None else p.term.tail)
        for p in oracle.functions.placed()
    ]


def _is_representative(oracle: Oracle, count: Count) -> Flag:
    tails = [jnp.min(tail, initial=1) for tail in _thin_parts(oracle)]
    enough = [count.astype(tail.dtype) * tail >= _LEAST_TAIL_DRAWS for tail in tails]
    return jnp.all(jnp.stack([count >= _LEAST_DRAWS, *enough]))
