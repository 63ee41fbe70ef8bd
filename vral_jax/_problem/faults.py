"""The words for a `given` that defines no distribution, as an error or in a status."""

import numpy as np
from jaxtyping import Array, Bool


def condition_fault(
    invalid: dict[str, Bool[Array, "*groups"]], empty: dict[str, Bool[Array, "*groups"]]
) -> str | None:
    """The first fault among these flags, whose keys name their measures."""
    if place := _first(invalid):
        return (
            f"`given` of {place} is negative, NaN or infinite on some sample. It must "
            "return a boolean or a finite weight of at least 0."
        )
    if place := _first(empty):
        return (
            f"`given` of {place} is empty: no sample was found on which it is true or "
            "positive. Widen the condition, or check the data and args."
        )
    return None


def _first(flags: dict[str, Bool[Array, "*groups"]]) -> str | None:
    for label, flag in flags.items():
        for index in np.argwhere(np.asarray(flag)).tolist():
            return f"{label}, at entry {index}," if index else label
    return None
