"""Each transformation against each measure, set and kind of data, on many chunks of rows.

One problem holds all the measures and sets. It falls into parts that have closed forms.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.stats import norm

import vral_jax as vral

pytestmark = pytest.mark.thorough

CENTRE = np.array([0.9, 0.6, -0.2])
NOISE = np.random.default_rng(0).standard_normal(3001) / 4
WEIGHTS = np.random.default_rng(1).uniform(0, 2, 3001)
ROOT = 1.1


class HalfSpace(vral.AbstractSet):
    def project(self, x):
        return x - jnp.maximum(jnp.mean(x), 0)


SETS = {
    "reals": (vral.Reals(), lambda v: v),
    "box": (vral.Box(0, 1), lambda v: jnp.clip(v, 0, 1)),
    "simplex": (vral.Simplex(), optax.projections.projection_simplex),
    "l1": (vral.L1Ball(1), optax.projections.projection_l1_ball),
    "l2": (vral.L2Ball(1), optax.projections.projection_l2_ball),
    "own": (HalfSpace(), HalfSpace().project),
}


def empirical(weights):
    """The mean, the CVaR at 0.9 and the entropic risk of the noise."""
    order, shares = np.argsort(-NOISE), weights / weights.sum()
    tail = (
        np.diff(np.minimum(np.cumsum(shares[order]), 0.1), prepend=0) @ NOISE[order] / 0.1
    )
    return shares @ NOISE, tail, lambda k: jnp.log(shares @ jnp.exp(k * NOISE))


DATA = {
    "none": (None, (0.0, 0.0, lambda k: 0 * k)),
    "rows": (vral.Dataset(NOISE), empirical(np.ones(3001))),
    "weighted": (vral.Dataset(NOISE, WEIGHTS), empirical(WEIGHTS)),
    "draws": (
        vral.Sampler(lambda key, args: jax.random.normal(key) / 4),
        (0.0, norm.pdf(norm.ppf(0.9)) / 0.4, lambda k: k**2 / 32),
    ),
}


def solved(root, data, is_dense):
    def noise(sample):
        return 0.0 if sample is None else root**2 * sample

    def objective(x, sample, args):
        target = root**2 * CENTRE + noise(sample)
        return sum(jnp.sum((x[name] - target) ** 2) for name in SETS) - x["free"].sum()

    limits = {
        "cvar": vral.CVaR(lambda x, z, args: x["free"][0] + noise(z), 0.9, root**3),
        "entropic": vral.Composite(
            jnp.log, lambda x, z, args: jnp.exp(x["free"][1] + noise(z)), root**3
        ),
    }
    domain = {name: pair[0] for name, pair in SETS.items()} | {"free": vral.Reals()}
    problem = vral.Problem(objective, constraints=limits, data=data, domain=domain)
    start = {name: jnp.zeros(3) for name in SETS} | {"free": jnp.zeros(2)}
    solver = vral.VRAL(
        1e-2 if isinstance(data, vral.Sampler) else 1e-8,
        max_samples=2**20,
        inner=vral.Newton() if is_dense else vral.NewtonCG(),
    )
    adjoint, key = vral.Implicit(is_dense), jax.random.key(0)
    x = vral.solve(problem, start, solver, key=key, adjoint=adjoint).x
    return jnp.concatenate([*(x[name] for name in SETS), x["free"]])


def closed_form(root, mean, tail, entropic):
    parts = [project(root**2 * (CENTRE + mean)) for _, project in SETS.values()]
    return jnp.concatenate(
        [*parts, root**3 - jnp.stack([root**2 * tail, entropic(root**2)])]
    )


def total(fn):
    return lambda root: jnp.sum(jnp.sin(fn(root)))


TRANSFORMATIONS = {
    "jit, vmap and grad": lambda fn: jax.jit(jax.vmap(jax.value_and_grad(total(fn))))(
        jnp.array([ROOT, 1.2])
    ),
    "jacfwd": lambda fn: jax.jacfwd(fn)(ROOT),
    "jacrev": lambda fn: jax.jacrev(fn)(ROOT),
    "hessian": lambda fn: jax.hessian(total(fn))(ROOT),
}


IN_CI = dict(zip(TRANSFORMATIONS, ["weighted", "none", "draws", "rows"], strict=True))


def case(row, name, column, kind):
    """The solvers take turns, so each meets each transformation and each kind of data."""
    marks = [] if IN_CI[name] == kind else [pytest.mark.exhaustive]
    is_dense = (row + column) % 2 == 0
    return pytest.param(name, kind, is_dense, id=f"{name}-{kind}", marks=marks)


@pytest.mark.parametrize(
    ("name", "kind", "is_dense"),
    [case(*t, *d) for t in enumerate(TRANSFORMATIONS) for d in enumerate(DATA)],
)
def test_transformation_agrees_with_the_closed_form(name, kind, is_dense):
    data, moments = DATA[kind]
    found = TRANSFORMATIONS[name](lambda root: solved(root, data, is_dense))
    expected = TRANSFORMATIONS[name](lambda root: closed_form(root, *moments))
    error = 3e-2 if kind == "draws" else 2e-3
    np.testing.assert_allclose(found, expected, rtol=error, atol=error)
