"""Every operation on x is smooth, has a rule, or is named and proves nothing."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core

import vral_jax as vral
from vral_jax._smoothing import primitives
from vral_jax._smoothing.tracing import trace

CLASSES = [
    getattr(primitives, name)
    for name in (
        "SMOOTH",
        "KINKS",
        "ORDERINGS",
        "UNKNOWN",
        "DISCRETE",
        "CALLS",
        "CONTROL",
        "CUSTOM",
    )
]


@pytest.mark.core
def test_table_has_every_public_primitive_of_this_jax_once():
    public = {
        value.name
        for module in (jax.lax, jax.lax.linalg, core.primitives)
        for value in vars(module).values()
        if isinstance(value, core.Primitive)
    }
    assert len(public) > 150 and public - set().union(*CLASSES) == set()
    assert not any(a & b for a, b in itertools.combinations(CLASSES, 2))


def from_the_future(x):
    primitive = core.Primitive("novelty")
    primitive.def_abstract_eval(lambda aval: aval)
    return primitive.bind(x)


@pytest.mark.core
@pytest.mark.parametrize(
    ("fn", "unknown"),
    [
        (lambda x: jax.lax.sort_key_val(x, x**2)[1], ("sort",)),
        (lambda x: jnp.where(x.sum() > 0, x, 0), ("a comparison",)),
        (lambda x: x[jnp.argmax(x) - 1], ("argmax",)),
        (lambda x: jnp.linalg.eigh(jnp.outer(x, x))[1], ("eigh",)),
        (lambda x: jnp.where(x > 0, jnp.round(x), 0) + x, ("round",)),
        (lambda x: x * x.astype(jnp.int32), ("a cast to int32",)),
        (lambda x: jnp.maximum(1j * x, 1).real, ("max of a complex number",)),
        (lambda x: jax.lax.scan(lambda c, z: (c + jnp.floor(z), c), 0.0, x)[0], ("floor",)),
        (lambda x: jax.lax.while_loop(lambda z: z[0] < 9, jnp.exp, x), ("a comparison",)),
        (from_the_future, ("novelty",)),
        (lambda x: x * jnp.sort(jnp.arange(3.0)), ()),
        (lambda x: jax.nn.logsumexp(x) + jax.nn.softplus(x) + jax.nn.relu(x), ()),
        (lambda x: jnp.linalg.slogdet(jnp.diag(x))[1] + jnp.linalg.inv(jnp.diag(x)), ()),
    ],
)
def test_operation_without_a_rule_is_found(fn, unknown):
    assert trace(fn, jnp.ones(3)).program.unknown == unknown


def test_unknown_operation_yields_no_proof_and_is_named_in_a_failure():
    def solve(limit):
        def in_pieces(x, *_):
            return jnp.where(jnp.floor(x) == 0, x**2 / 2, x - 0.5)

        huber = vral.Mean(in_pieces, limit)
        problem = vral.Problem(
            lambda x, *_: -x, constraints={"h": huber}, domain=vral.Box(0, 9)
        )
        return vral.solve(problem, 0.5, throw=False)

    good, bad = solve(2.0), solve(-1.0)
    assert good.status == vral.Status.solved and not good.gap_is_proven
    assert good.x == pytest.approx(2.5, rel=1e-4)
    assert "no rule covers" in bad.message and "floor in constraint 'h'" in bad.message


def test_operation_without_a_derivative_is_refused_by_name():
    def outside(x, *_):
        return jax.pure_callback(np.square, x, x, vmap_method="expand_dims")

    with pytest.raises(ValueError, match="the objective twice.*pure_callback.*custom_jvp"):
        vral.solve(vral.Problem(outside), 1.0)
