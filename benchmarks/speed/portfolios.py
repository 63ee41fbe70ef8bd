"""Portfolios on the simplex, under a CVaR limit or under dominance."""

from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import numpy as np

import vral_jax as vral
from vral_jax._models.portfolio import best_mean, loss

from .. import problems
from ..cuts import cutting_planes, dominance_cuts
from .race import ACCURACY, Race, conic, solve

_LEVEL = 0.95
# Rows on each side of the tail's edge that the reference's relaxation keeps apart.
_EDGE = 750


def _off_simplex(weights: np.ndarray, cap: float = 1.0) -> float:
    return max(-weights.min(), weights.max() - cap, abs(weights.sum() - 1))


@dataclass
class BestMean(Race):
    rows: np.ndarray
    limit: float
    unit: float = 100.0  # the peers do best on returns of about unit size
    covariance: np.ndarray | None = None  # half of the variance joins the objective

    def methods(self):
        methods = {"VR-AL": [self._ours]}
        tolerances = (1e-4, 1e-4), (1e-5, 1e-5), (1e-6, 1e-5), (1e-6, 1e-6), (1e-7, 1e-7)
        methods["cvqp"] = [partial(self._cvqp, *pair) for pair in tolerances]
        if self.covariance is not None:
            return methods
        cuts = partial(cutting_planes, self.rows, _LEVEL, self.limit)
        methods["cutting planes"] = [partial(cuts, ACCURACY / k) for k in (1, 2, 4)]
        return methods | conic(self._program) | {"skfolio": [self._skfolio]}

    def _ours(self):
        problem = best_mean(vral.Dataset(self.rows), self.limit, _LEVEL)
        if (covariance := self.covariance) is not None:
            problem = vral.Problem(
                lambda w, row, args: w @ covariance @ w / 2 + loss(w, row, args),
                constraints=problem.constraints,
                data=problem.data,
                domain=problem.domain,
            )
        return solve(problem, np.full(self.rows.shape[1], 1 / self.rows.shape[1]))

    def _cvqp(self, absolute, relative):
        import cvqp

        assets = self.rows.shape[1]
        return cvqp.solve(
            self.covariance,
            -self.unit * self.rows.mean(axis=0),
            -self.unit * self.rows,
            np.vstack([np.ones(assets), np.eye(assets)]),
            np.r_[1, np.zeros(assets)],
            np.r_[1, np.full(assets, np.inf)],
            _LEVEL,
            self.unit * self.limit,
            settings=cvqp.Settings(abstol=absolute, reltol=relative),
        ).x

    def _skfolio(self):
        from skfolio import RiskMeasure
        from skfolio.optimization import MeanRisk, ObjectiveFunction

        model = MeanRisk(
            ObjectiveFunction.MAXIMIZE_RETURN,
            RiskMeasure.CVAR,
            max_cvar=self.limit,
            cvar_beta=_LEVEL,
        )
        return model.fit(self.rows).weights_

    def _program(self, beyond=slice(0), edge=slice(None)):
        """Rows `beyond` are taken to be in the tail, and those not on the `edge` outside.

        Whatever the choice, that relaxes the limit.
        """
        w, threshold = cp.Variable(self.rows.shape[1], nonneg=True), cp.Variable()
        deep = self.rows[beyond]
        excess = cp.sum(cp.pos(-self.unit * self.rows[edge] @ w - threshold))
        excess += -self.unit * deep.sum(axis=0) @ w - len(deep) * threshold
        risk = threshold + excess / ((1 - _LEVEL) * len(self.rows))
        objective = -self.unit * self.rows.mean(axis=0) @ w
        if self.covariance is not None:
            objective += cp.quad_form(w, cp.psd_wrap(self.covariance)) / 2
        limits = [cp.sum(w) == 1, risk <= self.unit * self.limit]
        return cp.Problem(cp.Minimize(objective), limits), w

    def score(self, x):
        losses = -(self.rows @ x)
        variance = 0 if self.covariance is None else x @ self.covariance @ x
        excess = problems.cvar(losses, _LEVEL) / self.limit - 1
        return losses.mean() + variance / 2, max(excess, _off_simplex(x))

    def optimum(self, near):
        order, tail = np.argsort(self.rows @ near), round((1 - _LEVEL) * len(self.rows))
        first = max(tail - _EDGE, 0)
        problem, _ = self._program(order[:first], order[first : tail + _EDGE])
        return problem.solve(cp.CLARABEL) / self.unit


def factor(rows: int) -> BestMean:
    returns = problems.factor_returns(rows, 200)
    return BestMean(returns, problems.cvar(-returns.mean(axis=1), _LEVEL))


def sp500() -> BestMean:
    return BestMean(problems.sp500_returns(), 0.025)


def wide(rows: int = 30_000, assets: int = 2000) -> BestMean:
    """cvqp's own benchmark: a fifth of the rows come from a bad regime."""
    rng = np.random.default_rng(0)
    is_bad, returns = rng.random((rows, 1)) < 0.2, rng.standard_normal((rows, assets))
    returns *= np.where(is_bad, 2.0, 1.0)
    returns += np.where(is_bad, -0.2, 0.2)
    mean = returns.mean(axis=0)
    return BestMean(returns, 0.3, 1.0, returns.T @ returns / rows - np.outer(mean, mean))


class Dominance(Race):
    cap = 0.2

    def __init__(self):
        self.rows, self.levels = problems.sp100_returns()

    def methods(self):
        inputs, start = (self.rows, self.levels, self.cap), problems.sp100().start
        return {
            "VR-AL": [lambda: solve(problems.dominating(*inputs), start)],
            "cutting planes": [partial(dominance_cuts, *inputs, ACCURACY / 2)],
        }

    def score(self, x):
        ours, limits = (
            problems.shortfalls(y, self.levels) for y in (self.rows @ x, self.levels)
        )
        excess = np.max((ours - limits) / np.where(limits > 0, limits, limits.max() / 100))
        return -self.rows.mean(axis=0) @ x, max(excess, _off_simplex(x, self.cap))

    def optimum(self, near):
        return problems.sp100().optimum
