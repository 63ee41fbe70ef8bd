"""What one outer step has shown."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from .._duality.certificate import Certificate
from .._duality.tolerances import Tolerances
from .._inner.subproblem import InnerResult, Subproblem
from .._numbers import Flag, Scalar
from .._oracle.evaluation import Evaluation
from .confidence import Sampling

Streak = Int[Array, ""]

# Errors below this many rounding errors mean nothing.
ROUNDING_FLOOR = 10.0


class Evidence(NamedTuple):
    subproblem: Subproblem
    result: InnerResult
    tolerances: Tolerances  # for the sample's own problem
    sampling: Sampling

    @property
    def at(self) -> Evaluation:
        return self.result.last

    @property
    def certificate(self) -> Certificate:
        return self.result.certificate

    @property
    def allowed(self) -> Scalar:
        """The error that the objective may have."""
        return self.tolerances.objective(self.certificate.objective)

    @property
    def is_early(self) -> Flag:
        """Whether a band has yet to come down to the smoothing that the user asked for."""
        return jnp.any(self.subproblem.too_wide)


def extended(streak: Streak, holds: Flag) -> Streak:
    return jnp.where(holds, streak + 1, 0)
