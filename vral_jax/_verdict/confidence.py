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
from .._numbers import FLOAT, Flag, Number, Scalar, anywhere
from .._oracle.composites import centred_at
from .._oracle.evaluation import Evaluation
from .._oracle.exact import Moments, moments, with_best_thresholds
from .._oracle.limits import PerConstraint, PerMeasure
from .._oracle.oracle import Oracle
from .._oracle.ratios import with_ratio_errors
from .._problem.projections import Vector
from .._rows.sample import Count

# Normal margins need this many draws, and this many in each condition and CVaR's tail.
_LEAST_DRAWS = 10_000
_LEAST_TAIL_DRAWS = 200
# `solved` rests on at least this many fresh draws, unless `max_samples` is lower.
_LEAST_FRESH_DRAWS = 2**20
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
    exposed = (jnp.minimum(at.exact[1:], 0) + margin[1:]) / tolerances.constraints
    error = jnp.maximum(gap / allowed, margin[0] / _allowed_noise(tolerances, at))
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


def _allowed_noise(tolerances: Tolerances, at: Evaluation) -> Scalar:
    """In the objective that is reported."""
    least = tolerances.rtol * _OBJECTIVE_SHARE * tolerances.sizes[0]
    return jnp.maximum(tolerances.objective(at.exact[0]), least)


def on_fresh_draws(oracle: Oracle, point: Vector, count: Count, is_wanted: Flag) -> Moments:
    """The measures on `count` draws that played no part in finding `point`."""

    def measure() -> Moments:
        least_tail = jnp.min(shares_of_evidence(oracle))
        few = jnp.minimum(_THRESHOLD_TAIL_DRAWS / least_tail, count.astype(FLOAT))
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
    solved: Evaluation,
    tolerances: Tolerances,
    confidence: Scalar,
    most_samples: int,
    is_candidate: Flag,
) -> Sampling:
    """A sample is enough only if fresh draws, enough to meet rare events, confirm it."""
    if oracle.reader.is_exact:
        return sampling
    # The many solves of `Proximal`, which have a pull, claim no `solved`.
    least = min(_LEAST_FRESH_DRAWS, most_samples) if oracle.functions.pull is None else 0
    count = jnp.maximum(sampling.count, least)
    at = on_fresh_draws(oracle, oracle.rounded(solved.point), count, is_candidate)
    # An infinite limit has a bound of −∞ and a tolerance of ∞.
    excess = jnp.maximum(constraint_bounds(oracle, at, confidence), 0)
    error = jnp.max(excess / tolerances.constraints, initial=0)
    # The two samples' objectives each have noise of their own.
    surprise = jnp.abs(at.mean[0] - solved.exact[0]) / 2
    noise = jnp.maximum(margins(at.error[0], confidence, at.mean.size), surprise)
    error = jnp.maximum(error, noise / _allowed_noise(tolerances, solved))
    error = jnp.where(is_candidate, jnp.maximum(sampling.error, error), sampling.error)
    checked = jnp.where(is_candidate, count, 0)
    return dataclasses.replace(sampling, error=error, checked=checked, fresh=at)


def unseen_chance(draws: Number, confidence: Scalar) -> Scalar:
    """An event that is likelier than this occurs among the `draws`, at that confidence."""
    return -jnp.expm1(jnp.log1p(-confidence) / draws)


def margins(errors: Array, confidence: Scalar, measures: int, skew: Number = 0.0) -> Array:
    """Margins that hold on both sides for all the measures and the gap at once.

    They are normal ones, with the first Cornish-Fisher term for the estimates' `skew`.
    """
    z = -ndtri((1 - confidence) / (2 * (measures + 1)))
    return (z + skew * (2 * z**2 + 1) / 6) * errors


def constraint_bounds(
    oracle: Oracle, at: Moments, confidence: Scalar, skew: Number = 0.0
) -> PerConstraint:
    is_equality = oracle.limits.is_equality
    excess = jnp.where(is_equality, jnp.abs(at.mean[1:]), at.mean[1:])
    skew = jnp.where(is_equality, jnp.abs(skew), jnp.maximum(skew, 0))
    return excess + margins(at.error[1:], confidence, at.mean.size, skew)


def shares_of_evidence(oracle: Oracle) -> PerMeasure:
    """The share of a sample on which each measure rests: a tail, a condition, or both."""
    terms = oracle.functions.terms
    tails = [jnp.ones(term.size) if term.tail is None else term.tail for term in terms]
    return jnp.concatenate(tails) * (1 if oracle.survey is None else oracle.survey.coverage)


def _is_representative(oracle: Oracle, count: Count) -> Flag:
    least_share = jnp.min(shares_of_evidence(oracle))
    return (count >= _LEAST_DRAWS) & (
        count.astype(FLOAT) * least_share >= _LEAST_TAIL_DRAWS
    )
