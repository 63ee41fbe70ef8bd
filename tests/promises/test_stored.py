"""Estimators that a release stored open whole, and so do those that are stored now."""

import collections
import io
import json
import os
import pickle
import sys

import jax
import numpy as np
import pytest
import skops.io

import vral_jax as vral
from tests.promises.files import FORMATS, MAIN, folder, stored
from tests.promises.models import FITS, LINE, ORTHOGONAL, RETURNS, loss
from vral_jax.estimators import CVaRPortfolio, _stored
from vral_jax.estimators._format_1 import from_format_1

pytestmark = [pytest.mark.core, pytest.mark.filterwarnings("error::UserWarning")]


def through_skops(model):
    trusted = [f"vral_jax.estimators.{type(model).__name__}"]
    return skops.io.loads(skops.io.dumps(model), trusted=trusted)


def assert_holds(found, recorded):
    if isinstance(recorded, dict):
        for name, entry in recorded.items():
            if type(found) is dict:
                assert_holds(found[name], entry)
            elif not name.startswith("_"):
                assert_holds(getattr(found, name), entry)
    elif recorded is None:
        assert found is None
    else:
        assert type(found) is np.ndarray
        np.testing.assert_array_equal(
            found, np.array(recorded[1], recorded[0]), strict=True
        )


def with_solution(solution):
    model = CVaRPortfolio()
    model.__setstate__(stored("portfolio").__getstate__() | {"solution_": solution})
    return model


@pytest.mark.parametrize("number", FORMATS)
@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize(
    "again",
    [lambda model: model, lambda model: pickle.loads(pickle.dumps(model)), through_skops],
    ids=["as released", "pickled again", "skops"],
)
def test_a_released_estimator_opens_whole(number, name, again):
    model = again(stored(name, number))
    solution, status = (
        model.solution_,
        "out_of_budget" if name == "unfinished" else "solved",
    )
    assert model.get_params().items() >= FITS[name][0].get_params().items()
    assert type(solution) is vral.Solution and type(solution.history) is vral.History
    assert_holds(solution, json.loads((folder(number) / f"{name}.json").read_text()))
    assert solution.status == getattr(vral.Status, status)
    assert solution.message.startswith(f"{status}: ")
    assert solution.message in str(solution)
    assert f"{solution.objective:.8g}" in str(solution)


@pytest.mark.parametrize("number", FORMATS)
def test_released_estimators_predict_the_closed_forms(number):
    # Half in the risky asset; the slopes 2 and 0.25, shrunk by 0.5 and capped at 1.
    portfolio, lasso, classifier = (stored(name, number) for name in MAIN)
    np.testing.assert_allclose(portfolio.predict(RETURNS), RETURNS[:, 1] / 2, rtol=1e-5)
    np.testing.assert_allclose(lasso.predict(ORTHOGONAL), [2, 2, 0, 0], atol=1e-12)
    assert list(classifier.predict(LINE)) == ["no"] * 3 + ["yes"] * 3


@pytest.mark.parametrize("number", [pytest.param(1, marks=pytest.mark.thorough), 2])
def test_a_released_solution_is_a_warm_start(number):
    earlier = stored("portfolio", number).solution_
    problem = vral.Problem(
        loss,
        constraints={"cvar": vral.CVaR(loss, 0.75, 0.05)},
        data=vral.Dataset(RETURNS),
        domain=vral.Simplex(),
    )
    solution = vral.solve(problem, earlier)
    np.testing.assert_allclose(solution.x, [0.5, 0.5], rtol=1e-3)


@pytest.mark.parametrize("name", FITS)
def test_the_stored_form_is_plain(name):
    saved = stored(name).__getstate__()["solution_"]
    kinds = set(map(type, jax.tree.leaves(saved, is_leaf=lambda v: type(v) is not dict)))
    assert saved["format"] == _stored.FORMAT
    assert kinds <= {int, str, np.ndarray, type(None)}


def test_format_1_is_read_without_importing_what_it_names(monkeypatch):
    for module in ("vral_jax._solution", "vral_jax._summary", "vral_jax._status"):
        monkeypatch.setitem(sys.modules, module, None)
    assert stored("portfolio", 1).solution_.status == vral.Status.solved


def test_a_new_field_takes_its_default_and_a_lost_one_is_dropped(monkeypatch):
    samples = stored("portfolio").solution_.history.samples
    later = collections.namedtuple("History", ["samples", "added"], defaults=[7])
    monkeypatch.setitem(_stored._PARTS, "history", later)
    np.testing.assert_equal(tuple(stored("portfolio").solution_.history), (samples, 7))


@pytest.mark.parametrize("protocol", [4, 5])
@pytest.mark.parametrize("array", [RETURNS.T, RETURNS.astype(">f4"), np.array(True)])
def test_format_1_arrays_are_read_in_any_layout(array, protocol):
    np.testing.assert_array_equal(from_format_1(pickle.dumps(array, protocol)), array)


@pytest.mark.parametrize(
    "other", [print, np.load, vral.Problem, io.BytesIO, np.array([{}])]
)
def test_format_1_admits_nothing_else(other):
    with pytest.raises(pickle.UnpicklingError, match="stored solution"):
        from_format_1(pickle.dumps({"x": other}))


def test_a_refused_call_is_not_made_and_the_rest_loads(tmp_path):
    class Call:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    with pytest.warns(UserWarning, match="mkdir is no part of a stored solution"):
        model = with_solution(pickle.dumps(Call()))
    assert not any(tmp_path.iterdir()) and not hasattr(model, "solution_")
    assert model.weights_ == pytest.approx([0.5, 0.5], rel=1e-5)


def test_a_later_format_is_named():
    with pytest.warns(UserWarning, match=f"it has format {_stored.FORMAT + 1}"):
        with_solution({"format": _stored.FORMAT + 1})


@pytest.mark.parametrize("cleared", [None, pickle.dumps(None)])
def test_a_solution_that_the_user_cleared_stays_so(cleared):
    assert pickle.loads(pickle.dumps(with_solution(cleared))).solution_ is None
