"""Whether the point is too near the edge of a function's domain for Newton's model."""

import jax.numpy as jnp

from .._duality.lagrangian import with_objective
from .._numbers import Flag, epsilon, noise, only_if, second_derivative
from .._oracle.limits import PerMeasure
from .._oracle.probes import values_at
from .._problem.domain import Inset
from .._problem.projections import Vector
from .evidence import Evidence


def is_near_edge(evidence: Evidence, is_due: Flag) -> Flag:
    """There, curvature that fades within a hair's breadth hides the decrease that is left.

    Bands bend as sharply, but the certificate pays for those. So they are closed here.
    After a jam the model keeps away from the edge, and cannot see what that costs.
    """
    at, subproblem = evidence.at, evidence.subproblem
    oracle = subproblem.oracle

    def measures(point: Vector) -> PerMeasure:
        return values_at(oracle, subproblem.sample, point, oracle.functions.hairline)[0]

    def is_sharp() -> Flag:
        move = subproblem.scales.variable * noise(at.point.shape, at.point)
        bend = jnp.abs(second_derivative(measures, at.point, move))
        is_mild = bend * epsilon(bend) ** 0.5 <= at.magnitude
        return jnp.any(~is_mild & (with_objective(evidence.certificate.multipliers) != 0))

    domain = subproblem.domain
    is_inset = domain.share > 0 if isinstance(domain, Inset) else jnp.array(False)
    return only_if(is_due & ~is_inset, is_sharp, lambda: is_inset)
