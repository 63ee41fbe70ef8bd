import jax
import numpy as np
import pytest

import vral_jax as vral
from benchmarks.samplers import shortage, three_assets

# Rockafellar and Uryasev (2000).
PUBLISHED = {0.90: 0.096975, 0.95: 0.115908, 0.99: 0.152977}


def solved(known, seed=0, **options):
    return vral.solve(known.problem, known.start, key=jax.random.key(seed), **options)


@pytest.mark.parametrize("level", PUBLISHED)
def test_three_assets_are_within_one_percent_by_the_closed_form(level):
    known = three_assets(level)
    solution = solved(known)
    assert known.optimum == pytest.approx(PUBLISHED[level], abs=1e-6)
    assert known.error(solution.x) <= 0.01
    assert abs(solution.objective - known.optimum) <= 4 * solution.objective_error
    assert not solution.gap_is_proven


def test_sample_grows_and_a_key_repeats_its_answer():
    first, again, other = (solved(three_assets(0.95), seed) for seed in (0, 0, 1))
    sizes = first.history.samples[: int(first.num_steps)]
    assert np.all(np.diff(sizes) >= 0) and sizes[-1] >= 16 * sizes[0]
    assert first.objective == again.objective != other.objective


@pytest.mark.core
@pytest.mark.parametrize(("mean", "allowed"), [(1.0, 0.2), (500.0, 50.0)])
def test_shortage_meets_its_closed_form_and_its_bounds(mean, allowed):
    known = shortage(mean, allowed)
    solution = solved(known)
    assert known.error(solution.x) <= 0.01
    assert solution.multipliers["unmet"] == pytest.approx(mean / allowed, rel=0.05)
    excess = allowed * known.truth(solution.x)[1]
    assert excess <= solution.constraint_bounds["unmet"] <= 0.01 * allowed
    assert solution.x - known.optimum <= solution.gap <= 0.01 * solution.x
    # The shortage has variance 2 × mean × allowed − allowed².
    deviation = solution.constraint_errors["unmet"] * solution.history.samples.max() ** 0.5
    assert deviation == pytest.approx((2 * mean * allowed - allowed**2) ** 0.5, rel=0.02)


@pytest.mark.thorough
def test_too_few_draws_are_out_of_budget():
    known = shortage()
    solution = solved(known, solver=vral.VRAL(max_samples=20_000), throw=False)
    assert solution.status == vral.Status.out_of_budget
    assert known.error(solution.x) <= 0.1
