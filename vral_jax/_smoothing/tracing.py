"""Trace a user's function into a pytree whose leaves are all the numbers it uses."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from .._precision.scope import Caller, has_x64
from . import flow
from .analysis import mark_kinks
from .chains.search import with_chains
from .dependence import Kind, Kinds, dependence
from .flatten import Flattener
from .interpreter import Interpreter
from .jaxprs import Operand
from .program import Block, Program, Slot, Slots, Step
from .restatements import RANKINGS
from .widening import Widening, traced_for


class Traced(eqx.Module):
    """A function whose first argument is the variable, with its kinks numbered."""

    constants: list[Operand]
    program: Program = eqx.field(static=True)
    result_tree: Any = eqx.field(static=True)

    @property
    def result(self) -> PyTree:
        """The shapes and dtypes of what the function returns."""
        types = (jax.ShapeDtypeStruct(s.shape, s.dtype) for s in self.program.block.outputs)
        return jax.tree.unflatten(self.result_tree, types)

    def __call__(self, *arguments: PyTree, **options: Any) -> tuple[PyTree, list[Array]]:
        """The result and, when smoothed with `widths`, the size of each kink's argument."""
        interpreter = self._interpreter(entrywise=self.program.entrywise, **options)
        results = interpreter.block(self.program.block, _inputs(arguments))
        return self.result_tree.unflatten(results), list(interpreter.sizes.values())

    def scores(self, *arguments: PyTree) -> dict[Slot, Array]:
        """By their slots, as a call may be `given` them."""
        slots = self.program.scores
        return dict(zip(slots, self._values(slots, arguments), strict=True))

    def folded(self, *arguments: PyTree) -> "Traced":
        """The same, with what follows from its last argument and constants worked out.

        That may be the factor of a fixed matrix. Only shapes are needed of the others.
        """
        block = self.program.block
        sources = [slot for slot in block.inputs if slot.varies or slot.is_sampled]
        sources += flow.results(step for step in block.steps if step.has_effects)
        changing = flow.downstream(block.steps, sources)

        def stays(step: Step) -> bool:
            # A broadcast, for one, is cheaper to repeat than to store.
            made, read = (sum(s.size for s in side) for side in (step.outputs, step.inputs))
            return step.has_effects or made > read or not changing.isdisjoint(step.inputs)

        kept = tuple(filter(stays, block.steps))
        read = {slot for step in kept for slot in step.inputs}.union(block.outputs)
        fixed = flow.results(step for step in block.steps if not stays(step))
        slots = tuple(slot for slot in fixed if slot in read)
        block = dataclasses.replace(block, steps=kept)
        return self._with_constants(block, slots, self._values(slots, arguments))

    def given(self, *last: PyTree) -> "Traced":
        """The same, with its last arguments fixed at these values."""
        values, block = _inputs(last), self.program.block
        count = len(block.inputs) - len(values)
        rest = dataclasses.replace(block, inputs=block.inputs[:count])
        return self._with_constants(rest, block.inputs[count:], values)

    def kind(self, variable: PyTree) -> Kind:
        """How the result depends on the first argument, shaped like `variable`."""
        block = self.program.block
        kinds = dependence(self.program, block.inputs[: len(jax.tree.leaves(variable))])
        return max((kinds[s] for s in block.outputs if s in kinds), default=Kind.FIXED)

    def _interpreter(self, **options: Any) -> Interpreter:
        values = dict(zip(self.program.constants, self.constants, strict=True))
        return Interpreter(values, self.program.entries, **options)

    def _values(self, slots: Slots, arguments: PyTree) -> list[Array]:
        whole = self.program.block
        part = Block(whole.inputs, flow.needed(whole.steps, slots), slots)
        return self._interpreter().block(part, _inputs(arguments))

    def _with_constants(self, block: Block, slots: Slots, values: Sequence) -> "Traced":
        constants = self.program.constants + slots
        program = dataclasses.replace(self.program, block=block, constants=constants)
        return Traced([*self.constants, *values], program, self.result_tree)


def trace(
    fn: Callable,
    *arguments: PyTree,
    caller: Caller | None = None,
    kind: Kinds = Kind.GENERAL,
    is_exact: bool = False,
) -> Traced:
    """Trace `fn`. Arrays among the arguments become inputs; other leaves are fixed.

    No trace is kept, since a function may read state that has changed in place. Equal
    traces still share one compiled program. The first argument is the variable, or a
    function of it of the given `kind`. With a `caller`, the result works in float64.
    """
    leaves, tree = jax.tree.flatten(arguments)
    types = [jax.ShapeDtypeStruct(v.shape, v.dtype) for v in leaves if _is_input(v)]
    counts = [len(_inputs(argument)) for argument in arguments[:2]]
    # JAX may hold on to the traced function, which must not keep the arrays alive.
    fixed = [None if _is_input(leaf) else leaf for leaf in leaves]

    def of_inputs(*inputs: Array) -> PyTree:
        given = iter(inputs)
        return fn(*tree.unflatten([next(given) if v is None else v for v in fixed]))

    with jax.default_matmul_precision("highest"):
        if caller is None:
            closed, result = jax.make_jaxpr(of_inputs, return_shape=True)(*types)
            widening = Widening(has_x64())
        else:
            closed, result, widening = traced_for(caller, of_inputs, types)
        program, constants = Flattener(widening, is_exact)(closed, types, *counts)
        variables = program.block.inputs[: counts[0]]
        if not is_exact and _has_choice(program, variables):
            program, constants = Flattener(widening, merges=True)(closed, types, *counts)
            program = with_chains(program, constants, dependence(program, variables))
    program = program if is_exact else mark_kinks(program, constants, variables, kind)
    return Traced(constants, program, jax.tree.structure(result))


def _has_choice(program: Program, variables: Slots) -> bool:
    """Whether the variable decides which piece or which entry is used."""
    steps = list(program.block.walk())
    choices = [step for step in steps if step.is_switch or step.name in RANKINGS]
    varying = flow.downstream(steps if choices else (), variables, flow.slopes)
    return any(varying.intersection(step.inputs) for step in choices)


def _inputs(arguments: PyTree) -> list[Operand]:
    return [leaf for leaf in jax.tree.leaves(arguments) if _is_input(leaf)]


def _is_input(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)
