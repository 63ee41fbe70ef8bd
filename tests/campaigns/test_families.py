"""A slice of the campaign: seeded problems in awkward units, against Clarabel."""

import numpy as np
import pytest

import vral_jax as vral
from benchmarks.campaign import case_of, outcome_of, truth_of
from benchmarks.families import FAMILIES

pytestmark = pytest.mark.thorough


def check(family, count, dtype=np.float64, **options):
    for index in range(count):
        case = case_of(family, 0, index)
        outcome = outcome_of(case, truth_of(case), dtype, **options)
        assert (outcome.status, outcome.fault) == (outcome.truth.status, None), index


@pytest.mark.exhaustive
@pytest.mark.parametrize("family", FAMILIES)
def test_family_agrees_with_clarabel(family):
    check(family, 6 if family == "portfolio" else 12)


def test_limit_that_rounding_alone_meets_at_the_start_gets_a_true_scale():
    check("dominance", 3)


def test_matrix_free_solver_agrees_with_clarabel():
    check("long-short", 6, inner=vral.NewtonCG())


@pytest.mark.parametrize("family", ["lasso", "leveraged"])
def test_family_in_float32(family):
    check(family, 20, np.float32)


@pytest.mark.parametrize("index", [3, 6, 7, 42])
def test_ray_on_the_edge_of_a_limit_is_found_long_before_an_overflow(index):
    case = case_of("leveraged", 0, index)
    solution = vral.solve(case.problem, case.start.astype(np.float32), throw=False)
    assert truth_of(case).status == "unbounded"
    assert solution.status == vral.Status.unbounded and solution.num_steps <= 15


def test_campaign_notices_a_wrong_optimum():
    case = case_of("minimax", 0, 0)
    truth = truth_of(case)
    assert (
        "is not" in outcome_of(case, truth._replace(optimum=truth.optimum * 1.0001)).fault
    )


@pytest.mark.parametrize("index", [0, 32])
def test_float32_in_tiny_units_from_a_start_at_zero(index):
    case = case_of("long-short", 0, index)
    outcome = outcome_of(case, truth_of(case), np.float32)
    assert (outcome.status, outcome.fault) == ("solved", None)
