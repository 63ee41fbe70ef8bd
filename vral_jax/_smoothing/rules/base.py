"""What a rule is given, and what it gives."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

from jaxtyping import Array

from ..dependence import Kind
from ..duals import Smoother
from ..program import Bands, Slot, Step


class Uses(NamedTuple):
    """What is known of a program's slots when it is traced."""

    kinds: Mapping[Slot, Kind]
    readers: Mapping[Slot, list[Step | None]]  # None stands for the end of a block


class Kink(NamedTuple):
    step: Step
    operands: Sequence[Array]
    width: Array
    exact: Callable[[Sequence[Array]], Sequence[Array]]  # the step, as it is
    smoother: Smoother  # whose kinks can have dual variables


class Smoothed(NamedTuple):
    results: Sequence[Array]
    argument: Array  # what the width is measured against, for each band
    beta: float = 0.0  # the multiple of the width by which Definition 1 lies lower


class Rule(Protocol):
    """Each is a module."""

    NAMES: frozenset[str]

    def bands(self, step: Step, uses: Uses) -> Bands | None:
        """None if the step is to stay as it is."""

    def smooth(self, kink: Kink) -> Smoothed:
        """It tends to `exact` with the width, and its tangents then support `exact`.

        That holds if it is convex in the operands and the width together.
        """
        ...


def sign_of(step: Step) -> int:
    """A minimum is the negative of the maximum of the negatives."""
    return -1 if step.name.endswith("min") else 1
