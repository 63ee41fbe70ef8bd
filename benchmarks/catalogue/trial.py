"""Two problems for each atom f, whose shared optimum lies on a kink if f has one.

As an objective: minimise weight · f(v) + ‖v − target‖² / 2.
As a constraint: minimise ‖v − target‖² / 2, with f(v) at most its value at that answer.
"""

import re
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.optimize
import scipy.special

import vral_jax as vral

from ..campaign import solve_twin
from .table import Entry

ROLES = ("objective", "constraint")
Point = dict[str, np.ndarray]

# Each variable's shape, its attributes in CVXPY, and our set.
_FREE, _POSITIVE = ({}, vral.Reals()), ({"nonneg": True}, vral.Box(0, np.inf))
_VARIABLES = {
    **dict.fromkeys("xy", ((6,), *_FREE)),
    **dict.fromkeys("pq", ((6,), *_POSITIVE)),
    "t": ((), *_POSITIVE),
    "X": ((4, 3), *_FREE),
    "S": ((4, 4), {"symmetric": True}, vral.Reals()),
    **dict.fromkeys("PQ", ((4, 4), {"PSD": True}, vral.PSD())),
}
_CONSTANTS = {
    "w": np.array([0.3, 1, 0, 0.6, 0.1, 0.3]),
    "A": np.eye(6) + 0.5,
    "B": np.random.default_rng(0).standard_normal((3, 10)),
}
_MODULES = {"jnp": jnp, "lax": jax.lax, "nn": jax.nn, "special": jax.scipy.special}
# The first of these that puts the optimum on a kink is taken, or else the first.
_WEIGHTS = (1.0, 2.0, 4.0, 8.0)


class Trial(NamedTuple):
    entry: Entry
    sign: int  # −1 for a concave atom
    weight: float
    target: Point

    @classmethod
    def of(cls, entry: Entry, seed: int = 0) -> "Trial":
        rng, target = np.random.default_rng(seed), {}
        for name in sorted(_VARIABLES.keys() & re.findall(r"\w+", entry.cvxpy)):
            value = rng.standard_normal(_VARIABLES[name][0])
            value = (value + value.T) / 2 if name in "SPQ" else value
            target[name] = value + 0.5 * (name in "pq") + (name == "t")
        sign = 1 if _twin(entry, target)[1].is_convex() else -1
        trials = [cls(entry, sign, weight, target) for weight in _WEIGHTS]
        return next((trial for trial in trials if trial.is_on_kink()), trials[0])

    def atom(self, point: Point) -> jax.Array:
        names = _MODULES | _CONSTANTS | jax.tree.map(jnp.asarray, point)
        return self.sign * jnp.sum(eval(self.entry.jax, names))

    def reference(self) -> tuple[Point, float]:
        """The independent answer, and the atom's value there."""
        if self.entry.scipy:
            return self._by_scipy()
        variables, atom = _twin(self.entry, self.target)
        squares = (cp.sum_squares(v - self.target[name]) for name, v in variables.items())
        twin = cp.Problem(cp.Minimize(self.sign * self.weight * atom + sum(squares) / 2))
        assert solve_twin(twin).status == "solved"
        point = {name: np.asarray(v.value) for name, v in variables.items()}
        return point, (twin.value - float(distance(point, self.target))) / self.weight

    def _by_scipy(self) -> tuple[Point, float]:
        ((name, target),) = self.target.items()

        def atom(z: np.ndarray) -> np.ndarray:
            return self.sign * eval(self.entry.scipy, vars(scipy.special) | {name: z})

        def least(a: float) -> float:
            return scipy.optimize.minimize_scalar(
                lambda z: self.weight * atom(z) + (z - a) ** 2 / 2,
                bounds=(0 if name == "p" else -20, 20),
                options={"xatol": 1e-10},
            ).x

        answer = np.vectorize(least)(target)
        return {name: answer}, float(atom(answer).sum())

    def is_on_kink(self) -> bool:
        """There the second difference is in proportion to the step, not to its square."""
        point, rng = self.reference()[0], np.random.default_rng(0)
        move = {name: rng.standard_normal(v.shape) for name, v in point.items()}

        def bend(step: float) -> float:
            ends = [{n: v + s * move[n] for n, v in point.items()} for s in (-step, step)]
            return float(sum(map(self.atom, ends)) - 2 * self.atom(point)) / step

        return bend(1e-3) > max(bend(1e-2) / 2, 1e-3)

    def solve(self, role: str, limit: float, target: Point, **options) -> vral.Solution:
        """From a start of 0, where all entries and eigenvalues are tied."""
        weight = self.weight if role == "objective" else None

        def objective(point: Point, _, target: Point) -> jax.Array:
            return distance(point, target) + (weight * self.atom(point) if weight else 0)

        limited = {"atom": vral.Mean(lambda point, *_: self.atom(point), limit)}
        problem = vral.Problem(
            objective,
            constraints=None if weight else limited,
            domain={name: _VARIABLES[name][2] for name in target},
        )
        start = jax.tree.map(jnp.zeros_like, target)
        return vral.solve(problem, start, args=target, throw=False, **options)

    def outcome(self, role: str) -> tuple[vral.Solution, float]:
        """Our solution on the defaults, and the optimum."""
        point, value = self.reference()
        # On a kink at 0, the reference's own error would make the limit infeasible.
        limit = value if abs(value) > 1e-7 else 0.0
        optimum = distance(point, self.target) + (role == "objective") * self.weight * value
        return self.solve(role, limit, self.target), float(optimum)


def distance(point: Point, target: Point) -> jax.Array:
    return sum(jnp.sum((point[name] - target[name]) ** 2) for name in target) / 2


def _twin(entry: Entry, target: Point) -> tuple[dict[str, cp.Variable], cp.Expression]:
    variables = {n: cp.Variable(_VARIABLES[n][0], **_VARIABLES[n][1]) for n in target}
    return variables, cp.sum(eval(entry.cvxpy, vars(cp) | _CONSTANTS | variables))
