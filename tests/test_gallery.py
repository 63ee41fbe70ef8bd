"""The models of docs/gallery.md reach CVXPY's optima."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

from tests.pages import ROOT, run

pytestmark = pytest.mark.thorough


def control(page):
    u = cp.Variable(20)
    effect = np.stack([0.04 * np.arange(19, -1, -1), np.full(20, 0.2)])
    ends = page.gusts @ effect.T + cp.outer(np.ones(300), effect @ u - np.array([1, 0]))
    return cp.norm1(u), [cp.cvar(cp.norm(ends, axis=1), 0.9) <= 0.3, cp.abs(u) <= 1]


def transport(page):
    costs = np.sum((page.customers[:, None] - page.depots[None]) ** 2, axis=2)
    plan = cp.Variable(costs.shape, nonneg=True)
    margins = [cp.sum(plan, axis=1) == 1, cp.sum(plan, axis=0) == 1000 / 12]
    return -cp.sum(cp.multiply(costs, plan)) / 1000, margins


def learning(page):
    w = cp.Variable(5)
    losses = cp.logistic(0.1 * cp.norm1(w) - cp.multiply(page.labels, page.features @ w))
    return cp.maximum(*(cp.mean(losses[page.groups == g]) for g in range(3))), []


def energy(page):
    c = cp.Variable(24)
    draw = page.demand + cp.outer(np.ones(200), c)
    bills = cp.maximum(0.05 * draw, 0.2 * draw, 0.5 * draw - 0.3)
    limits = [cp.ptp(cp.cumsum(c)) <= 3, cp.sum(c) == 0, cp.abs(c) <= 0.8]
    return cp.sum(bills) / 200, limits


def signal(page):
    taps = cp.Variable(16)
    error = page.response(taps, page.passed) - np.exp(-4j * page.passed)
    return cp.max(cp.abs(page.response(taps, page.stopped))), [cp.abs(error) <= 0.05]


def finance(page):
    w = cp.Variable(10, nonneg=True)
    limits = [cp.sum(w) == 1, cp.sum_largest(w, 3) <= 0.5]
    return -cp.mean(cp.log1p(page.returns @ w)), limits


def test_every_model_reaches_its_optimum():
    page = SimpleNamespace(**run(ROOT / "docs" / "gallery.md"))
    for twin in control, transport, learning, energy, signal, finance:
        objective, constraints = twin(page)
        # Our transport model is the dual of this one.
        sense = cp.Maximize if twin is transport else cp.Minimize
        optimum = cp.Problem(sense(objective), constraints).solve(cp.CLARABEL)
        ours = getattr(page, twin.__name__).objective
        assert ours == pytest.approx(optimum, rel=1.1e-4), twin.__name__
