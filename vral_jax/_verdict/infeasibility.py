"""`infeasible`: the constraints alone, weighted by their multipliers, stay above 0."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._numbers import Flag, Scalar, epsilon
from .evidence import ROUNDING_FLOOR, Evidence, Streak, extended

# Steps in a row for which evidence short of a proof must hold.
_STEADY = 3
# An infeasible solve goes on until its least violation is known to this share. A
# constraint with less than this share of the proof is not named as part of it.
_ACCURACY = 1e-3


class Conflict(NamedTuple):
    is_found: Flag
    is_pinned: Flag  # whether the least violation is known
    members: Bool[Array, " constraints"]
    allowance: Scalar  # the smoothing error that the proof can bear
    steady: Streak


def find_conflict(evidence: Evidence, steady: Streak) -> Conflict:
    bound, multipliers = evidence.certificate.conflict, evidence.certificate.multipliers
    sampling, scales = evidence.sampling, evidence.subproblem.scales.measure[1:]
    weights, eps = jnp.abs(multipliers), epsilon(multipliers)
    height = bound.height - weights @ (sampling.margins + ROUNDING_FLOOR * eps * scales)
    if (oracle := evidence.subproblem.oracle).is_rounded:
        # The caller's numbers are rounded too, and that alone is no conflict.
        sizes = evidence.at.magnitude[1:] + evidence.tolerances.sizes[1:]
        height -= weights @ oracle.rounding(sizes)
    # In an unbounded domain, look as far as the precision of the slope allows.
    drop = jnp.minimum(bound.drop, bound.near_drop / eps**0.4)
    holds = sampling.is_representative & (height > drop)
    steady = extended(steady, holds)
    cost, shares = multipliers @ evidence.at.exact[1:], weights * scales
    return Conflict(
        is_found=holds & ((height > bound.drop) | (steady >= _STEADY)),
        is_pinned=cost - (bound.height - drop) <= _ACCURACY * cost,
        members=shares > _ACCURACY * jnp.max(shares, initial=0),
        allowance=jnp.where(holds, _ACCURACY * cost, 0),
        steady=steady,
    )
