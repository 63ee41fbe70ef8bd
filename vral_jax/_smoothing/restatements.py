"""Spellings that hide a kink or an infinite slope, as jaxprs that show it."""

import functools
from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jax.scipy import special
from jaxtyping import Array

from .._numbers import is_floating
from .jaxprs import bind, jaxpr_of, types_of
from .library import definition, definitions_of
from .program import Slot, Step

RANKINGS = frozenset({"argmax", "argmin", "sort", "top_k"})
_MOVES = {"broadcast_in_dim", "convert_element_type", "reshape", "rev", "slice", "squeeze"}


def restated_function(body: ClosedJaxpr, call: JaxprEqn) -> ClosedJaxpr | None:
    """What to read in the place of this call's body, if it is one of these of JAX's."""
    is_real = all(map(is_floating, types_of(call.outvars)))
    for function, restate in _FUNCTIONS.items():
        if is_real and definition(body) in definitions_of(function):
            return jaxpr_of(functools.partial(restate, call), types_of(call.invars))
    return None


def _hypot(call: JaxprEqn, *sides: Array) -> Array:
    """JAX guards against overflow with a maximum, a minimum and a quotient."""
    a, b = _promoted(call, sides)
    return jnp.sqrt(a**2 + b**2)


def _divergence(call: JaxprEqn, *sides: Array) -> Array:
    """p log(p / q) + k (q − p), where k is 0 for `rel_entr` and 1 for `kl_div`.

    Their shared derivative rule gives a slope of 0 at p = 0, where the true one is −∞.
    """
    [k] = bind(call, [jnp.zeros_like(sides[0]), jnp.ones_like(sides[1])])
    p, q = _promoted(call, sides)
    is_inside = (p > 0) & (q > 0)
    a, b = (jnp.where(is_inside, side, 1) for side in (p, q))
    on_edge = jnp.where((p == 0) & (q >= 0), 0, jnp.inf)
    inside = -special.entr(a) - special.xlogy(a, b)
    return jnp.where(is_inside, inside, on_edge) + k * (q - p)


def _promoted(call: JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    [result] = types_of(call.outvars)
    return [jnp.broadcast_to(v, result.shape).astype(result.dtype) for v in operands]


_FUNCTIONS: dict[Callable, Callable[..., Array]] = {
    jnp.hypot: _hypot,
    special.rel_entr: _divergence,
    special.kl_div: _divergence,
}


def restated_pick(step: Step, earlier: Iterable[Step]) -> ClosedJaxpr | None:
    """`z[argmax(z)]` and `z[argsort(z)[-2:]]`, as functions of a vector z in its order."""
    is_pick = step.name in ("gather", "dynamic_slice") and len(step.inputs) == 2
    if not is_pick or tuple(step.params["slice_sizes"]) != (1,):
        return None
    makers = {slot: maker for maker in earlier for slot in maker.outputs}
    moves, (vector, index) = [], step.inputs
    while (maker := makers.get(index)) and (maker.name in _MOVES or _wraps(maker, makers)):
        moves = [maker] * (maker.name in _MOVES) + moves
        index = maker.inputs[maker.name == "select_n"]
    if not (maker and maker.name in RANKINGS and maker.inputs[0] == vector):
        return None
    carried = [slot in makers and makers[slot].name for slot in maker.inputs[1:]]
    name, ranks = maker.name, maker.outputs[-1]

    def pick(z: Array, _: Array) -> Sequence[Array]:
        ordered = {
            "argmax": lambda: jnp.max(z, keepdims=True),
            "argmin": lambda: jnp.min(z, keepdims=True),
            "sort": lambda: jnp.sort(z),
            "top_k": lambda: jax.lax.top_k(z, ranks.size)[0],
        }[name]()
        places = jnp.arange(ranks.size, dtype=ranks.dtype).reshape(ranks.shape)
        for move in moves:
            [places] = move.apply([places])
        return step.apply([ordered, places])

    return jaxpr_of(pick, step.inputs) if carried == ["iota"] * (name == "sort") else None


def _wraps(choice: Step, makers: dict[Slot, Step]) -> bool:
    """Whether it is the `where(i < 0, i + n, i)` of JAX's indexing."""
    test = makers.get(choice.inputs[0]) if choice.name == "select_n" else None
    if test is None or test.name != "lt":
        return False
    return test.inputs[0] == choice.inputs[1] and test.inputs[1].literal == 0
