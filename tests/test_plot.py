import dataclasses
import sys

import jax
import numpy as np
import pytest

import vral_jax as vral
from tests.cases import HALVES, TIGHT, cash_and_risky


@pytest.fixture
def solution(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    return vral.solve(cash_and_risky(0.05), HALVES, TIGHT)


def test_history_is_drawn_step_by_step(solution):
    figure, steps = vral.plot_history(solution), int(solution.num_steps)
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    assert {"objective", "gap", "samples", "penalty", "smoothing"} <= set(lines)
    drawn = lines["objective"].get_ydata()
    assert drawn[steps - 1] == pytest.approx(-0.01, rel=1e-5)
    assert np.isnan(drawn[steps:]).all()
    figure.canvas.draw()


def test_a_batch_has_a_line_for_each_member_also_if_one_failed(solution):
    failed = vral.solve(cash_and_risky(-0.01), HALVES, TIGHT, throw=False)
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), solution, failed)
    assert len(vral.plot_history(batch).axes[0].lines) == 2


def test_what_is_missing_is_named(solution, monkeypatch):
    with pytest.raises(ValueError, match="no history"):
        vral.plot_history(dataclasses.replace(solution, history=None))
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        vral.plot_history(solution)
