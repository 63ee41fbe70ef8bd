"""The start, the data and the key, checked and put in the oracle's terms."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._numbers import is_floating, is_number_list, is_traced, unmasked
from .._problem.data import Dataset, Sampler
from .._problem.mesh import check_context
from .._rows.samples import KEY_KIND, Draws, Rows
from .._rows.spread import Source, Spread
from .._smoothing.tracing import trace


def as_start(x0: PyTree) -> PyTree:
    """`x0` as arrays of the working dtype: its own, or JAX's default for integers."""
    x0 = jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, jax.Array | float) else np.asarray(leaf),
        unmasked(x0, "x0"),
        is_leaf=is_number_list,
    )
    leaves = jax.tree.leaves(x0)
    if sum(map(np.size, leaves)) == 0:
        raise ValueError("x0 is empty: it must hold at least one number.")
    if any(not isinstance(v, float) and v.dtype.kind in "OSUMmc" for v in leaves):
        raise ValueError("x0 must hold real numbers only.")
    floats = [leaf.dtype for leaf in leaves if is_floating(leaf)]
    widest = max(floats, key=lambda dtype: dtype.itemsize, default=float)
    dtype = jax.dtypes.canonicalize_dtype(widest)
    if dtype.itemsize < 4:
        raise ValueError(f"x0 has dtype {dtype}, but the solver needs float32 or float64.")
    if not is_traced(x0) and not all(np.all(np.isfinite(leaf)) for leaf in leaves):
        raise ValueError("x0 must be finite, but holds NaN or infinity.")
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), x0)


def as_source(data: Dataset | Sampler | None, args: PyTree, key: Any, dtype: Any) -> Source:
    key = None if key is None else _as_key(key)
    if data is None:
        return Rows(None, None, None, dtype)
    if data.mesh is not None:
        check_context()
    if isinstance(data, Dataset):
        rows = Rows(data.rows, data.weights, key, dtype)
        return rows if data.mesh is None else Spread(rows, data.mesh, data._count)
    if key is None:
        raise ValueError("A problem with a Sampler needs a key: key=jax.random.key(0).")
    try:
        draw = trace(data.draw, key, args)
    except TypeError as error:
        raise ValueError(
            f"Could not evaluate the sampler as draw(key, args): {error}"
        ) from error
    draws = Draws(draw, key, eqx.filter(args, eqx.is_array), dtype)
    return draws if data.mesh is None else Spread(draws, data.mesh, None)


def _as_key(key: Any) -> PRNGKeyArray:
    """A Threefry key, since under `vmap` an RBG key's draw depends on its batch."""
    is_typed = jnp.issubdtype(getattr(key, "dtype", int), jax.dtypes.prng_key)
    if is_typed and key.shape != ():
        raise ValueError(f"key must be a single key, got shape {key.shape}.")
    words = jax.random.key_data(key) if is_typed else key
    is_raw = getattr(words, "dtype", None) == np.uint32 and words.shape in ((2,), (4,))
    if not (is_typed or is_raw):
        raise ValueError(f"key must be a JAX key such as jax.random.key(0), got {key!r}.")
    key = jax.random.wrap_key_data(jnp.resize(words, 2), impl=KEY_KIND)
    return functools.reduce(jax.random.fold_in, words[2:], key)
