"""Trace a user's function into a pytree whose leaves are all the numbers it uses."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, PyTree

from .._precision.scope import Caller
from .analysis import mark_kinks
from .chains.search import with_chains
from .dependence import Kind, Kinds, dependence
from .flatten import flatten
from .interpreter import run
from .precision import jaxpr_in_float64
from .program import Block, Operand, Program, Slots, Step
from .restatements import RANKINGS
from .scores import score_block


class Traced(eqx.Module):
    """A function whose first argument is the variable, with its kinks numbered."""

    constants: list[Operand]
    program: Program = eqx.field(static=True)
    result_types: tuple[jax.ShapeDtypeStruct, ...] = eqx.field(static=True)
    result_tree: Any = eqx.field(static=True)

    @property
    def result(self) -> PyTree:
        """The shapes and dtypes of what the function returns."""
        return jax.tree.unflatten(self.result_tree, self.result_types)

    def __call__(self, *arguments: PyTree, **options: Any) -> tuple[PyTree, list[Array]]:
        """The result and, when smoothed with `widths`, the size of each kink's argument."""
        results, sizes = run(self.program, self.constants, _inputs(arguments), **options)
        return jax.tree.unflatten(self.result_tree, results), sizes

    def scores(self, *arguments: PyTree) -> dict[int, Array]:
        """By their slots, as a call may be `given` them."""
        whole = self.program.block
        variables = whole.inputs[: len(jax.tree.leaves(arguments[0]))]
        block = score_block(whole, variables, self.program.neck)
        values = self._part(block.steps, block.outputs, arguments)
        return dict(zip(block.outputs, values, strict=True))

    def _part(
        self, steps: tuple[Step, ...], outputs: Slots, arguments: PyTree
    ) -> list[Array]:
        block = Block(self.program.block.inputs, steps, outputs)
        program = dataclasses.replace(self.program, block=block)
        return run(program, self.constants, _inputs(arguments))[0]

    def folded(self, *arguments: PyTree) -> "Traced":
        """The same, with what follows from its last argument and constants worked out.

        That may be the factor of a fixed matrix. Only shapes are needed of the others.
        """
        program, inputs = self.program, self.program.block.inputs
        varying = set(inputs[: len(_inputs(arguments[:-1]))])
        fixed, kept = [], []
        for step in program.block.steps:
            is_fixed = varying.isdisjoint(step.inputs) and not step.has_effects
            fixed += [step] * is_fixed
            kept += [step] * (not is_fixed or step.inflates)
            varying.update(() if is_fixed else step.outputs)
        read = {slot for step in kept for slot in step.inputs} | set(program.block.outputs)
        slots = tuple(o for s in fixed if not s.inflates for o in s.outputs if o in read)
        values = self._part(tuple(fixed), slots, arguments)
        block = dataclasses.replace(program.block, steps=tuple(kept))
        program = dataclasses.replace(
            program, block=block, constants=program.constants + slots
        )
        return dataclasses.replace(
            self, constants=[*self.constants, *values], program=program
        )

    def given(self, *last: PyTree) -> "Traced":
        """The same, with its last arguments fixed at these values."""
        values, block = _inputs(last), self.program.block
        count = len(block.inputs) - len(values)
        program = dataclasses.replace(
            self.program,
            block=dataclasses.replace(block, inputs=block.inputs[:count]),
            constants=self.program.constants + block.inputs[count:],
        )
        return dataclasses.replace(
            self, constants=[*self.constants, *values], program=program
        )

    def kind(self, variable: PyTree) -> Kind:
        """How the result depends on the first argument, shaped like `variable`."""
        block = self.program.block
        kinds = dependence(self.program, block.inputs[: len(jax.tree.leaves(variable))])
        return max((kinds[slot] for slot in block.outputs), default=Kind.FIXED)


def trace(
    fn: Callable,
    *arguments: PyTree,
    caller: Caller | None = None,
    kind: Kinds = Kind.GENERAL,
) -> Traced:
    """Trace `fn`. Arrays among the arguments become inputs; other leaves are fixed.

    No trace is kept, since a function may read state that has changed in place. Equal
    traces still share one compiled program. The first argument is the variable, or a
    function of it of the given `kind`. With a `caller`, the result works in float64.
    """
    counts = [len(_inputs(argument)) for argument in arguments]
    # Flattening traces the derivative rules, which have products of their own.
    with jax.default_matmul_precision("highest"):
        closed, result_tree = _jaxpr(fn, arguments, caller)
        program, constants = flatten(closed, counts[0], samples=sum(counts[1:2]))
        if _has_choice(program, counts[0]):
            program, constants = _with_pieces_joined(closed, counts[0], sum(counts[1:2]))
    slots = program.block.inputs
    program = mark_kinks(
        program, constants, slots[: counts[0]], slots[counts[0] : sum(counts[:2])], kind
    )
    return Traced(constants, program, _result_types(closed), result_tree)


def trace_exact(fn: Callable, *arguments: PyTree, caller: Caller) -> Traced:
    """The same for a function that is never smoothed, such as a projection."""
    with jax.default_matmul_precision("highest"):
        closed, result_tree = _jaxpr(fn, arguments, caller)
        variables = len(_inputs(arguments[0]))
        program, constants = flatten(closed, variables, keeps_rules=True)
    return Traced(constants, program, _result_types(closed), result_tree)


def _jaxpr(
    fn: Callable, arguments: PyTree, caller: Caller | None
) -> tuple[ClosedJaxpr, Any]:
    leaves, tree = jax.tree.flatten(arguments)
    types = [jax.ShapeDtypeStruct(v.shape, v.dtype) for v in leaves if _is_input(v)]
    fixed = [None if _is_input(leaf) else leaf for leaf in leaves]

    def of_inputs(*inputs: Array) -> PyTree:
        given = iter(inputs)
        return fn(*tree.unflatten([next(given) if v is None else v for v in fixed]))

    if caller is not None:
        return jaxpr_in_float64(of_inputs, types, caller)
    closed, result = jax.make_jaxpr(of_inputs, return_shape=True)(*types)
    return closed, jax.tree.structure(result)


def _result_types(closed: ClosedJaxpr) -> tuple[jax.ShapeDtypeStruct, ...]:
    return tuple(jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in closed.out_avals)


def _has_choice(program: Program, variables: int) -> bool:
    """Whether the variable decides which piece or which entry is used."""
    choices = [s for s in program.block.walk() if s.is_switch or s.name in RANKINGS]
    kinds = dependence(program, program.block.inputs[:variables]) if choices else {}
    return any(kinds[slot] for step in choices for slot in step.inputs)


def _with_pieces_joined(
    closed: ClosedJaxpr, variables: int, samples: int
) -> tuple[Program, list[Operand]]:
    program, constants = flatten(closed, variables, merges=True, samples=samples)
    kinds = dependence(program, program.block.inputs[:variables])
    unbounded = {
        slot
        for slot, value in zip(program.constants, constants, strict=True)
        if isinstance(value, np.ndarray) and value.size == 1 and not np.isfinite(value)
    }
    block = with_chains(program.block, kinds, unbounded)
    return dataclasses.replace(program, block=block), constants


def _inputs(arguments: PyTree) -> list[Operand]:
    return [leaf for leaf in jax.tree.leaves(arguments) if _is_input(leaf)]


def _is_input(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)
