"""A Lasso with very many sparse columns, solved on those that matter."""

from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._models.lasso import Coefficients, Lasso
from .._models.sparse import Centred
from .._solution import Solution
from ._base import InfeasibleError

# Columns in the first working set. Each further size compiles, so sizes grow steeply.
_FIRST_SIZE, _GROWTH = 1024, 4
# Rounds after which a working set grows, though its columns in use would still fit.
_ROUNDS_AT_A_SIZE = 4
# A slope that passes alpha by less than this share of the largest slope is rounding.
_ROUNDING = 1e-10


def fit_by_working_sets(lasso: Lasso, fit: Callable[[Lasso], Solution]) -> Solution:
    """Hold the other columns at 0, until none of them would lower the objective."""
    assert isinstance(lasso.features, Centred)
    count, norms = len(lasso.lower), lasso.features.norms()
    is_forced = (lasso.lower > 0) | (lasso.upper < 0)
    coef, size, rounds = np.zeros(count), _FIRST_SIZE, 0
    slope = -lasso.features.pull_back(lasso.targets)
    rounding, gain = _ROUNDING * abs(slope).max(), _gain(lasso, slope)
    # A fused penalty ties each column to the next, so that none can be judged alone.
    while not lasso.fused_alpha:
        is_used, rounds = is_forced | (coef != 0), rounds + 1
        while 3 * is_used.sum() > 2 * size or rounds > _ROUNDS_AT_A_SIZE:
            size, rounds = _GROWTH * size, 1
        if size >= count:
            break
        merit = np.where(
            is_used, np.inf, gain / np.where(norms > 0, norms, norms.max() or 1)
        )
        chosen = np.sort(np.argsort(-merit, kind="stable")[:size])
        try:
            part = fit(lasso.take(chosen))
        except InfeasibleError:
            break
        coef = np.zeros(count)
        coef[chosen] = part.x
        gain = _gain(lasso, _slope(lasso, coef, part))
        if np.delete(gain, chosen).max() <= rounding:
            return eqx.tree_at(lambda solution: solution.x, part, coef)
    return fit(lasso)


def _slope(lasso: Lasso, coef: Coefficients, solution: Solution) -> Coefficients:
    """Of the Lagrangian, without the ℓ₁ penalty."""
    assert isinstance(lasso.features, Centred)
    slope = lasso.features.pull_back(lasso.features @ coef - lasso.targets)
    for name, linear in {"A_eq": lasso.equalities, "A_ub": lasso.inequalities}.items():
        slope += solution.multipliers.get(name, np.zeros(0)) @ linear.matrix
    return slope


def _gain(lasso: Lasso, slope: Coefficients) -> Float[np.ndarray, " features"]:
    """How fast the objective falls as a coefficient leaves 0, where its bounds let it."""
    return np.maximum(-slope * (lasso.upper > 0), slope * (lasso.lower < 0)) - lasso.alpha
