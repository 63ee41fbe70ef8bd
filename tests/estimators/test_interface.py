"""What users expect of all three. Each has the shape that its own tests compile."""

import importlib
import pickle
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.impute import SimpleImputer
from sklearn.model_selection import cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import vral_jax as vral
from tests.promises.files import MAIN, stored
from tests.promises.models import FITS
from vral_jax import estimators
from vral_jax.estimators import ConstrainedLasso, CVaRPortfolio, NeymanPearsonClassifier

MODELS = [
    (NeymanPearsonClassifier(), 3),
    (ConstrainedLasso(0.01), 10),
    (CVaRPortfolio(2.0), 2),
]


@pytest.fixture(params=MODELS, ids=lambda case: type(case[0]).__name__)
def case(request):
    model, columns = request.param
    values = np.random.default_rng(0).normal(0.3, 1, (240, columns))
    X = pd.DataFrame(values).add_prefix("x")
    y = values[:, 0] - values[:, 1]
    return clone(model), X, y > 0 if is_classifier(model) else y


def test_refits_and_pickles_predict_identically(case):
    model, X, y = case
    expected = model.fit(X, y).predict(X)
    loaded = pickle.loads(pickle.dumps(model))
    for other in (model, loaded, clone(model).fit(X, y)):
        np.testing.assert_array_equal(other.predict(X), expected)
        assert other.solution_.objective == model.solution_.objective
        assert other.solution_.status == vral.Status.solved
    with pytest.raises(ValueError, match="feature names"):
        loaded.predict(X.iloc[:, ::-1])


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_polars_and_arrow_tables_bring_their_column_names(case, convert):
    model, X, y = case
    named = {ConstrainedLasso: "max_coef", CVaRPortfolio: "max_weight"}.get(type(model))
    model.set_params(**({named: {"x0": 0.25}} if named else {}))
    expected = clone(model).fit(X, y).predict(X)
    np.testing.assert_allclose(model.fit(convert(X), y).predict(convert(X)), expected)
    assert model.feature_names_in_.tolist() == list(X)
    with pytest.raises(ValueError, match="feature names"):
        model.predict(convert(X.iloc[:, ::-1]))


def test_a_null_in_an_arrow_column_is_named(case):
    model, X, y = case
    holed = pa.array([1, None, *range(len(y) - 2)]).dictionary_encode()
    table = pa.Table.from_pandas(X).set_column(1, "x1", holed)
    for method in (clone(model).fit, model.fit(X, y).score):
        with pytest.raises(ValueError, match=r"missing value, first at X\['x1'\]\[1\]"):
            method(table, y)
        if not isinstance(model, CVaRPortfolio):
            with pytest.raises(ValueError, match=r"missing value, first at y\[1\]"):
                method(X, holed)
    with pytest.raises(ValueError, match=r"missing value, first at sample_weight\[1\]"):
        model.score(X, y, sample_weight=holed)


def test_an_integer_that_float64_would_round_is_named(case):
    model, X, y = case
    with pytest.raises(ValueError, match=r"X\['x1'\] holds the integer"):
        model.fit(X.assign(x1=2**53 + 1), y)


def test_no_input_is_written(case):
    model, X, y = case
    X = np.array(X)
    X.flags.writeable = y.flags.writeable = False
    assert model.fit(X, y).score(X, y) == model.fit(X.copy(), y.copy()).score(X, y)


@pytest.mark.parametrize(
    "name",
    [
        "portfolio",
        *(pytest.param(n, marks=pytest.mark.thorough) for n in ("lasso", "classifier")),
    ],
)
def test_a_released_estimator_refits_with_todays_parameters(name):
    model, (_, X, y) = stored(name), FITS[name]
    again = clone(model).fit(X, y)
    assert set(vars(model)) == set(vars(again))
    assert again.score(X, y) == pytest.approx(model.score(X, y))


def test_a_fit_has_the_released_attributes_and_stores_no_private_name(case):
    model, X, y = case
    assert b"vral_jax.estimators._" not in pickle.dumps(model.fit(X, y))
    [released] = [m for m in map(stored, MAIN) if type(m) is type(model)]
    assert set(vars(released)) <= set(vars(model))


def test_folds_of_a_pipeline_share_one_program(case):
    model, X, y = case
    events = []

    def listen(event, duration, **_):
        events.append(event)

    model.fit(X, y)
    X.iloc[0, 0] = np.nan
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        results = cross_validate(make_pipeline(SimpleImputer(), model), X, y, cv=3)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not any(event.endswith("backend_compile_duration") for event in events)
    assert np.all(results["test_score"] > (0 if isinstance(model, CVaRPortfolio) else 0.8))


def test_work_is_in_float64_and_jaxs_setting_is_left_alone(case):
    model, X, y = case
    expected = clone(model).fit(X, y).solution_.objective
    with jax.enable_x64(False):
        objective = model.fit(X, y).solution_.objective
        assert not jax.config.jax_enable_x64
        assert str(model.solution_).startswith("solved")
    assert objective.dtype == np.float64 and objective == expected


def test_a_refusal_leaves_no_fit(case):
    model, X, y = case
    with pytest.raises(ValueError, match="tol"):
        model.set_params(tol=-1).fit(X, y)
    with pytest.raises(NotFittedError):
        model.predict(X)


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    with pytest.raises(ImportError, match="'estimators' extra"):
        importlib.reload(estimators)


def test_the_reference_lists_every_estimator():
    reference = (Path(__file__).parents[2] / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in estimators.__all__ if f"`{name}" not in reference] == []


@pytest.mark.thorough
def test_too_few_steps_bring_a_convergence_warning():
    X = np.random.default_rng(0).normal(size=(50, 2))
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        model = ConstrainedLasso(0.5, max_iter=1).fit(X, X[:, 0])
    assert model.solution_.status == vral.Status.out_of_budget and model.n_iter_ == 1


@pytest.mark.thorough
@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
# The checks have too few rows for the classifier's default confidence.
@parametrize_with_checks(
    [
        NeymanPearsonClassifier(confidence=None),
        NeymanPearsonClassifier(0.3, confidence=0.5),
        ConstrainedLasso(),
    ]
)
def test_scikit_learns_checks_pass(estimator, check):
    check(estimator)
