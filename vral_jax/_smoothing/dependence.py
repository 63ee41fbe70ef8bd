"""How each value of a program depends on the variable."""

import enum
from collections.abc import Container

from . import flow, library, primitives
from .program import Program, Slot, Slots, Step, walk


class Kind(enum.IntEnum):
    """The root of `SQUARES` is a norm."""

    FIXED = 0
    SQUARES = 1
    GENERAL = 2


# One for a whole array, or one for each place along its first axis.
Kinds = Kind | tuple[Kind, ...]


def dependence(
    program: Program, variables: Slots, kind: Kinds = Kind.GENERAL
) -> dict[Slot, Kind]:
    """The kind of each slot that has a slope in the `variables`, which are of this one."""
    steps = list(walk(program.block.steps, opens_chains=True))
    varying = flow.downstream(steps, variables, flow.slopes)
    by_place = kind if isinstance(kind, tuple) else (kind,)

    def makes_squares(step: Step) -> bool:
        if isinstance(kind, tuple) and step.name == "slice" and step.inputs[0] in variables:
            span = slice(step.params["start_indices"][0], step.params["limit_indices"][0])
            return Kind.GENERAL not in kind[span]
        is_product = step.name in primitives.PRODUCTS and varying.issuperset(step.inputs)
        return is_product or exponent(step) == 2

    def keeps_squares(step: Step) -> bool:
        is_scaling = step.name == "div" and step.inputs[1] not in varying
        return step.name in primitives.KEEP_SQUARES or is_scaling or bool(step.bodies)

    others = [step for step in steps if not makes_squares(step)]
    sources = flow.results(step for step in others if not keeps_squares(step))
    sources += variables if Kind.GENERAL in by_place else ()
    general = flow.downstream(others, varying.intersection(sources), flow.slopes)
    return {slot: Kind.GENERAL if slot in general else Kind.SQUARES for slot in varying}


def kinds_of_result(program: Program, variables: Slots) -> Kinds:
    """Those of a function of one array. The parts of a stack keep their own."""
    kinds, [result] = dependence(program, variables), program.block.outputs
    for step in program.block.steps:
        is_stack = step.name in ("concatenate", "stack") and result in step.outputs
        if is_stack and step.params.get("dimension", step.params.get("axis")) == 0:
            return tuple(
                kinds.get(slot, Kind.GENERAL)
                for slot in step.inputs
                for _ in range(1 if step.name == "stack" else slot.shape[0])
            )
    return kinds.get(result, Kind.GENERAL)


def exponent(step: Step) -> float | None:
    if step.name == "integer_pow":
        return step.params["y"]
    if step.name == "pow":
        return step.inputs[1].literal
    return 2 if step.name == "square" else None


def is_singular(step: Step, varying: Container[Slot]) -> bool:
    """Whether the slope in the `varying` slots is infinite on the edge of a domain."""
    if step.name == "div":
        return step.inputs[1] in varying
    if step.name == "integer_pow":
        return step.params["y"] < 0
    if step.name in ("custom_linear_solve", "triangular_solve"):
        return any(slot in varying for slot in step.inputs[: -len(step.outputs)])
    is_root_or_log = step.name in primitives.SINGULAR and step.site is None
    return is_root_or_log or step.label in library.SINGULAR
