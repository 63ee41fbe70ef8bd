"""Which entries of a long constraint to evaluate. The others enter by their tangents."""

import jax
import jax.numpy as jnp
import numpy as np

from .._numbers import finite_or
from .._oracle.functions import Functions
from .._oracle.integrands import Chosen, PerMean
from .._oracle.jacobians import Jacobian
from .._oracle.leverage import Probes
from .._oracle.limits import PerMeasure
from .._oracle.plan import Plan


def first_entries(plan: Plan) -> Chosen:
    return {
        number: jnp.asarray(np.arange(count, dtype=np.int32))
        for number, count in plan.entries.items()
    }


def nearest_entries(
    functions: Functions,
    before: Chosen,
    limits: PerMeasure,
    means: PerMean,
    jacobian: Jacobian,
    probes: Probes,
) -> Chosen:
    """Those most violated, and then those nearest their limits, in Newton's metric."""
    lengths = jnp.sqrt(
        jnp.sum(jax.vmap(lambda probe: jacobian @ probe)(probes) ** 2, axis=0)
    )
    chosen = {}
    for placed in functions.placed():
        if placed.number in before:
            excess = (means[placed.means] - limits[placed.measures]) / lengths[placed.means]
            order = jax.lax.top_k(finite_or(excess, -jnp.inf), before[placed.number].size)
            chosen[placed.number] = order[1]
    return chosen
