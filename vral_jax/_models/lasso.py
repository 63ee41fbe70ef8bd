"""Least squares with ℓ₁ and fused penalties, under linear constraints."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._numbers import Scalar
from .._problem.problem import Mean, Problem
from .._problem.sets import Box
from .padding import padded

Coefficients = Float[np.ndarray, " features"]


class Linear(NamedTuple):
    """The two sides of matrix @ coef = limits, or ≤ limits. There may be no rows."""

    matrix: Float[np.ndarray, "constraints features"]
    limits: Float[np.ndarray, " constraints"]


class Lasso(NamedTuple):
    """Minimise ‖features @ coef − targets‖² / 2 + `penalty`, within the constraints."""

    features: Float[np.ndarray, "rows features"]
    targets: Float[np.ndarray, " rows"]
    alpha: float
    fused_alpha: float
    lower: Coefficients
    upper: Coefficients
    equalities: Linear
    inequalities: Linear

    def penalty(self, coef: Any) -> Any:
        """For NumPy and JAX arrays alike."""
        size = self.alpha * abs(coef).sum()
        if self.fused_alpha == 0 or len(coef) == 1:
            return size
        return size + self.fused_alpha * abs(coef[1:] - coef[:-1]).sum()

    def problem(self) -> Problem:
        count = len(self.targets)

        def objective(coef: Array, row: tuple[Array, Scalar], args: Any) -> Scalar:
            features, target = row
            return count * (features @ coef - target) ** 2 / 2 + self.penalty(coef)

        return Problem(
            objective,
            constraints=_named("A_ub", self.inequalities),
            equalities=_named("A_eq", self.equalities),
            data=padded((self.features, self.targets)),
            domain=Box(self.lower, self.upper),
        )


def _named(name: str, linear: Linear) -> dict[str, Mean]:
    if len(linear.limits) == 0:
        return {}
    return {name: Mean(lambda coef, row, args: linear.matrix @ coef, linear.limits)}
