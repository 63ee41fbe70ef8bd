"""A short `scan` that is affine, as linear dynamics are, is read as one matrix product.

The matrix depends on neither the variable nor the sample, so a solve forms it once. The
product is then a score of each row, and no derivative has to run the loop.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array

from .._numbers import is_floating, replaced
from .._problem.layout import Layout
from .program import Step, bind, jaxpr_of
from .scores import is_affine_in

# With a larger matrix, the loop is the cheaper.
_MOST_ENTRIES = 2**14


def as_product(step: Step, moves: Sequence[bool]) -> ClosedJaxpr | None:
    """Each operand that `moves` depends on the variable or on the sample."""
    places = [place for place, flag in enumerate(moves) if flag]
    kinds, body = [step.operand_types[place] for place in places], step.bodies[0]
    sizes = [
        sum(math.prod(kind.shape) for kind in side) for side in (kinds, step.result_types)
    ]
    if not all(map(is_floating, kinds)) or not 0 < math.prod(sizes) <= _MOST_ENTRIES:
        return None
    constants, carries = step.scan_layout()
    carried = [
        p
        for p in range(constants, constants + carries)
        if is_floating(step.operand_types[p])
    ]
    if not is_affine_in(body, tuple(body.inputs[place] for place in places + carried)):
        return None
    layout, real = (
        Layout.of(kinds),
        [i for i, k in enumerate(step.result_types) if is_floating(k)],
    )

    def product(*operands: Array) -> list[Array]:
        def run(flat: Array) -> tuple[list[Array], Sequence[Array]]:
            results = bind(
                step.equation, replaced(operands, places, layout.unflatten(flat))
            )
            return [results[index] for index in real], results

        flat = layout.flatten([operands[place] for place in places])
        matrices, results = jax.jacfwd(run, has_aux=True)(jnp.zeros(flat.shape, flat.dtype))
        return replaced(
            results,
            real,
            [results[i] + m @ flat for i, m in zip(real, matrices, strict=True)],
        )

    is_uniform = len({kind.dtype for kind in kinds}) == 1 and not step.has_effects
    return jaxpr_of(product, step.operand_types) if is_uniform else None
