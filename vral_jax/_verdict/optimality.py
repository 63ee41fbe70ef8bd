"""`solved`, by a proof or else an estimate, and `unbounded`."""

from typing import NamedTuple

import jax.numpy as jnp

from .._numbers import Flag, Scalar
from .edges import is_near_edge
from .evidence import Evidence, Streak, extended

# Steps in a row for which an estimate from Newton's model must hold.
_STEADY = 2


class Optimality(NamedTuple):
    is_met: Flag
    is_proven: Flag
    gap: Scalar
    error: Scalar  # at most 1 if the point is within tolerance
    steady: Streak


def assess_optimality(evidence: Evidence, steady: Streak) -> Optimality:
    certificate, remaining = evidence.certificate, evidence.result.remaining
    traits = evidence.subproblem.oracle.functions.traits
    if traits.has_unknown or traits.has_edge:
        # Newton's model cannot see past a kink that is not smoothed, such as that of a
        # geometric mean at 0. A plane can.
        drop = certificate.bound.near_drop
        is_blind = traits.has_unknown or is_near_edge(evidence, remaining < drop)
        remaining = jnp.where(is_blind, jnp.maximum(remaining, drop), remaining)
    bound, estimate = certificate.proven_gap, certificate.estimated_gap(remaining)
    gaps = jnp.stack([bound, certificate.estimated_gap(), estimate])
    errors = certificate.error(gaps, evidence.tolerances)
    by_bound, by_plane, by_model = evidence.sampling.is_enough & (errors <= 1)
    steady = extended(steady, by_model)
    is_bound = by_bound | (bound <= estimate) & jnp.isfinite(bound)
    return Optimality(
        is_met=(by_bound | by_plane | (steady >= _STEADY)) & ~evidence.is_early,
        is_proven=is_bound & (not traits.has_unknown),
        gap=jnp.where(is_bound, bound, estimate),
        error=jnp.where(is_bound, errors[0], errors[2]),
        steady=steady,
    )


def is_unbounded(evidence: Evidence, bottom: Scalar) -> Flag:
    """Whether a feasible point is below the `bottom`, with no bound in sight."""
    is_sunk = evidence.sampling.is_representative & (evidence.at.exact[0] < bottom)
    return is_sunk & jnp.isinf(evidence.certificate.bound.drop) & is_feasible(evidence)


def is_feasible(evidence: Evidence) -> Flag:
    slack = evidence.tolerances.constraints + evidence.at.rounding[1:]
    return jnp.all(evidence.certificate.violation <= slack + evidence.sampling.margins)
