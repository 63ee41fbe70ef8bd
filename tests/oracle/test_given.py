"""Measures with a `given`: their values, errors and faults, without a solve."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vral_jax as vral
from vral_jax._oracle.batches import Batch
from vral_jax._oracle.held import HeldOracle
from vral_jax._oracle.pilot import pilot_of
from vral_jax._oracle.restriction import Restriction
from vral_jax._oracle.shares import enough_rows

SEEDS, ROWS, GROUPS = st.integers(0, 999), 1301, np.arange(3)


def value(x, row, args):
    return x * row["z"]


def soft(row, args):
    return row["w"]


def in_group(row, args):
    return row["group"] == GROUPS


def table(seed):
    rng = np.random.default_rng(seed)
    group = np.sort(rng.choice(3, ROWS, p=[0.8, 0.17, 0.03]))
    z = (rng.normal(size=ROWS) + 5 * group).round(1)
    return {"z": z, "group": group, "w": np.maximum(z, 0) ** 2}, rng.uniform(size=ROWS)


def three_kinds(rows, weights, level=0.8, limit=0.0):
    return vral.Problem(
        vral.Mean(value, given=soft),
        constraints={
            "tail": vral.CVaR(value, level, limit, given=in_group),
            "spread": vral.Composite(jnp.ptp, value, given=in_group),
        },
        data=vral.Dataset(rows, weights),
    )


@jax.jit
def estimates(problem):
    """Under `jit`, too few rows cost only the bounds."""
    return vral.check(problem, 1.0, gap=False)


@given(seed=SEEDS, level=st.floats(0, 0.99))
def test_each_measure_is_that_of_the_reweighted_rows(seed, level):
    rows, weights = table(seed)
    found, z = estimates(three_kinds(rows, weights, level)), rows["z"]
    by_group = weights[:, None] * np.eye(3)[rows["group"]]
    by_group /= by_group.sum(0)
    tails = np.min(z[:, None] + np.maximum(z - z[:, None], 0) @ by_group / (1 - level), 0)
    assert found.objective == pytest.approx(np.average(z, weights=weights * rows["w"]))
    assert found.constraints["spread"] == pytest.approx(np.ptp(z @ by_group))
    np.testing.assert_allclose(found.constraints["tail"], tails)


def test_standard_errors_of_groups_are_those_of_their_own_rows():
    rows, _ = table(0)
    errors = vral.check(
        three_kinds(rows, np.ones(ROWS), 0), 1.0, gap=False
    ).constraint_errors
    groups = [rows["z"][rows["group"] == group] for group in GROUPS]
    expected = np.array([z.std(ddof=1) / len(z) ** 0.5 for z in groups])
    np.testing.assert_allclose(errors["tail"], expected)
    assert errors["spread"] == pytest.approx(np.hypot(*expected[::2]), rel=0.02)


def test_standard_error_of_a_sampled_ratio_matches_its_scatter():
    # Weights of exp(z) move a standard normal's mean to 1.
    problem = vral.Problem(
        vral.Mean(lambda x, z, args: x + z, given=lambda z, args: jnp.exp(z)),
        data=vral.Sampler(lambda key, args: jax.random.normal(key)),
    )
    reports = [
        vral.check(problem, 100.0, key=jax.random.key(seed), samples=2**14, gap=False)
        for seed in range(40)
    ]
    error = (2 * np.e / 2**14) ** 0.5
    assert np.mean([r.objective_error for r in reports]) == pytest.approx(error, rel=0.1)
    misses = np.array([r.objective - 101 for r in reports])
    assert np.mean(misses**2) ** 0.5 == pytest.approx(error, rel=0.3)


@pytest.mark.parametrize("place", [0, 777, ROWS - 1])
def test_a_group_of_one_row_is_in_the_pilot_and_in_the_first_sample(place):
    rows, weights = table(0)
    rows["group"] = np.where(np.arange(ROWS) == place, 2, np.arange(ROWS) % 2)
    oracle = vral.Oracle(three_kinds(rows, weights), 1.0)
    pilot = pilot_of(oracle)
    shares = np.bincount(pilot.rows["group"], pilot.weights)
    np.testing.assert_allclose(
        shares, np.bincount(rows["group"], weights) / weights.sum(), 0.3
    )
    assert enough_rows(oracle, 256) == ROWS


@eqx.filter_jit
def batch_values(oracle, point):
    oracle = oracle.with_reader(oracle.reader.on_stream(0, 0))
    hairline = oracle.functions.hairline
    return jax.vmap(lambda i: Batch.of(oracle, i, 5, hairline).values(point))(
        jnp.arange(20_000)
    )


def test_batches_that_mostly_miss_a_group_are_unbiased():
    rows, weights = table(0)
    problem = three_kinds(rows, weights, 0, 3.0)
    values = batch_values(vral.Oracle(problem, 1.0), np.array([1.0, -9, -9, -9]))
    exact = vral.check(problem, 1.0, gap=False)
    expected = np.r_[
        exact.objective, exact.constraints["spread"], exact.constraints["tail"]
    ]
    np.testing.assert_allclose(values.mean(0), expected, rtol=0.06)


def test_slopes_of_many_groups_where_the_function_is_undefined_on_other_rows():
    rng = np.random.default_rng(0)
    a, group = rng.uniform(1, 2, (600, 3)), np.arange(600) % 21 - 1
    a[group < 0] = 0
    by_group = vral.Mean(
        lambda x, row, args: -jnp.log(row[0] @ x),
        given=lambda row, _: row[1] == np.arange(20),
    )
    problem = vral.Problem(
        lambda x, row, args: x.sum(),
        constraints={"log": by_group},
        data=vral.Dataset((a, group)),
    )

    @eqx.filter_jit
    def at(oracle, x):
        return HeldOracle(oracle, Restriction.to_all(oracle)).tangent(x, jnp.zeros(0))

    values, jacobian = at(vral.Oracle(problem, np.ones(3)), np.ones(3))
    groups = [a[group == index] for index in range(20)]
    np.testing.assert_allclose(values[1:], [-np.log(g.sum(1)).mean() for g in groups])
    np.testing.assert_allclose(
        jacobian.blocks[0][1:], [-(g.T / g.sum(1)).mean(1) for g in groups]
    )


@pytest.mark.parametrize(
    ("column", "entries", "message"),
    [
        ("w", 0.0, "`given` of the objective is empty"),
        ("w", -1.0, "`given` of the objective is negative, NaN or infinite"),
        ("w", np.inf, "`given` of the objective is negative, NaN or infinite"),
        ("group", 0, r"`given` of constraint 'spread', at entry \[1\], is empty"),
    ],
)
def test_a_condition_that_is_no_distribution_is_named(column, entries, message):
    rows, weights = table(0)
    rows[column] = np.full(ROWS, entries)
    with pytest.raises(ValueError, match=message):
        vral.solve(three_kinds(rows, weights), 1.0)


def test_a_group_whose_rows_have_no_weight_is_empty():
    rows, weights = table(0)
    with pytest.raises(ValueError, match=r"entry \[2\], is empty"):
        vral.solve(three_kinds(rows, weights * (rows["group"] < 2)), 1.0)


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        (np.ones(2), r"Expected a function given\(sample, args\), got ndarray"),
        (lambda x, row, args: True, r"`given` of the objective as given\(sample, args\)"),
        (lambda row, args: (row, row), "one array of booleans or real weights, got tuple"),
        (lambda row, args: 1j * row, "booleans or real weights, got complex"),
        (
            lambda row, args: jnp.ones(3),
            r"shape \(3,\), which does not broadcast.*\(1, 2\)",
        ),
        (
            lambda row, args: row > 0,
            "scalar, got shape .* Join its groups with a Composite",
        ),
    ],
)
def test_a_condition_of_the_wrong_form_is_named(condition, message):
    with pytest.raises(ValueError, match=message):
        measure = vral.Mean(lambda x, row, args: x * row[None], given=condition)
        vral.solve(vral.Problem(measure, data=vral.Dataset(np.ones((4, 2)))), 0.0)


@pytest.mark.parametrize(
    ("part", "field"),
    [
        (vral.Mean(value), "given"),
        (vral.CVaR(value, 0.9), "given"),
        (vral.Composite(abs, value), "given"),
        (vral.Simplex(), "axis"),
    ],
)
def test_a_pickle_without_the_new_field_works(part, field):
    old = pickle.loads(pickle.dumps(part))
    vars(old).pop(field, None)
    again = jax.tree.map(lambda leaf: leaf, old)
    assert getattr(again, field) is None
    assert jax.tree.leaves(again) == jax.tree.leaves(part)
