"""Data frames of pandas, Polars and Arrow, read without importing any of them."""

from collections.abc import Hashable
from contextlib import suppress
from numbers import Number
from typing import Any

import numpy as np


def column_names(table: Any) -> list[Hashable] | None:
    """None for anything but a table. In Arrow, `columns` are the values."""
    names = getattr(table, "column_names", getattr(table, "columns", None))
    return None if names is None else list(names)


def as_numbers(value: Any, name: str) -> Any:
    """A table, or a pandas column, as an array of real numbers. Others are left alone."""
    is_pandas, labels = hasattr(value, "iloc"), column_names(value)
    if not labels:
        return _column(value, name) if is_pandas and labels is None else value
    if is_pandas and value.dtypes.nunique() == 1:
        # Of one plain type, the frame is an array already and needs no copy.
        kind = value.dtypes.iloc[0]
        if isinstance(kind, np.dtype) and kind.kind in "biuf":
            return value
    columns = (c for _, c in value.items()) if is_pandas else (value[c] for c in labels)
    named = zip(columns, labels, strict=True)
    return np.column_stack([_column(c, f"{name}[{label!r}]") for c, label in named])


def _column(column: Any, name: str) -> np.ndarray:
    values = np.asarray(column)
    if values.dtype.kind == "O":
        is_gap = column.isna() if hasattr(column, "isna") else [v is None for v in values]
        values = np.where(is_gap, np.nan, values)
        if all(isinstance(value, Number | np.bool_) for value in values):
            with suppress(TypeError):
                values = values.astype(float)
    if values.dtype.kind not in "biuf":
        kind = getattr(column, "dtype", values.dtype)
        raise ValueError(f"{name} must hold real numbers, but has dtype {kind}.")
    if values.dtype.kind == "f" and np.isnan(values).any():
        row = np.isnan(values).argmax()
        raise ValueError(
            f"The data holds NaN or a missing value, first at {name}[{row}]. "
            "Drop or fill those rows."
        )
    return values
