"""A masked entry is missing, wherever it is given."""

import re

import equinox as eqx
import jax
import numpy as np
import pytest

import vral_jax as vral
from tests.cases import loss

pytestmark = pytest.mark.core

ROWS, X0 = np.arange(12.0).reshape(4, 3), np.ones(3) / 3
# Each hidden value would be valid, so only the mask can be the cause of an error.
HIDDEN = np.ma.array([0.2, 0.3, 0.5], mask=[0, 1, 0])
SCALAR = np.ma.array(0.5, mask=True)
PROBLEM = vral.Problem(loss, data=vral.Dataset(ROWS))


class Scaled(eqx.Module):
    scale: np.ndarray

    def __call__(self, x, sample, args):
        return self.scale @ x


class Above(vral.AbstractSet):
    floor: np.ndarray

    def project(self, x):
        return jax.numpy.maximum(x, self.floor)


CASES = {
    "rows[2]": lambda: vral.Dataset(np.ma.masked_values([1.0, 3.0, -999.0], -999.0)),
    "rows['r'][2, 1]": lambda: vral.Dataset({"r": np.ma.masked_equal(ROWS, 7)}),
    "rows[0]": lambda: vral.Dataset(np.ma.masked_equal([1, 2], 1)),
    "rows[1]": lambda: vral.Dataset(list(HIDDEN)),
    "weights[1]": lambda: vral.Dataset(X0, HIDDEN),
    "x0[1]": lambda: vral.solve(PROBLEM, HIDDEN),
    "x0['w'][1]": lambda: vral.Layer(PROBLEM, {"w": HIDDEN}),
    "args['a'][1]": lambda: vral.solve(PROBLEM, X0, args={"a": HIDDEN}),
    "args[0]": lambda: vral.check(PROBLEM, X0, args=np.ma.masked_equal([1, 2], 1)),
    "limit[1]": lambda: vral.Mean(loss, HIDDEN),
    "limit[0][1]": lambda: vral.Mean(loss, [HIDDEN, X0]),
    "limit": lambda: vral.Mean(loss, np.ma.masked),
    "level[1]": lambda: vral.CVaR(loss, HIDDEN),
    "lower[1]": lambda: vral.Box(HIDDEN, 1),
    "upper[1]": lambda: vral.Simplex(upper=HIDDEN),
    "total": lambda: vral.Simplex(SCALAR),
    "radius": lambda: vral.L1Ball(SCALAR),
    "rtol": lambda: vral.VRAL(SCALAR),
    "Scaled.scale[1]": lambda: vral.Mean(Scaled(HIDDEN)),
    "Above.floor[1]": lambda: vral.solve(
        vral.Problem(Scaled(X0), domain=Above(HIDDEN)), X0
    ),
}


@pytest.mark.parametrize("place", CASES)
def test_a_masked_entry_is_refused_by_its_place(place):
    with pytest.raises(ValueError, match=re.escape(f"{place} is masked")):
        CASES[place]()


def test_an_array_with_nothing_masked_is_a_plain_array():
    def leaves(wrap):
        problem = vral.Problem(
            Scaled(wrap(X0)),
            constraints={"risk": vral.CVaR(loss, wrap(0.5), wrap(1.0))},
            data=vral.Dataset(wrap(ROWS), wrap([1, 2, 3, 4])),
            domain=vral.Box(wrap(-X0), wrap(X0)),
        )
        oracle = vral.Oracle(problem, wrap(X0), args=(wrap(X0), wrap([1, 2])))
        return jax.tree.leaves((problem, oracle))

    found = leaves(lambda value: np.ma.array(value, mask=False))
    for leaf, expected in zip(found, leaves(np.array), strict=True):
        assert type(leaf) is type(expected) and np.array_equal(leaf, expected)
