"""Spellings that hide a kink which has a rule, as jaxprs that show it."""

from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array

from .._numbers import is_floating
from .program import Step, bind, jaxpr_of

RANKINGS = frozenset({"argmax", "argmin", "sort", "top_k"})
_MOVES = {"broadcast_in_dim", "convert_element_type", "reshape", "rev", "slice", "squeeze"}


def restated_function(name: str, call: Step) -> ClosedJaxpr | None:
    """JAX's `hypot` guards against overflow with a maximum, a minimum and a quotient."""
    if name != "hypot" or not is_floating(result := call.result_types[0]):
        return None

    def norm(*sides: Array) -> Array:
        a, b = (jnp.broadcast_to(v, result.shape).astype(result.dtype) for v in sides)
        return jnp.sqrt(a**2 + b**2)

    return jaxpr_of(norm, call.operand_types)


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
