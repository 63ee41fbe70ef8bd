"""What `solved` allows, given the size of each measure's terms at the answer.

The first sizes, from the start, only ever tighten it.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._duality.certificate import UNDERSHOOT_MARGIN
from .._duality.tolerances import Tolerances
from .._numbers import FLOAT, Scalar
from .._oracle.limits import PerConstraint, PerMeasure
from .._oracle.oracle import Oracle
from .bounds import ROUNDING

# Below this share of its terms, a limit counts as 0, and so does the objective over `rtol`.
_NEGLIGIBLE = float(np.finfo(FLOAT).eps) ** (1 / 3)
# A limit of 0 is judged against this share of its terms.
_ZERO_LIMIT_SHARE = 1e-2
# However large its terms, an objective above rtol² is 0 only below this share of them.
_BLURRED = 1e-13
# The absolute tolerance, for terms that vanish at the answer.
_ATOL = 1e-12
# Variables that run off together can inflate the terms by no more than this.
_INFLATION = 1e3


def absolute_tolerances(first: PerMeasure) -> PerMeasure:
    return _ATOL * jnp.minimum(first, 1)


def tolerances(
    oracle: Oracle, rtol: Scalar, sizes: PerMeasure, first: PerMeasure
) -> Tolerances:
    sizes = jnp.minimum(sizes, _INFLATION * jnp.maximum(first, 1))
    atol, limits = absolute_tolerances(first), jnp.abs(oracle.limits.value)
    scales = jnp.where(
        limits > _NEGLIGIBLE * sizes, limits, _ZERO_LIMIT_SHARE * sizes + atol / rtol
    )
    floor = jnp.minimum(rtol * _NEGLIGIBLE * sizes[0], rtol**2 + _BLURRED * sizes[0])
    floor = jnp.minimum(
        floor + 4 * ROUNDING * sizes[0], rtol * jnp.maximum(first[0], 1) / 100
    )
    floor += atol[0]
    if oracle.is_rounded:
        floor += oracle.rounding(sizes[0])
    return Tolerances(rtol, floor, sizes, rtol * scales[1:])


def upper_bound(
    values: PerMeasure, multipliers: PerConstraint, is_equality: ArrayLike
) -> Scalar:
    """On the optimum. A violation takes the objective below it by about its multiplier's
    multiple."""
    violations = jnp.where(is_equality, jnp.abs(values[1:]), jnp.maximum(values[1:], 0))
    return values[0] + UNDERSHOOT_MARGIN * jnp.abs(multipliers) @ violations


def error_of(
    oracle: Oracle,
    allowed: Tolerances,
    values: PerMeasure,
    bounds: tuple[Scalar, Scalar],
    multipliers: PerConstraint,
) -> Scalar:
    """At most 1 if a point with these exact `values` keeps the promise, given lower and
    upper `bounds` on the optimum."""
    violations, is_equality = (
        oracle.limits.violations(values[1:]),
        oracle.limits.is_equality,
    )
    upper = jnp.fmin(bounds[1], upper_bound(values, multipliers, is_equality))
    gap = jnp.maximum(values[0] - bounds[0], upper - values[0])
    error = allowed.error(values[0], gap, violations)
    is_number = jnp.abs(values[0]) <= float(jnp.finfo(oracle.result_dtype).max)
    return jnp.where(is_number & ~jnp.isnan(error), error, jnp.inf)
