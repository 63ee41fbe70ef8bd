"""The user's data and key, checked and made into a source of samples."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._precision.scope import Caller
from .._precision.words import widened
from .._problem.data import Dataset, Sampler, contents
from .._problem.mesh import automatic, check_context
from .._smoothing.tracing import trace
from .dataset import Rows
from .draws import Draws
from .sample import KEY_KIND
from .spread import Source, Spread


def as_source(
    data: Dataset | Sampler | None, args: PyTree, key: PRNGKeyArray | None, caller: Caller
) -> Source:
    key = None if key is None else _as_key(key)
    if data is None:
        return Rows(None, None, None)
    if data.mesh is not None:
        check_context()
    if isinstance(data, Dataset):
        columns, weights, count = contents(data)
        rows = Rows(columns, widened(weights), key)
        return rows if data.mesh is None else Spread(rows, automatic(data.mesh), count)
    if key is None:
        raise ValueError("A problem with a Sampler needs a key: key=jax.random.key(0).")
    try:
        draw = trace(data.draw, key, args, caller=caller)
    except TypeError as error:
        raise ValueError(
            f"Could not evaluate the sampler as draw(key, args): {error}"
        ) from error
    draws = Draws(draw, key, eqx.filter(args, eqx.is_array))
    return draws if data.mesh is None else Spread(draws, automatic(data.mesh), None)


def _as_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A Threefry key, since under `vmap` an RBG key's draw depends on its batch."""
    is_typed = jnp.issubdtype(getattr(key, "dtype", int), jax.dtypes.prng_key)
    if is_typed and key.shape != ():
        raise ValueError(f"key must be a single key, got shape {key.shape}.")
    words = jax.random.key_data(key) if is_typed else key
    is_raw = getattr(words, "dtype", None) == np.uint32 and words.shape in ((2,), (4,))
    if not (is_typed or is_raw):
        raise ValueError(f"key must be a JAX key such as jax.random.key(0), got {key!r}.")
    key = jax.random.wrap_key_data(jnp.resize(words, (2,)), impl=KEY_KIND)
    return functools.reduce(jax.random.fold_in, words[2:], key)
