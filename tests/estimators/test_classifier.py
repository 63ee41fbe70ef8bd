"""Unless a test is `thorough`, it has 3 features and at most 256 rows: one program."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import recall_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import vral_jax as vral
from benchmarks.false_positives import draw, true_rates
from benchmarks.problems import spambase_table
from vral_jax._models.neyman_pearson import neyman_pearson
from vral_jax.estimators import NeymanPearsonClassifier, recall_scorer

SHIFT = np.array([1.5, 1.0, 0.0])
X, Y = draw(np.random.default_rng(0), SHIFT, 160, 90)


@given(st.integers(0, 999), st.floats(0.005, 0.6), st.booleans(), st.sampled_from([0, 1]))
def test_the_limit_holds_for_predict_counted(seed, limit, has_ties, positive):
    rng = np.random.default_rng(seed)
    X, y = draw(rng, SHIFT, *rng.integers(1, 128, 2))
    X = (X.round() if has_ties else X) * [1e-4, 1, 1e5] + [0, 1e6, 0]
    model = NeymanPearsonClassifier(limit, confidence=None, pos_label=positive).fit(X, y)
    # One row at a time, the sums round differently.
    flagged = np.concatenate([model.predict(row[None]) for row in X]) == positive
    assert np.array_equal(flagged, model.predict(X) == positive)
    assert flagged[y != positive].mean() == model.training_false_positive_rate_ <= limit
    assert flagged[y == positive].mean() == model.training_recall_


def test_the_direction_is_cvxpys_and_the_hinges_slack_comes_back_as_recall():
    scaled = (X - X.mean(axis=0)) / X.std(axis=0)
    w, b = cp.Variable(3), cp.Variable()
    misses = cp.mean(cp.pos(1 - scaled[Y == 1] @ w - b)) + 0.005 * cp.sum_squares(w)
    limit = cp.mean(cp.pos(1 + scaled[Y == 0] @ w + b)) <= 0.05
    cp.Problem(cp.Minimize(misses), [limit]).solve("CLARABEL")

    model = NeymanPearsonClassifier(confidence=None, tol=1e-7).fit(X, Y)
    np.testing.assert_allclose(model.coef_[0] * X.std(axis=0), w.value, atol=1e-3)
    assert model.predict(X)[Y == 0].sum() == 8
    assert model.training_recall_ > recall_score(Y, scaled @ w.value + b.value > 0) + 0.1


def test_either_label_can_be_the_positive_one():
    labels = np.where(Y == 1, "fraud", "honest")
    named = NeymanPearsonClassifier(pos_label="fraud").fit(X, labels)
    expected = NeymanPearsonClassifier().fit(X, Y).predict(X) == 1
    assert np.array_equal(named.predict(X) == "fraud", expected)
    assert np.array_equal(named.decision_function(X) > 0, ~expected)


def test_by_default_the_true_rate_rarely_passes_the_limit():
    def passes(**options):
        model = NeymanPearsonClassifier(**options)
        fits = (
            model.fit(*draw(np.random.default_rng(s), SHIFT, 160, 90)) for s in range(40)
        )
        return sum(true_rates(fit, SHIFT)[0] > 0.05 for fit in fits)

    assert passes() <= 4 and passes(confidence=None) >= 15


def test_too_few_rows_for_the_confidence_says_how_many_are_needed():
    model, rng = NeymanPearsonClassifier(), np.random.default_rng(0)
    with pytest.raises(ValueError, match="needs 60 negative .*has 59.*confidence=None"):
        model.fit(*draw(rng, SHIFT, 59, 50))
    assert model.fit(*draw(rng, SHIFT, 60, 50)).training_false_positive_rate_ <= 0.05


@pytest.mark.parametrize(
    ("names", "pos_label"), [([1, 0], 0), ([1, 2], None), (["ok", "fraud"], "fraud")]
)
def test_the_scorer_counts_the_classifiers_own_positive_class(names, pos_label):
    labels, model = np.array(names)[Y], NeymanPearsonClassifier(pos_label=pos_label)
    grid = {"neymanpearsonclassifier__alpha": [0.01]}
    search = GridSearchCV(make_pipeline(model), grid, scoring=recall_scorer, cv=2)
    caught = np.mean(search.fit(X, labels).predict(X)[Y == 1] == names[1])
    assert 0 < caught == recall_scorer(search, X, labels) == search.score(X, labels) < 0.9


def test_features_that_say_nothing_flag_nothing():
    constant = np.ones_like(X)
    assert not NeymanPearsonClassifier().fit(constant, Y).predict(constant).any()


@pytest.mark.parametrize(
    ("options", "labels", "message"),
    [
        ({"max_false_positive_rate": 5}, Y, "rate must be .* above 0 and below 1, got 5"),
        ({"confidence": 1}, Y, "confidence must be"),
        ({"alpha": np.nan}, Y, "alpha must be"),
        ({"pos_label": "spam"}, Y, r"'spam' is not one of \[0, 1\]"),
        ({}, np.arange(len(Y)) % 3, "3 classes"),
        ({}, np.zeros(len(Y)), "one class"),
    ],
)
def test_bad_input_is_named(options, labels, message):
    with pytest.raises(ValueError, match=message):
        NeymanPearsonClassifier(**options).fit(X, labels)


@pytest.mark.thorough
def test_a_limit_on_60_rows_of_30_features_is_in_sample_only():
    rng, shift = np.random.default_rng(0), np.full(30, 0.2)
    model = NeymanPearsonClassifier(confidence=None).fit(*draw(rng, shift, 30, 30))
    assert model.training_false_positive_rate_ <= 0.05 < 0.15 < true_rates(model, shift)[0]

    new, labels = draw(rng, shift, 512, 512)
    x = {"coef": model.coef_[0], "intercept": model.intercept_[0]}
    report = vral.check(neyman_pearson(new, labels == 1, 0.05, 0.01), x, gap=False)
    hinges = np.maximum(1 + model.decision_function(new[labels == 0]), 0)
    error = report.constraint_errors["false positives"]
    assert error == pytest.approx(hinges.std() / 512**0.5, rel=0.01)
    assert report.constraints["false positives"] > 3 * error


@pytest.mark.thorough
def test_spambase_keeps_its_limit_on_new_rows(real_data):
    features, spam = spambase_table()
    model = NeymanPearsonClassifier().fit(features[::2], spam[::2])
    flagged, spam = model.predict(features[1::2]), spam[1::2]
    assert flagged[spam == 0].mean() <= 0.05 and flagged[spam == 1].mean() > 0.75
