import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Lasso

from vral_jax._models.packs import pack
from vral_jax._models.sparse import Centred
from vral_jax.estimators import ConstrainedLasso, CVaRPortfolio, NeymanPearsonClassifier
from vral_jax.estimators._squares import least_squares

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def uneven(rows, columns, density, seed=0):
    """The first row is full, the second empty, and the last column constant."""
    rng = np.random.default_rng(seed)
    X = rng.lognormal(size=(rows, columns)) * (rng.random((rows, columns)) < density)
    X[0], X[1], X[:, -1] = rng.random(columns), 0, 0.3
    y = X[:, :6] @ [3, -2, 1, 2, -1, 1] + 2 + 0.1 * rng.normal(size=rows)
    return scipy.sparse.csr_matrix(X), y


@given(st.integers(0, 999), st.integers(2, 60), st.floats(0, 1))
def test_packs_hold_every_row_once_in_little_room(seed, rows, density):
    X, _ = uneven(rows, 200, density**3, seed)
    packs, members = pack(X)
    rebuilt, slots = np.zeros(X.shape), 0 if packs.slots is None else packs.slots
    owners = members[np.arange(len(members))[:, None], slots]
    np.add.at(rebuilt, (owners, packs.columns), packs.values)
    np.testing.assert_array_equal(rebuilt, X.toarray())
    assert sorted(members[members >= 0]) == list(range(rows))
    assert packs.values.size <= 3 * X.nnz + 8 * len(members) + 200


@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
@pytest.mark.parametrize("intercept", [True, False])
def test_a_narrow_lasso_is_scikit_learns(form, intercept):
    (X, y), weights = uneven(100, 10, 0.3), np.arange(100) % 3
    theirs = Lasso(0.05, fit_intercept=intercept, tol=1e-13).fit(X.toarray(), y, weights)
    ours = ConstrainedLasso(0.05, fit_intercept=intercept).fit(X.asformat(form), y, weights)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-8)
    np.testing.assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-7)


@given(st.integers(0, 999), st.sampled_from([1, 1e3, 1e9]), st.floats(1, 8))
def test_a_unix_time_and_a_far_target_leave_the_lasso_as_it_is(seed, unit, digits):
    X, y = uneven(100, 10, 0.3, seed)
    X, elapsed = X.toarray(), np.random.default_rng(seed).random(100)
    X[:, 7], y = unit * (1.7e9 + 10**digits * elapsed), y + 3 * elapsed + 1e9
    # In such units rounding keeps its duality gap open, so it runs a fixed length.
    with warnings.catch_warnings(action="ignore"):
        theirs = Lasso(0.05, tol=0, max_iter=2000).fit(X - X[0], y - y[0])
    ours = ConstrainedLasso(0.05).fit(scipy.sparse.csr_array(X), y)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, rtol=1e-6)


@given(st.integers(0, 999))
def test_centring_keeps_the_digits_of_any_column_and_few_entries(seed):
    rng, X = np.random.default_rng(seed), uneven(50, 8, 0.2, seed)[0].toarray()
    X[:, 2], shares = 1.7e12 + rng.integers(9, size=50), rng.dirichlet(np.ones(50))
    found, offsets = Centred.of(scipy.sparse.csr_array(X), shares), X - X[0]
    expected = np.sqrt(shares)[:, None] * (offsets - shares @ offsets)
    np.testing.assert_allclose([found @ unit for unit in np.eye(8)], expected.T, atol=1e-12)
    assert found.entries.nnz <= np.count_nonzero(X) and found.norms()[-1] == 0


@given(st.integers(0, 999), st.sampled_from([6, 100, 5000]))
def test_the_sparse_factor_keeps_the_difference_of_two_close_times(seed, rows):
    rng, (X, y) = np.random.default_rng(seed), uneven(rows, 10, 0.3, seed)
    X, wait = X.toarray(), rng.integers(1000, size=rows)
    X[:, 7], X[:, 5] = 1.7e12 + rng.integers(3e10, size=rows), X[:, 4]
    X[:, 8], coef = X[:, 7] + wait, np.eye(10)[8] - np.eye(10)[7]
    shares = np.full(rows, 1 / rows)
    features, targets = least_squares(scipy.sparse.csr_array(X), y, shares, True)
    error = np.sum((features @ coef - targets) ** 2)
    assert error == pytest.approx(np.var(wait - y), rel=1e-6)


def test_a_portfolio_refuses_sparse_returns():
    with pytest.raises(TypeError, match="dense data is required"):
        CVaRPortfolio().fit(uneven(20, 10, 0.3)[0])


@pytest.mark.thorough
@pytest.mark.parametrize("alpha", [0.01, 0.001])
def test_a_wide_lasso_is_scikit_learns(alpha):
    X, y = uneven(600, 3000, 0.01)
    theirs = Lasso(alpha, tol=1e-13, max_iter=10**6).fit(X, y)
    ours = ConstrainedLasso(alpha).fit(X, y)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-7)
    np.testing.assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    np.testing.assert_allclose(ours.solution_.x, ours.coef_, atol=1e-2)
    assert ours.intercept_ == pytest.approx(theirs.intercept_)


@pytest.mark.thorough
def test_a_wide_lasso_takes_a_unix_time():
    X, y = uneven(600, 3000, 0.01)
    X, seconds = X.toarray(), np.random.default_rng(0).integers(300, size=600)
    X[:, 7], y = 1.7e9 + seconds, y + seconds / 100
    theirs = Lasso(0.01, tol=1e-13, max_iter=10**6).fit(X, y)
    ours = ConstrainedLasso(0.01).fit(scipy.sparse.csr_array(X), y)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-7)


@pytest.mark.thorough
def test_a_constraint_brings_in_columns_that_the_data_would_not():
    X, y = uneven(600, 3000, 0.01)
    row = np.where(np.arange(3000) % 100 == 99, 5.0, 1.0)
    ours = ConstrainedLasso(0.01, A_eq=row, b_eq=20, min_coef=0).fit(X, y)
    coef, intercept = cp.Variable(3000, nonneg=True), cp.Variable()
    cost = cp.sum_squares(X @ coef + intercept - y) / 1200 + 0.01 * cp.sum(coef)
    least = cp.Problem(cp.Minimize(cost), [row @ coef == 20]).solve(cp.CLARABEL)
    found = np.mean((ours.predict(X) - y) ** 2) / 2 + 0.01 * ours.coef_.sum()
    assert (found, row @ ours.coef_) == pytest.approx((least, 20), rel=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("density", [0.1, 0.9])
def test_a_narrow_classifier_reaches_clarabels_optimum(density):
    X, y = uneven(400, 40, density)
    is_positive = y + np.random.default_rng(1).normal(size=400) > np.median(y)
    model = NeymanPearsonClassifier(0.1, confidence=None).fit(X, is_positive)
    dense = X.toarray()[:, :-1]
    coef, intercept = cp.Variable(39), cp.Variable()
    scores = dense / dense.std(axis=0) @ coef + intercept
    cost = cp.mean(cp.pos(1 - scores[is_positive])) + 0.005 * cp.sum_squares(coef)
    limit = cp.mean(cp.pos(1 + scores[~is_positive])) <= 0.1
    least = cp.Problem(cp.Minimize(cost), [limit]).solve(cp.CLARABEL)
    assert model.solution_.objective == pytest.approx(least, rel=2e-4)
    assert model.predict(X)[~is_positive].mean() <= 0.1


@pytest.mark.thorough
def test_a_wide_classifier_keeps_its_limit_and_separates_what_it_can():
    X, y = uneven(300, 1500, 0.02)
    is_positive = y > np.quantile(y, 0.7)
    X.data.flags.writeable = X.indices.flags.writeable = False
    flagged = NeymanPearsonClassifier(confidence=None).fit(X, is_positive).predict(X)
    assert flagged[~is_positive].mean() <= 0.05 and flagged[is_positive].all()


@pytest.mark.parametrize("dtype", [float, int])
@pytest.mark.parametrize(
    "model",
    [
        ConstrainedLasso(0.05),
        pytest.param(NeymanPearsonClassifier(), marks=pytest.mark.thorough),
    ],
)
def test_unsorted_and_repeated_entries_give_the_dense_fit_and_are_not_written(model, dtype):
    rng = np.random.default_rng(0)
    parts = rng.integers(1, 9, 1200).astype(dtype), rng.integers(10, size=1200)
    X = scipy.sparse.csr_array((*parts, np.arange(0, 1201, 6)))
    for part in (X.data, X.indices, X.indptr):
        part.flags.writeable = False
    y = X @ np.arange(10) > 130
    expected = model.fit(X.toarray(), y).coef_
    np.testing.assert_allclose(model.fit(X, y).coef_, expected, rtol=0.01, atol=1e-4)
    np.testing.assert_allclose(model.score(X, y), model.score(X.toarray(), y))
    assert X.nnz == 1200
