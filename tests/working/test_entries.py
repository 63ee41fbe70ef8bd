"""Constraints far from their limits go without slopes, and never change an answer."""

import numpy as np
import pytest

import vral_jax as vral
from benchmarks import problems
from benchmarks.cuts import dominance_cuts

RETURNS = problems.factor_returns(1100, 12)
LEVELS, START = RETURNS.mean(axis=1), np.full(12, 1 / 12)


@pytest.mark.thorough
def test_dominance_agrees_with_cutting_planes():
    solution = vral.solve(problems.dominating(RETURNS, LEVELS, 0.3), START)
    best = -RETURNS.mean(axis=0) @ dominance_cuts(RETURNS, LEVELS, 0.3, 1e-7)
    assert solution.objective == pytest.approx(best, rel=1e-4)
