"""A short `scan` that is affine, as linear dynamics are, is read as one matrix product.

The matrix depends on neither the variable nor the sample, so a solve forms it once. The
product is then a score of each row, and no derivative has to run the loop.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array

from .._numbers import is_floating
from .._problem.layout import Layout
from .interpreter import Interpreter
from .jaxprs import Operand, jaxpr_of
from .program import Slot, Step
from .scores import curved_slots

# With a larger matrix, the loop is the cheaper.
_MOST_ENTRIES = 2**14


def as_product(scan: Step, constants: Mapping[Slot, Operand]) -> ClosedJaxpr | None:
    [body], moving = scan.bodies, {s for s in scan.inputs if s.varies or s.is_sampled}
    entries = sum(slot.size for slot in moving) * sum(slot.size for slot in scan.outputs)
    is_uniform = len({slot.dtype for slot in moving}) == 1 and not scan.has_effects
    if not (is_uniform and all(map(is_floating, moving)) and 0 < entries <= _MOST_ENTRIES):
        return None
    inner = [s for s in body.inputs if is_floating(s) and (s.varies or s.is_sampled)]
    if curved_slots(body, [*moving, *inner]):
        return None

    def product(*operands: Array) -> list[Array]:
        given = dict(zip(scan.inputs, operands, strict=True))
        layout = Layout.of(moved := {slot: given[slot] for slot in moving})
        flat = layout.flatten(moved)

        def run(flat: Array) -> tuple[list[Array | None], list[Array]]:
            values = {**constants, **given, **layout.unflatten(flat)}
            results = Interpreter(values).control(scan)
            return [v if is_floating(v) else None for v in results], results

        matrices, results = jax.jacfwd(run, has_aux=True)(jnp.zeros(flat.shape, flat.dtype))
        pairs = zip(results, matrices, strict=True)
        return [at_0 if matrix is None else at_0 + matrix @ flat for at_0, matrix in pairs]

    return jaxpr_of(product, scan.inputs)
