"""Every fit has 10 features, so there is one program with constraints and one without."""

import dataclasses

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_diabetes
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LinearRegression

from vral_jax.estimators import ConstrainedLasso

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")

X, Y = load_diabetes(return_X_y=True)
FRAME = pd.DataFrame(X, columns=list("abcdefghij"))
SEEDS, ALPHAS = st.integers(0, 9999), st.floats(-3, 1).map(lambda power: 10**power)


def correlated(rng):
    rows = rng.choice([7, 30, 1000])
    X = (rng.normal(size=(rows, 10)) + rng.normal(size=(rows, 1))) * rng.lognormal(size=10)
    coef = np.repeat(rng.normal(size=5) * rng.integers(2, size=5), 2)
    return X, X @ coef + 3 + rng.normal(size=rows)


def assert_same_fit(ours, theirs, X):
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    np.testing.assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-6)


@pytest.mark.parametrize("alpha", [10, 2.1, 1, 0.1, 0.01, 1e-4])
def test_diabetes_has_scikit_learns_coefficients_and_zeros(alpha):
    theirs = Lasso(alpha, tol=1e-13, max_iter=10**7).fit(X, Y)
    assert_same_fit(ConstrainedLasso(alpha).fit(X, Y), theirs, X)


@given(SEEDS, ALPHAS, st.booleans(), st.booleans())
def test_weights_signs_and_intercepts_are_scikit_learns(seed, alpha, positive, intercept):
    rng = np.random.default_rng(seed)
    X, y = correlated(rng)
    weights = np.append(0, rng.integers(1, 5, len(y) - 1))
    ours = ConstrainedLasso(
        alpha, min_coef=0 if positive else None, fit_intercept=intercept
    )
    theirs = Lasso(alpha, positive=positive, fit_intercept=intercept)
    theirs.set_params(tol=1e-13, max_iter=10**7)
    assert_same_fit(ours.fit(X, y, weights), theirs.fit(X, y, weights), X)


@given(SEEDS, st.floats(2, 8), st.booleans())
def test_a_far_target_without_an_intercept_hides_no_error(seed, digits, has_ones):
    """Centred columns cannot explain a level. One of ones takes all of it but alpha."""
    X, y = correlated(np.random.default_rng(seed))
    X, y = (
        np.column_stack([(X - X.mean(axis=0))[:, :9], np.full(len(y), has_ones)]),
        y - y.mean(),
    )
    theirs = Lasso(0.1, tol=1e-13, max_iter=10**7).fit(X, y).coef_
    theirs[-1], y = has_ones * (10**digits - 0.1), y + 10**digits
    model = ConstrainedLasso(0.1, fit_intercept=False).fit(X, y)
    np.testing.assert_allclose(model.coef_, theirs, rtol=0, atol=1e-4)
    objective = np.mean((X @ theirs - y) ** 2) / 2 + 0.1 * abs(theirs).sum()
    assert model.solution_.objective == pytest.approx(objective, rel=1e-7)


def test_no_penalty_is_least_squares_and_constant_columns_get_zero():
    flat = np.column_stack([X[:, :9], np.full(len(X), 0.1)])
    model, plain = ConstrainedLasso(0).fit(flat, Y), LinearRegression().fit(X[:, :9], Y)
    np.testing.assert_allclose(model.coef_, [*plain.coef_, 0], rtol=1e-9)
    assert not ConstrainedLasso().fit(X, np.full(len(X), 0.1)).coef_.any()


@pytest.mark.thorough
@given(SEEDS, ALPHAS, ALPHAS)
def test_constraints_bounds_and_fusion_match_cvxpy(seed, alpha, fused_alpha):
    rng = np.random.default_rng(seed)
    X, y = correlated(rng)
    lower, upper = rng.choice([-50, -0.5, 0], 10), rng.choice([0.5, 50], 10)
    equal, below = np.ones((1, 10)), rng.integers(-1, 2, (2, 10))
    inside = rng.uniform(0, 0.5, 10)
    total, limits = equal @ inside, below @ inside

    w, b = cp.Variable(10), cp.Variable()
    error = cp.sum_squares(X @ w + b - y) / (2 * len(y))
    cp.Problem(
        cp.Minimize(error + alpha * cp.norm1(w) + fused_alpha * cp.norm1(cp.diff(w))),
        [equal @ w == total, below @ w <= limits, w >= lower, w <= upper],
    ).solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)

    model = ConstrainedLasso(alpha, fused_alpha=fused_alpha, min_coef=lower, max_coef=upper)
    coef = model.set_params(A_eq=equal, b_eq=total, A_ub=below, b_ub=limits).fit(X, y).coef_
    np.testing.assert_allclose([*coef, model.intercept_], [*w.value, b.value], atol=1e-5)
    np.testing.assert_array_equal(coef == 0, abs(w.value) < 1e-6)
    np.testing.assert_array_equal(np.diff(coef) == 0, abs(np.diff(w.value)) < 1e-6)
    assert np.all((lower <= coef) & (coef <= upper))
    assert abs(equal @ coef - total) < 1e-12 and np.all(below @ coef <= limits + 1e-12)


@pytest.mark.thorough
def test_constraints_by_name_hold_whatever_their_order():
    model = ConstrainedLasso(
        0.01,
        fused_alpha=0.01,
        A_eq={"d": -1, "c": 1},
        A_ub=pd.DataFrame({"i": [1, 0], "b": [0, -1]}),
        b_ub=[100, 0],
        max_coef=pd.Series({"j": 5.0}),
    ).fit(FRAME, Y)
    coef = dict(zip(FRAME, model.coef_, strict=True))
    assert coef["c"] == pytest.approx(coef["d"]) and coef["c"] > 100
    assert (coef["b"], coef["i"], coef["j"]) == (0, pytest.approx(100), 5)

    with pytest.raises(ValueError, match="infeasible: .*A_eq"):
        model.set_params(A_eq={"j": 1}, b_eq=6).fit(FRAME, Y)
    assert list(model.coef_) == list(coef.values())


def test_zeros_that_cannot_be_made_exact_bring_a_warning(monkeypatch):
    solve = ConstrainedLasso._fit

    def off_kinks(*arguments, **options):
        solution = solve(*arguments, **options)
        diagnosis = solution._diagnosis._replace(is_off_kinks=np.array(True))
        return dataclasses.replace(solution, _diagnosis=diagnosis)

    monkeypatch.setattr(ConstrainedLasso, "_fit", off_kinks)
    with pytest.warns(ConvergenceWarning, match="exactly zero"):
        model = ConstrainedLasso().fit(X, Y)
    np.testing.assert_allclose(model.coef_, Lasso(tol=1e-10).fit(X, Y).coef_, atol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": -1}, "alpha must be a finite number at least 0"),
        ({"fused_alpha": "1"}, "fused_alpha must be"),
        ({"fit_intercept": "no"}, "fit_intercept must be a bool"),
        ({"tol": 0}, "tol must be"),
        ({"max_iter": 0}, "max_iter must be"),
        ({"b_eq": 1}, "b_eq is given without A_eq"),
        ({"A_eq": np.ones((1, 9))}, r"A_eq has shape \(9,\), but X has 10 columns"),
        ({"A_ub": np.eye(10), "b_ub": [1, 2]}, "A_ub has 10 rows"),
        ({"A_eq": np.ones(10), "b_eq": np.inf}, "b_eq must be finite"),
        ({"A_ub": [{"z": 1}]}, "'z', which is not a column"),
        ({"min_coef": 1, "max_coef": {"b": 0}}, "No value fits column 'b'"),
        ({"max_coef": np.nan}, "max_coef must hold no NaN"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        ConstrainedLasso(**options).fit(FRAME, Y)
