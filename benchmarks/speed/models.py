"""Models from several fields, each stated in JAX and again in CVXPY."""

import abc
from functools import partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_digits

import vral_jax as vral

from ..problems import cvar
from .race import Race, conic, solve


class _Model(Race):
    """The peer is CVXPY with Clarabel. x is flat, in the order of our start's leaves."""

    @abc.abstractmethod
    def stated(self) -> tuple[vral.Problem, object]:
        """Our problem and its start."""

    @abc.abstractmethod
    def program(self) -> tuple[cp.Problem, cp.Variable]: ...

    def methods(self):
        clarabel = conic(self.program)["Clarabel"]
        return {"VR-AL": [lambda: solve(*self.stated())], "Clarabel": clarabel}

    def optimum(self, near):
        return self.program()[0].solve(cp.CLARABEL)


def _tail_means(losses: cp.Expression, level: float) -> cp.Expression:
    """The CVaR of each column."""
    rows, columns = losses.shape
    thresholds = cp.Variable((1, columns))
    excess = cp.sum(cp.pos(losses - thresholds), axis=0, keepdims=True)
    return thresholds + excess / (rows * (1 - level))


def _as_row(vector: cp.Expression) -> cp.Expression:
    return cp.reshape(vector, (1, vector.size), order="C")


class Isotonic(_Model):
    """The nearest rising sequence to 1,500 noisy points on a parabola."""

    def __init__(self):
        self.rows = np.random.default_rng(18).standard_normal((1, 1500))
        self.points = self.rows[0] + np.linspace(0, 3, 1500) ** 2

    def _error(self, x):
        return ((x - self.points) ** 2).mean()

    def stated(self):
        falls = {"falls": lambda x, row, args: x[:-1] - x[1:]}
        problem = vral.Problem(lambda x, row, args: self._error(x), constraints=falls)
        return problem, np.zeros_like(self.points)

    def program(self):
        x = cp.Variable(self.points.size)
        error = cp.sum_squares(x - self.points) / x.size
        return cp.Problem(cp.Minimize(error), [x[:-1] <= x[1:]]), x

    def score(self, x):
        return self._error(x), np.max(x[:-1] - x[1:]) / np.abs(x).max()


class TransportPlan(_Model):
    """A linear program: the cheapest plan from 20 sources to 30 sinks."""

    def __init__(self):
        rng = np.random.default_rng(16)
        self.rows = rng.random((20, 30))
        self.masses = np.concatenate([rng.dirichlet(np.ones(k)) for k in self.rows.shape])

    def stated(self):
        def margins(plan, row, args):
            return jnp.concatenate([plan.sum(axis=1), plan.sum(axis=0)])

        problem = vral.Problem(
            lambda plan, row, args: jnp.vdot(self.rows, plan),
            equalities={"margins": vral.Mean(margins, self.masses)},
            domain=vral.Box(0, np.inf),
        )
        return problem, np.zeros_like(self.rows)

    def program(self):
        x = cp.Variable(self.rows.size, nonneg=True)
        plan = cp.reshape(x, self.rows.shape, order="C")
        margins = cp.hstack([cp.sum(plan, axis=1), cp.sum(plan, axis=0)])
        return cp.Problem(cp.Minimize(self.rows.ravel() @ x), [margins == self.masses]), x

    def score(self, x):
        plan = x.reshape(self.rows.shape)
        margins = np.r_[plan.sum(axis=1), plan.sum(axis=0)]
        return self.rows.ravel() @ x, np.abs(margins / self.masses - 1).max()


class TransportPrices(_Model):
    """The dual of moving 3,000 points to 40 sites in equal shares."""

    def __init__(self):
        rng = np.random.default_rng(15)
        self.rows, self.sites = rng.random((3000, 2)), rng.random((40, 2))

    def _costs(self, points):
        return ((points[..., None, :] - self.sites) ** 2).sum(axis=-1)

    def _loss(self, prices, points, args=None):
        return (prices - self._costs(points)).max(axis=-1) - prices.mean()

    def stated(self):
        problem = vral.Problem(self._loss, data=vral.Dataset(self.rows))
        return problem, np.zeros(len(self.sites))

    def program(self):
        prices = cp.Variable(len(self.sites))
        gains = cp.max(_as_row(prices) - self._costs(self.rows), axis=1)
        return cp.Problem(cp.Minimize(cp.mean(gains) - cp.mean(prices))), prices

    def score(self, x):
        return self._loss(x, self.rows).mean(), 0.0


class Multiclass(_Model):
    """Crammer and Singer's support vector machine, on scikit-learn's digits."""

    ridge = 0.005

    def __init__(self):
        pixels, digits = load_digits(return_X_y=True)
        self.rows, self.is_class = pixels / 16, np.eye(10)[digits]

    def _loss(self, weights, row, args=None):
        scores = row[0] @ weights
        hinge = (scores + 1 - row[1]).max(axis=-1) - (scores * row[1]).sum(axis=-1)
        return hinge + self.ridge * (weights**2).sum()

    def stated(self):
        problem = vral.Problem(self._loss, data=vral.Dataset((self.rows, self.is_class)))
        return problem, np.zeros((64, 10))

    def program(self):
        x = cp.Variable(640)
        scores = self.rows @ cp.reshape(x, (64, 10), order="C")
        own = cp.sum(cp.multiply(scores, self.is_class), axis=1)
        hinge = cp.max(scores + 1 - self.is_class, axis=1) - own
        return cp.Problem(cp.Minimize(cp.mean(hinge) + self.ridge * cp.sum_squares(x))), x

    def score(self, x):
        return self._loss(x.reshape(64, 10), (self.rows, self.is_class)).mean(), 0.0


class Control(_Model):
    """Steer a cart through gusts to a wall, with a CVaR limit at each of 30 times."""

    level, fuel, most = 0.9, 0.1, 2.0
    drift, push = np.array([[1, 0.1], [0, 0.95]]), np.array([0.005, 0.1])

    def __init__(self):
        self.rows = 0.15 * np.random.default_rng(10).standard_normal((400, 30))
        self.response = np.asarray(jax.vmap(partial(self._path, 0))(np.eye(30)))

    def _path(self, thrust, gusts, args=None):
        def advance(state, force):
            state = self.drift @ state + self.push * force
            return state, state[0]

        return jax.lax.scan(advance, jnp.zeros(2), thrust + gusts)[1]

    def stated(self):
        def cost(thrust, gusts, args):
            misses = self._path(thrust, gusts) - 1
            return misses @ misses + self.fuel * abs(thrust).sum()

        problem = vral.Problem(
            cost,
            constraints={"wall": vral.CVaR(self._path, self.level, 1.0)},
            data=vral.Dataset(self.rows),
            domain=vral.Box(-self.most, self.most),
        )
        return problem, np.zeros(30)

    def program(self):
        thrust = cp.Variable(30, bounds=[-self.most, self.most])
        paths = _as_row(thrust @ self.response) + self.rows @ self.response
        cost = cp.sum_squares(paths - 1) / len(self.rows) + self.fuel * cp.norm1(thrust)
        return cp.Problem(cp.Minimize(cost), [_tail_means(paths, self.level) <= 1]), thrust

    def score(self, x):
        paths = (x + self.rows) @ self.response
        cost = np.sum((paths - 1) ** 2, axis=1).mean() + self.fuel * abs(x).sum()
        return cost, max(cvar(column, self.level) for column in paths.T) - 1


class PowerFlow(_Model):
    """20 generators' outputs and shares of the wind, with a CVaR limit on 120 lines."""

    level, capacity, demand = 0.95, 2.2, 12.0

    def __init__(self):
        rng = np.random.default_rng(25)
        self.by_generator = rng.standard_normal((120, 20)) / 5
        self.rows, self.prices = rng.standard_normal((300, 4)), rng.uniform(1, 3, 20)
        self.by_farm = rng.standard_normal((120, 4)) / 8

    def _flows(self, x, wind, args=None):
        outputs = x[0] - x[1] * wind.sum(axis=-1, keepdims=True)
        return outputs @ self.by_generator.T + wind @ self.by_farm.T

    def stated(self):
        problem = vral.Problem(
            lambda x, wind, args: self.prices @ x[0],
            constraints={"lines": vral.CVaR(self._flows, self.level, self.capacity)},
            data=vral.Dataset(self.rows),
            domain=(vral.Simplex(self.demand), vral.Simplex()),
        )
        return problem, (np.full(20, self.demand / 20), np.full(20, 1 / 20))

    def program(self):
        x = cp.Variable(40, nonneg=True)
        planned, shared = (_as_row(self.by_generator @ part) for part in (x[:20], x[20:]))
        flows = planned - self.rows.sum(axis=1, keepdims=True) @ shared
        risks = _tail_means(flows + self.rows @ self.by_farm.T, self.level)
        limits = [
            cp.sum(x[:20]) == self.demand,
            cp.sum(x[20:]) == 1,
            risks <= self.capacity,
        ]
        return cp.Problem(cp.Minimize(self.prices @ x[:20]), limits), x

    def score(self, x):
        flows = self._flows(x.reshape(2, -1), self.rows)
        worst = max(cvar(column, self.level) for column in flows.T)
        return self.prices @ x[:20], worst / self.capacity - 1
