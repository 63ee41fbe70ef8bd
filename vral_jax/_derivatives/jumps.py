"""The numbers of a problem in which the samples' own derivatives say nothing."""

import jax
from jaxtyping import Array, PyTree

from .._oracle.oracle import Oracle
from .._rows.draws import Draws
from .._rows.spread import Spread
from .._smoothing.jumps import jump_sources, sources
from .._smoothing.program import Slot
from .._smoothing.tracing import Traced


def tangents_at_jumps(oracle: Oracle, tangents: Oracle) -> list[Array]:
    """Those of the numbers that move a jump, such as a Bernoulli draw's probability.

    On a data set a function's jumps are flat between the rows, so a derivative of 0 is
    exact. The edge of a `given` stands for one of the distribution, and counts there too.
    """
    source, moved_source = (_part(each) for each in (oracle, tangents))
    is_drawn = isinstance(source, Draws)
    variables, columns = len(oracle.layout.shapes), len(jax.tree.leaves(source.example()))
    args = _aligned(oracle.functions.args, tangents.functions.args)

    functions = []
    for term, moved in zip(oracle.functions.terms, tangents.functions.terms, strict=True):
        functions += [(term.fn, moved.fn, variables)] * is_drawn
        if term.given is not None and moved.given is not None:
            functions.append((term.given.fn, moved.given.fn, 0))

    found, jumping_columns = [], set()
    for fn, moved, count in functions:
        inputs = fn.program.block.inputs
        sample = inputs[count : count + columns]
        slots = jump_sources(fn.program, sample, inputs[:count])
        found += _among(slots, fn, moved, args)
        jumping_columns.update(i for i, slot in enumerate(sample) if slot in slots)
    if isinstance(source, Draws) and isinstance(moved_source, Draws):
        program = source.draw.program
        slots = jump_sources(program, program.block.inputs[:1], ())
        slots |= sources(program, (program.block.outputs[i] for i in jumping_columns))
        own_args = _aligned(source.args, moved_source.args)
        found += _among(slots, source.draw, moved_source.draw, own_args)
    return found


def _part(oracle: Oracle) -> PyTree:
    source = oracle.reader.source
    return source.source if isinstance(source, Spread) else source


def _aligned(values: PyTree, tangents: PyTree) -> list[Array | None]:
    """A tangent for each leaf, or None where it is 0."""
    return jax.tree.structure(values).flatten_up_to(tangents)


def _among(slots: set[Slot], fn: Traced, moved: Traced, args: list[Array | None]) -> list:
    inputs = fn.program.block.inputs
    places = *fn.program.constants, *inputs[len(inputs) - len(args) :]
    pairs = zip(places, [*moved.constants, *args], strict=True)
    return [tangent for slot, tangent in pairs if slot in slots and tangent is not None]
