"""Checks of parameters, and values that are given by column name."""

import numbers
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from .._numbers import require, unmasked
from .._problem.tables import as_numbers, column_names, without_nulls

PerColumn = Float[np.ndarray, " columns"]
PerRow = Float[np.ndarray, " rows"]


def number(
    value: Any,
    name: str,
    *,
    least: float = -np.inf,
    above: float = -np.inf,
    below: float = np.inf,
) -> float:
    """A finite number within the given ends."""
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if is_real and least <= float(value) and above < float(value) < below:
        return float(value)
    ends = {"at least": least, "above": above, "below": below}
    rule = " and".join(f" {word} {end:g}" for word, end in ends.items() if np.isfinite(end))
    raise ValueError(f"{name} must be a finite number{rule}, got {value!r}.")


def floats(value: Any, name: str) -> Float[np.ndarray, "..."]:
    """A new array without NaN. Infinities are left to the caller."""
    value = as_numbers(unmasked(value, name), name, np.float64)
    try:
        array = np.array(value, np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold only numbers, got {value!r}.") from None
    if np.isnan(array).any():
        raise ValueError(f"{name} must hold no NaN or None, got {value!r}.")
    return array


def complete(values: Any, name: str) -> Any:
    """Labels or numbers, with nothing missing that a conversion to NumPy would hide."""
    return without_nulls(unmasked(values, name), name)


def row_shares(sample_weight: Any, rows: int) -> PerRow:
    """Weights that sum to 1."""
    weights = floats(1 if sample_weight is None else sample_weight, "sample_weight")
    if weights.shape not in ((), (rows,)):
        raise ValueError(f"sample_weight must have shape ({rows},), got {weights.shape}.")
    require(weights, lambda w: np.isfinite(w) & (w >= 0), "sample_weight", "finite and ≥ 0")
    if not weights.any():
        raise ValueError("sample_weight must have a weight that is not zero.")
    weights = np.broadcast_to(weights / weights.max(), rows)
    return weights / weights.sum()


class Columns:
    """The columns of X: a table's labels, or an array's positions."""

    def __init__(self, X: Any, count: int):
        self.labels: list[Hashable] = column_names(X) or list(range(count))

    def position(self, label: Any, name: str) -> int:
        matches = self.labels.count(label)
        if matches == 1:
            return self.labels.index(label)
        if matches:
            raise ValueError(f"{name} names {label!r}, which X has {matches} times.")
        hint = ""
        if isinstance(label, str) and self.labels == list(range(len(self.labels))):
            hint = " X has no column names: pass a data frame, or give positions."
        raise ValueError(f"{name} names {label!r}, which is not a column of X.{hint}")

    def values(self, given: Any, name: str, default: PerColumn | float) -> PerColumn:
        """From one number for all, one for each, or a dict or series for some."""
        values = np.full(len(self.labels), default, np.float64)
        if hasattr(given, "items"):
            positions = [self.position(label, name) for label, _ in given.items()]
            if len(set(positions)) < len(positions):
                raise ValueError(f"{name} names a column more than once.")
            entries = [unmasked(value, f"{name}[{key!r}]") for key, value in given.items()]
            listed = floats(entries, name)
            if listed.ndim != 1:
                raise ValueError(f"{name} must have one number for each name.")
            values[positions] = listed
        elif given is not None:
            listed = floats(given, name)
            if listed.shape not in ((), values.shape):
                raise ValueError(
                    f"{name} has shape {listed.shape}, but X has {len(values)} columns."
                )
            values[:] = listed
        return values

    def finite_values(
        self, given: Any, name: str, default: PerColumn | float = 0
    ) -> PerColumn:
        values = self.values(given, name, default)
        require(values, np.isfinite, name, "finite")
        return values

    def members(self, given: Any, name: str) -> PerColumn:
        """1 for each column in a list of labels, or that a boolean mask selects."""
        if isinstance(given, str) or not isinstance(given, Iterable):
            given = [given]
        entries = complete(given, name)
        entries = list(entries.values() if isinstance(entries, Mapping) else entries)
        if entries and all(isinstance(entry, bool | np.bool_) for entry in entries):
            return self.values(given if hasattr(given, "items") else entries, name, 0)
        labels = list(given) if isinstance(given, Mapping) else entries
        if len(labels) > 2 and set(labels) <= {0, 1}:
            raise ValueError(f"{name} repeats the columns 0 and 1. A mask must be boolean.")
        return self.values(dict.fromkeys(labels, 1), name, 0)

    def bounds(
        self, noun: str, lower: Any, upper: Any, floor: float
    ) -> tuple[PerColumn, PerColumn]:
        """`min_<noun>` and `max_<noun>`. Columns that a dict omits start at `floor`."""
        lower = self.values(lower, f"min_{noun}", -np.inf if lower is None else floor)
        upper = self.values(upper, f"max_{noun}", np.inf)
        for label, low, high in zip(self.labels, lower, upper, strict=True):
            if low > high or low == np.inf or high == -np.inf:
                raise ValueError(
                    f"No value fits column {label!r}: min_{noun} is {low:g} and "
                    f"max_{noun} is {high:g}."
                )
        return lower, upper
