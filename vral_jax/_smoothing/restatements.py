"""Spellings that hide a kink or an infinite slope, as jaxprs that show it."""

import functools
from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr
from jax.scipy import special
from jaxtyping import Array

from .._numbers import is_floating
from .library import definition, definitions_of
from .program import Step, bind, jaxpr_of

RANKINGS = frozenset({"argmax", "argmin", "sort", "top_k"})
_MOVES = {"broadcast_in_dim", "convert_element_type", "reshape", "rev", "slice", "squeeze"}


def restated_function(body: ClosedJaxpr, call: Step) -> ClosedJaxpr | None:
    """What to read in the place of this call's body, if it is one of these of JAX's."""
    for function, restate in _FUNCTIONS.items():
        if definition(body) in definitions_of(function):
            is_real = all(map(is_floating, call.result_types))
            restated = functools.partial(restate, call)
            return jaxpr_of(restated, call.operand_types) if is_real else None
    return None


def _hypot(call: Step, *sides: Array) -> Array:
    """JAX guards against overflow with a maximum, a minimum and a quotient."""
    a, b = _promoted(call, sides)
    return jnp.sqrt(a**2 + b**2)


def _divergence(call: Step, *sides: Array) -> Array:
    """p log(p / q) + k (q − p), where k is 0 for `rel_entr` and 1 for `kl_div`.

    Their shared derivative rule gives a slope of 0 at p = 0, where the true one is −∞.
    """
    [k] = bind(call.equation, [jnp.zeros_like(sides[0]), jnp.ones_like(sides[1])])
    p, q = _promoted(call, sides)
    is_inside = (p > 0) & (q > 0)
    a, b = (jnp.where(is_inside, side, 1) for side in (p, q))
    on_edge = jnp.where((p == 0) & (q >= 0), 0, jnp.inf)
    inside = -special.entr(a) - special.xlogy(a, b)
    return jnp.where(is_inside, inside, on_edge) + k * (q - p)


def _promoted(call: Step, operands: Sequence[Array]) -> list[Array]:
    [result] = call.result_types
    return [jnp.broadcast_to(v, result.shape).astype(result.dtype) for v in operands]


_FUNCTIONS: dict[Callable, Callable[..., Array]] = {
    jnp.hypot: _hypot,
    special.rel_entr: _divergence,
    special.kl_div: _divergence,
}


def restated_pick(
    step: Step, earlier: Iterable[Step], zeros: set[int]
) -> ClosedJaxpr | None:
    """`z[argmax(z)]` and `z[argsort(z)[-2:]]`, as functions of a vector z in its order."""
    is_pick = step.name in ("gather", "dynamic_slice") and len(step.inputs) == 2
    if not is_pick or tuple(step.params["slice_sizes"]) != (1,):
        return None
    makers = {slot: maker for maker in earlier for slot in maker.outputs}
    moves, index = [], step.inputs[1]
    while (maker := makers.get(index)) and maker.name in _MOVES | {"select_n"}:
        if maker.name != "select_n":
            moves.insert(0, maker)
        elif not _wraps_negatives(maker, makers, zeros):
            return None
        index = maker.inputs[maker.name == "select_n"]
    if not (maker and maker.name in RANKINGS and _ranks(maker, step.inputs[0], makers)):
        return None
    ranking = maker

    def pick(z: Array) -> Sequence[Array]:
        kind = ranking.result_types[-1]
        ordered = {
            "argmax": lambda: jnp.max(z, keepdims=True),
            "argmin": lambda: jnp.min(z, keepdims=True),
            "sort": lambda: jnp.sort(z),
            "top_k": lambda: jax.lax.top_k(z, kind.size)[0],
        }[ranking.name]()
        places = jnp.arange(kind.size, dtype=kind.dtype).reshape(kind.shape)
        for move in moves:
            places = bind(move.equation, [places])[0]
        return bind(step.equation, [ordered, places])

    return jaxpr_of(pick, step.operand_types[:1])


def _wraps_negatives(choice: Step, makers: dict[int, Step], zeros: set[int]) -> bool:
    """Whether it is the `where(i < 0, i + n, i)` of JAX's indexing."""
    test = makers.get(choice.inputs[0])
    if test is None or test.name != "lt":
        return False
    return test.inputs[0] == choice.inputs[1] and test.inputs[1] in zeros


def _ranks(ranking: Step, slot: int, makers: dict[int, Step]) -> bool:
    carried = [makers.get(other) for other in ranking.inputs[1:]]
    names = [maker and maker.name for maker in carried]
    return ranking.inputs[0] == slot and names == ["iota"] * (ranking.name == "sort")
