"""A layer's leaves, as a release saved them, land in their places."""

import functools

import equinox as eqx
import jax
import numpy as np
import pytest

import vral_jax as vral
from tests.promises.files import FORMATS, folder
from tests.promises.models import later_layers, layers

pytestmark = pytest.mark.core

FILES = [path for number in FORMATS for path in sorted(folder(number).glob("*.eqx"))]


@functools.cache
def built(scale, x64):
    with jax.enable_x64(x64):
        return layers(scale) | later_layers(scale)


def values(layer):
    """A data set counts by its rows and weights, however it holds them."""

    def is_data(node):
        return isinstance(node, vral.Dataset)

    def opened(node):
        return (node.rows, node.weights) if is_data(node) else node

    return jax.tree.leaves(jax.tree.map(opened, layer, is_leaf=is_data))


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name} {path.stem}")
def test_a_released_layer_opens_whole(path):
    prefix, _, name = path.stem.partition("-")
    x64 = prefix == "layer"
    with jax.enable_x64(x64), open(path, "rb") as file:
        loaded = eqx.tree_deserialise_leaves(file, built(0.5, x64)[name])
        assert file.read() == b""
        pairs = list(zip(values(loaded), values(built(1.0, x64)[name]), strict=True))
    # With x64 off, the files hold numbers that were rounded to float32.
    rounding = 0 if x64 else np.finfo(np.float32).eps
    for found, expected in pairs:
        if eqx.is_array_like(expected):
            assert np.shape(found) == np.shape(expected)
            np.testing.assert_allclose(found, expected, rtol=rounding)
        else:
            assert found == expected
