"""Regressions with no intercept, beside the solvers that are made for each."""

import importlib
from functools import partial

import numpy as np
from sklearn import linear_model

import vral_jax as vral

from .race import Race, solve


class Lasso(Race):
    """Half the mean square plus an ℓ₁ penalty, with 80 true coefficients among 8,000."""

    alpha = 0.1

    def __init__(self):
        rng = np.random.default_rng(0)
        self.rows = rng.standard_normal((2000, 8000))
        self.targets = self.rows[:, :80] @ rng.standard_normal(80) + rng.normal(size=2000)
        # Coordinate descent reads columns, so the peers are handed them in that order.
        self.columns = np.asfortranarray(self.rows)

    def methods(self):
        peers = {
            name: [partial(self._peer, name, 10.0**-digits) for digits in range(1, 7)]
            for name in ("skglm", "celer")
        }
        return {"VR-AL": [self._ours], **peers}

    def _ours(self):
        def loss(x, row, args):
            return (row[0] @ x - row[1]) ** 2 / 2 + self.alpha * abs(x).sum()

        problem = vral.Problem(loss, data=vral.Dataset((self.rows, self.targets)))
        return solve(problem, np.zeros(self.rows.shape[1]))

    def _peer(self, package: str, tolerance: float):
        lasso = importlib.import_module(package).Lasso
        model = lasso(self.alpha, tol=tolerance, fit_intercept=False)
        return model.fit(self.columns, self.targets).coef_

    def score(self, x):
        errors = self.rows @ x - self.targets
        return np.mean(errors**2) / 2 + self.alpha * abs(x).sum(), 0.0

    def optimum(self, near):
        model = linear_model.Lasso(self.alpha, tol=1e-12, fit_intercept=False)
        return self.score(model.fit(self.columns, self.targets).coef_)[0]


class Quantile(Race):
    """The pinball loss and a ridge, on 200,000 rows of 50 columns with heavy tails."""

    level, ridge = 0.8, 5e-4

    def __init__(self):
        rng = np.random.default_rng(0)
        self.rows = rng.standard_normal((200_000, 50))
        self.targets = self.rows @ rng.standard_normal(50) + rng.standard_t(3, 200_000)

    def methods(self):
        peer = [partial(self._rehline, 10.0**-digits) for digits in range(1, 7)]
        return {"VR-AL": [self._ours], "ReHLine": peer}

    def _pinball(self, errors):
        return (abs(errors) + (2 * self.level - 1) * errors) / 2

    def _ours(self):
        def loss(x, row, args):
            return self._pinball(row[1] - row[0] @ x) + self.ridge * x @ x

        problem = vral.Problem(loss, data=vral.Dataset((self.rows, self.targets)))
        return solve(problem, np.zeros(self.rows.shape[1]))

    def _rehline(self, tolerance: float):
        from rehline import plqERM_Ridge

        weight = 1 / (2 * self.ridge * len(self.rows))
        loss = {"name": "QR", "qt": self.level}
        model = plqERM_Ridge(loss, C=weight, tol=tolerance, max_iter=100_000)
        model.fit(self.rows, self.targets)
        return model.coef_

    def score(self, x):
        return self._pinball(self.targets - self.rows @ x).mean() + self.ridge * x @ x, 0.0

    def optimum(self, near):
        return self.score(self._rehline(1e-8))[0]
