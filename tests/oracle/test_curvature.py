"""Hessians and scales, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vral_jax as vral
from vral_jax._oracle import probes
from vral_jax._oracle.curvature.hessian import hessian_at
from vral_jax._oracle.evaluation import evaluate
from vral_jax._oracle.scales.probing import measure_scales
from vral_jax._rows.selection import select_rows

WIDTH = 0.5


def fit(x, row, args):
    """A shared quadratic inside a row's square, and a penalty that only labels switch."""
    residual = row["a"] @ x + x @ x / 2
    return residual**2 / 2 + jnp.where(row["label"] > 0, 3, 1) * jnp.abs(x).sum()


@jax.jit
def hessians(oracle, x):
    sample, one = oracle.reader.choose(oracle.reader.source.size), jnp.ones(1)
    at = evaluate(oracle, sample, x, WIDTH * one, one, jnp.arange(1.0, 4))
    whole, apart = (hessian_at(oracle, sample, at, one, holds) for holds in (False, True))
    kinks = apart.kinks
    matrices = (part.products(jnp.eye(3), None) for part in (whole, apart))
    return *matrices, kinks.weights, kinks.arguments


@given(seed=st.integers(0, 999))
def test_shared_part_and_held_kinks_add_up_to_the_hessian(seed):
    rng = np.random.default_rng(seed)
    a, label, x = rng.normal(size=(600, 3)), rng.integers(0, 2, 600), rng.normal(size=3)
    problem = vral.Problem(fit, data=vral.Dataset({"a": a, "label": label}))
    whole, apart, weights, arguments = hessians(vral.Oracle(problem, x), x)

    smooth = (a + x).T @ (a + x) / 600 + np.mean(a @ x + x @ x / 2) * np.eye(3)
    price = np.mean(1 + 2 * label)
    assert apart == pytest.approx(smooth)
    assert whole == pytest.approx(smooth + np.diag(price * (np.abs(x) < WIDTH) / WIDTH))
    assert weights == pytest.approx(np.full(3, price))
    assert arguments == pytest.approx(x)


@jax.jit
def variable_scales(oracle):
    return measure_scales(oracle, jnp.zeros(oracle.size)).variable


def test_a_feature_that_one_row_has_gets_the_scale_of_its_root_mean_square():
    rows = np.full((10_000, 2), 0.01)
    rows[:, 0], rows[4321, 1] = 1, 100
    problem = vral.Problem(lambda x, row, args: 1 + row @ x, data=vral.Dataset(rows))
    scales = variable_scales(vral.Oracle(problem, np.zeros(2)))
    assert scales == pytest.approx([1, 1], rel=1e-3)


def test_a_threshold_that_starts_at_zero_gets_the_scale_of_its_loss():
    problem = vral.Problem(
        vral.CVaR(lambda x, row, args: row * x, 0.5),
        equalities={"budget": lambda x, row, args: x - 1},
        data=vral.Dataset(np.array([-1e-6, 1e-6])),
    )
    of_x, of_threshold = variable_scales(vral.Oracle(problem, 0.0))
    assert of_threshold / of_x == pytest.approx(1e-6, rel=0.7)


def test_entry_that_only_rare_rows_move_is_not_scaled_by_the_common_ones():
    rows = np.random.default_rng(0).uniform(0, 1, (3000, 2))
    rows[1] = -30
    levels, limits = np.array([-20.0, 1]), np.array([1e-5, 1])
    shortfall = vral.Mean(lambda w, row, _: jnp.maximum(levels - row @ w, 0), limits)
    problem = vral.Problem(
        lambda w, row, _: -row @ w,
        constraints={"shortfall": shortfall},
        data=vral.Dataset(rows),
        domain=vral.Simplex(),
    )
    start = jnp.full(2, 0.5)
    scales = jax.jit(measure_scales)(vral.Oracle(problem, start), start)
    assert scales.measure[1] == pytest.approx(limits[0])


def test_each_turn_samples_other_rows_with_the_same_total_weight():
    rows = np.zeros((20_000, 2))
    problem = vral.Problem(lambda x, row, _: row @ x, data=vral.Dataset(rows))
    reader = vral.Oracle(problem, rows[0]).reader
    scores = jnp.asarray(np.random.default_rng(0).uniform(size=reader.per_row))
    select = jax.jit(
        lambda turn: select_rows(reader, reader.choose(20_000), scores, 2, turn)
    )
    first, second = (select(turn)[1] for turn in (0, 1))
    assert len(np.intersect1d(first.positions, second.positions)) < first.length / 2
    assert [first.weights.sum(), second.weights.sum()] == pytest.approx([20_000] * 2)


def test_maximum_of_entries_that_differ_by_rounding_takes_its_scale_from_their_size():
    def twice(x, *_):
        return jnp.max(jnp.stack([1e3 * (x + 0.3), 1e3 * x + 300]))

    oracle = vral.Oracle(vral.Problem(twice), 0.7)
    (width,) = jax.jit(measure_scales)(oracle, jnp.array([0.7])).kink
    assert 100 < width < 1e4


def test_bands_of_a_penalty_in_mixed_units_do_not_swamp_the_measure():
    units = np.array([1e-6, 1e6])
    problem = vral.Problem(lambda x, *_: 1 + jnp.sum(jnp.abs(x) / units))
    start = jnp.zeros(2)
    (measure,) = jax.jit(measure_scales)(vral.Oracle(problem, start), start).measure
    assert 0.1 < measure < 1e3


def test_scales_of_a_wide_term_are_the_same_in_batches(monkeypatch):
    """It has no kink, so one result of each batch is empty."""
    rows = np.random.default_rng(0).standard_normal((256, 2))
    lines = {"lines": lambda x, row, args: np.arange(1.0, 301) * (row @ x) - 1}
    problem = vral.Problem(lambda x, *_: x @ x, constraints=lines, data=vral.Dataset(rows))
    oracle = vral.Oracle(problem, np.ones(2))
    batched = measure_scales(oracle, jnp.ones(2))
    monkeypatch.setattr(probes, "_BATCH_NUMBERS", 2**30)
    assert batched.measure == pytest.approx(measure_scales(oracle, jnp.ones(2)).measure)
