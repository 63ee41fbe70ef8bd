"""A logarithm, root or quotient has an edge only where its argument can reach 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from vral_jax._smoothing.tracing import trace

MASK = np.array([True, False, True])
CLEAR = {
    "logsumexp": jax.nn.logsumexp,
    "masked logsumexp": lambda x: jax.nn.logsumexp(x, where=MASK),
    "log_softmax": jax.nn.log_softmax,
    "softplus": lambda x: jnp.log(1 + jnp.exp(x)),
    "softplus by log1p": lambda x: jnp.log1p(jnp.exp(x)),
    "log of a mean": lambda x: jnp.log(jnp.mean(jnp.exp(2 * x))),
    "sigmoid": lambda x: -jnp.log(1 / (1 + jnp.exp(-x))),
    "log cosh": lambda x: jnp.log(jnp.cosh(x)),
    "of a kink": lambda x: jax.nn.logsumexp(jnp.where(x > 0, x, 0)),
}
EDGED = {
    "log": jnp.log,
    "log1p": jnp.log1p,
    "a difference": lambda x: -jnp.log(1 - jnp.exp(x)),
    "a negative constant": lambda x: jnp.log(jnp.exp(x) + -1.0),
    "a square": lambda x: 1 / (0.0 + x**2),
    "weights of any sign": lambda x: jnp.log(jnp.sum(jnp.exp(x) * np.array([1.0, -1, 1]))),
    "one of two": lambda x: jax.nn.logsumexp(x) - jnp.log(x[0]),
}


@pytest.mark.parametrize("name", CLEAR | EDGED)
def test_only_an_argument_that_can_vanish_has_an_edge(name):
    assert trace((CLEAR | EDGED)[name], np.ones(3)).program.has_edge == (name in EDGED)
