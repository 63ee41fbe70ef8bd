"""What a rule is given, and what it gives."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

from jaxtyping import Array

from ..dependence import Kind
from ..duals import Smoother
from ..program import Bands, Step


class Uses(NamedTuple):
    """What is known of a program's slots when it is traced."""

    kinds: Mapping[int, Kind]
    literals: Mapping[int, float]
    readers: Mapping[int, list[Step | None]]  # None stands for the end of a block


class Smoothed(NamedTuple):
    results: Sequence[Array]
    argument: Array  # what the width is measured against, for each band
    beta: float = 0.0  # the multiple of the width by which Definition 1 lies lower


Exact = Callable[[Sequence[Array]], Sequence[Array]]


class Rule(Protocol):
    """Each is a module."""

    NAMES: frozenset[str]

    def bands(self, step: Step, uses: Uses) -> Bands | None:
        """None if the step is to stay as it is."""

    def smooth(
        self,
        step: Step,
        operands: Sequence[Array],
        width: Array,
        exact: Exact,
        smoother: Smoother,
    ) -> Smoothed:
        """It tends to `exact` with the width, and its tangents then support `exact`.

        That holds if it is convex in the operands and the width together. Kinks that
        it takes from the `smoother` can have dual variables.
        """
        ...


def sign_of(step: Step) -> int:
    """A minimum is the negative of the maximum of the negatives."""
    return -1 if step.name.endswith("min") else 1
