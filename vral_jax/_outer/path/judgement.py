"""What an outer step adds to the findings, once the audit has had its say."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._newton.step import Merit, Progress
from ..._numbers import Flag, Scalar, only_if
from ..._oracle.oracle import Oracle
from ..._verdict.audit import audit
from ..._verdict.status import Findings
from ..options import Options
from .examination import Examination, claim_of
from .state import Answer, Faults, PathState

# A constraint with less than this share of a Farkas certificate is not named as part of it.
_NAMED = 1e-3


class Judgement(NamedTuple):
    findings: Findings
    answer: Answer  # of this step; its error is infinite if it does not count
    faults: Faults


class _Audited(NamedTuple):
    is_sound: Flag | bool
    is_hopeless: Flag | bool  # whether a rule of the user's is at fault
    contradicted: Bool[Array, " measures"]
    lower_bound: Scalar  # which allows for every value seen


def is_smoothed_as_asked(oracle: Oracle, options: Options, state: PathState) -> Flag:
    if options.floor is None:
        return jnp.array(True)
    return jnp.all(state.stage.widths[: sum(oracle.functions.entries)] <= options.floor)


def judge(
    oracle: Oracle,
    options: Options,
    state: PathState,
    merit: Merit,
    found: Progress,
    seen: Examination,
    is_stuck: Flag,
) -> Judgement:
    """A claim is audited when it is first made, as is the last step of a failure."""
    answer, before, faults = seen.answer, state.findings, state.faults
    is_defined = jnp.isfinite(seen.heights + seen.minorant.jacobian.by_row(jnp.sum))
    is_finite = jnp.all(is_defined) & ~jnp.isnan(found.decrement)
    counts = is_finite & is_smoothed_as_asked(oracle, options, state) & ~state.done
    if oracle.functions.pull is not None:
        # No check of convexity follows, and the weight of that term may be too small.
        counts &= ~found.is_indefinite
    is_optimal = counts & (answer.error <= 1) & (state.stage.objective_weight > 0)
    has_farkas = (
        counts
        & seen.reading.is_whole
        & (seen.farkas > 0)
        & ~is_optimal
        & ~before.is_optimal
    )
    is_last = is_stuck | (state.work.steps + 1 == options.most_steps)
    is_due = is_optimal | has_farkas | is_last & counts
    is_due &= ~before.is_optimal & ~before.has_farkas

    def held() -> _Audited:
        claim = claim_of(oracle, options, state, merit, found.iterate, seen, has_farkas)
        result = audit(claim)
        bound = jnp.where(has_farkas, answer.lower_bound, answer.values[0] - result.gap)
        return _Audited(result.is_sound, result.is_hopeless, result.contradicted, bound)

    skipped = _Audited(True, False, faults.contradicted, answer.lower_bound)
    is_partial = seen.reading.is_whole is False
    audited = skipped if is_partial else only_if(is_due, held, lambda: skipped)
    # Only with a sampler is the restricted problem the one that is solved.
    is_own = seen.reading.is_whole | (not oracle.reader.is_exact)
    stands = counts & audited.is_sound & is_own

    starts_undefined = (state.work.steps == 0) & ~jnp.all(jnp.isfinite(seen.exact))
    findings = Findings(
        is_optimal=before.is_optimal | is_optimal & stands,
        has_farkas=before.has_farkas | has_farkas & stands,
        has_ray=before.has_ray | seen.has_ray,
        has_feasible_point=before.has_ray & seen.is_feasible & seen.reading.is_whole,
        is_undefined=~is_finite & (is_stuck | starts_undefined),
        is_stuck=is_stuck | audited.is_hopeless,
    )
    answer = answer._replace(
        error=jnp.where(stands, answer.error, jnp.inf),
        lower_bound=jnp.where(is_own, audited.lower_bound, -jnp.inf),
        proven=jnp.where(stands & (is_due | before.is_optimal), answer.proven, -jnp.inf),
    )
    given, sizes = oracle.limits.size, seen.sizes + jnp.abs(seen.exact)
    shares = jnp.abs(found.iterate.multipliers * sizes[1:])[: given - 1]
    members = shares > _NAMED * jnp.max(shares, initial=0)
    faults = Faults(
        conflict=jnp.where(has_farkas & stands, members, faults.conflict),
        contradicted=faults.contradicted | audited.contradicted,
        undefined=~is_defined[:given],
        is_lost_in_rounding=faults.is_lost_in_rounding | seen.is_lost_in_rounding,
    )
    return Judgement(findings, answer, faults)
