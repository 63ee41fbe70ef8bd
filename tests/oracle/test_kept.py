"""The rows' Hessian is kept only while their curvature stays the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

import vral_jax as vral
from vral_jax._oracle.curvature.hessian import hessian_at
from vral_jax._oracle.curvature.kept import KeptBlock, block_with_kept
from vral_jax._oracle.evaluation import evaluate

SIZE = 6


def logistic(x, row, args):
    return jax.nn.softplus(row @ x) + jnp.abs(x).sum()


@jax.jit
def blocks_along(oracle, points):
    """The ℓ₁ penalty's band is so narrow that its curvature would drown the rows'."""
    sample, one = oracle.reader.choose(oracle.reader.source.size), jnp.ones(1)
    ones = jnp.ones(SIZE)

    def at(point):
        return evaluate(oracle, sample, point, 1e-17 * one, one, jnp.arange(1.0, SIZE + 1))

    def visit(kept, stop):
        here = at(stop[1])
        parts = hessian_at(oracle, sample, here, one, True, stop[0]).parts
        block, kept = block_with_kept(oracle, parts, here, ones, 0 * one, slice(None), kept)
        return kept, (block[0], kept.is_reused)

    kept = KeptBlock.blank(oracle, at(points[0]), SIZE)
    return jax.lax.scan(visit, kept, (jnp.arange(len(points)), points))[1]


def errors_along(count, moves):
    """Each block's relative error, and whether it was used again."""
    rng = np.random.default_rng(count)
    rows, x = rng.standard_normal((count, SIZE)), np.r_[0, rng.standard_normal(SIZE - 1)]
    points, problem = (
        np.outer(1 + moves, x),
        vral.Problem(logistic, data=vral.Dataset(rows)),
    )
    blocks, is_reused = blocks_along(vral.Oracle(problem, x), points)
    chances = expit(points @ rows.T)
    exact = np.einsum("pr,ri,rj->pij", chances * (1 - chances), rows, rows) / count
    errors, sizes = (np.linalg.norm(a, axis=(1, 2)) for a in (blocks - exact, exact))
    return errors / sizes, is_reused


def test_a_block_of_all_rows_is_read_again_only_after_a_real_move():
    errors, is_reused = errors_along(600, np.array([0, 1e-5, 2e-5, 0.5, 0.5]))
    assert is_reused.tolist() == [False, True, True, False, True]
    assert errors[0] < 1e-12 and errors[3] < 1e-12 and errors.max() < 1e-4


def test_samples_of_the_rows_are_averaged_until_the_point_moves():
    errors, is_reused = errors_along(40_000, np.r_[np.zeros(9), 0.5])
    assert not is_reused.any()
    assert errors[8] < errors[0] / 3
    assert errors[9] == pytest.approx(0, abs=0.1)
