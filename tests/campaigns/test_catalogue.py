"""CVXPY's atoms in their JAX spellings: their optima, and the derivatives of those."""

import jax
import numpy as np
import pytest

import vral_jax as vral
from benchmarks.catalogue.table import ENTRIES, Entry
from benchmarks.catalogue.trial import ROLES, Trial
from tests.pages import ROOT, text

KINDS = {
    "piecewise": ENTRIES["scalene(x, 2, 0.5)"],
    "order": ENTRIES["dotsort(x, w)"],
    "hidden maxima": Entry("maximum(x[:3], x[3:])", "x[:3].at[jnp.arange(3)].max(x[3:])"),
    "eigenvalues": ENTRIES["lambda_max(S)"],
    "singular values": ENTRIES["normNuc(X)"],
    "complex": ENTRIES["abs(x + 1j * y)"],
    "edge": ENTRIES["entr(p)"],
    "many kinks": Entry("max(vec(X @ B, order='C'))", "jnp.max(X @ B)"),
}


def test_manual_shows_every_entry():
    page = text(ROOT / "docs" / "atoms.md")
    assert [e for e in ENTRIES.values() if f"| `{e.cvxpy}` | `{e.jax}` |" not in page] == []


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", KINDS)
def test_optimum_is_cvxpys_under_a_limit(kind):
    solution, optimum = Trial.of(KINDS[kind], seed=1).outcome(ROLES[1])
    assert solution.status == vral.Status.solved
    assert solution.objective == pytest.approx(optimum, rel=1.1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", KINDS)
def test_derivative_is_that_of_cvxpys_answers(kind):
    trial = Trial.of(KINDS[kind])
    move = Trial.of(KINDS[kind], seed=2).target

    def answer(target):
        return trial.solve(ROLES[0], 0, target, solver=vral.VRAL(1e-7)).x

    def theirs(step):
        target = jax.tree.map(lambda a, d: a + step * d, trial.target, move)
        return trial._replace(target=target).reference()[0]

    slopes = jax.jit(lambda target: jax.jvp(answer, (target,), (move,))[1])(trial.target)
    ahead, behind = theirs(1e-2), theirs(-1e-2)
    for name, slope in slopes.items():
        np.testing.assert_allclose(slope, (ahead[name] - behind[name]) / 2e-2, atol=3e-3)
    assert trial.is_on_kink() == (kind != "edge")
