"""A masked entry is missing, in the estimators' data and options too."""

import re

import numpy as np
import pytest

from tests.promises.files import MAIN, stored
from tests.promises.models import FITS
from vral_jax.estimators import ConstrainedLasso, CVaRPortfolio

X, Y = np.array([[0.1, -0.2], [0.0, 0.3], [-0.1, 0.1]]), np.arange(3.0)
PAIR = np.ma.array([0.5, 0.5], mask=[0, 1])


def hide_last(values):
    values = np.ma.array(values, copy=True)
    values[(-1,) * values.ndim] = np.ma.masked
    return values


def refused(place):
    return pytest.raises(ValueError, match=f"^{re.escape(place)}.* is masked")


@pytest.mark.parametrize("name", MAIN)
def test_masked_data_is_refused_and_an_empty_mask_is_not(name):
    model, (_, X, y) = stored(name), FITS[name]
    weights = np.ones(len(X))
    for method in (model.fit, model.score):
        with refused("X"):
            method(hide_last(X), y)
        if y is not None:
            with refused("y"):
                method(X, hide_last(y))
        if name != "classifier" or method == model.score:
            with refused("sample_weight"):
                method(X, y, sample_weight=hide_last(weights))
    with refused("X"):
        model.predict(list(hide_last(X)))
    given = [None if part is None else np.ma.array(part) for part in (X, y, weights)]
    assert model.score(*given) == model.score(X, y, weights)


OPTIONS = {
    "max_cvar[1]": CVaRPortfolio(PAIR, level=[0.5, 0.6]),
    "level[1]": CVaRPortfolio([1, 1], level=PAIR),
    "max_weight[1]": CVaRPortfolio(max_weight=PAIR),
    "min_weight[0]": CVaRPortfolio(min_weight={0: np.ma.masked}),
    "previous_weights[1]": CVaRPortfolio(max_turnover=1, previous_weights=PAIR),
    "group_limits['g'][2]": CVaRPortfolio(group_limits={"g": ([0], 0, np.ma.masked)}),
    "A_eq[0][1]": ConstrainedLasso(A_eq=[PAIR]),
    "b_ub[1]": ConstrainedLasso(A_ub=np.eye(2), b_ub=PAIR),
    "min_coef[1]": ConstrainedLasso(min_coef=PAIR),
}


@pytest.mark.parametrize("place", OPTIONS)
def test_a_masked_option_is_refused(place):
    with refused(place):
        OPTIONS[place].fit(X, Y)
