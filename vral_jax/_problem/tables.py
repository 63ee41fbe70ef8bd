"""Frames and columns of pandas, Polars and Arrow, read without importing any of them."""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from numbers import Integral, Number
from typing import Any

import numpy as np
from jaxtyping import Real, Shaped

# Float64 holds every integer below this.
_EXACT = 2**53


def column_names(table: Any) -> list[Hashable] | None:
    """None for anything but a table. In Arrow, `columns` are the values."""
    names = getattr(table, "column_names", getattr(table, "columns", None))
    return None if names is None else list(names)


def as_numbers(value: Any, name: str, dtype: type | None = None) -> Any:
    """A table or a column as an array of real numbers. Others are left alone.

    Its dtype holds every column, and any `dtype`, without loss.
    """
    if column_names(value):
        if hasattr(value, "iloc") and value.dtypes.nunique() == 1:
            # Of one plain type, a pandas frame is an array already and needs no copy.
            kind = value.dtypes.iloc[0]
            if isinstance(kind, np.dtype) and kind.kind in ("f" if dtype else "biuf"):
                return np.asarray(value, dtype)
        columns = [(_numbers(c, place), place) for c, place in _columns(value, name)]
    elif _is_column(value):
        columns = [(_numbers(value, name), name)]
    else:
        return value
    common = np.result_type(*{values.dtype for values, _ in columns}, dtype or bool)
    for values, place in columns:
        if common.kind == "f" and values.dtype.kind in "iu":
            _refuse_rounding(values, place)
    arrays = [values.astype(common, copy=False) for values, _ in columns]
    return arrays[0] if _is_column(value) else np.column_stack(arrays)


def without_nulls(value: Any, name: str) -> Any:
    """A column of any type as an array. Others are left alone, once a table is checked."""
    if column_names(value):
        for column, place in _columns(value, name):
            without_nulls(column, place)
    if not _is_column(value):
        return value
    if hasattr(getattr(value, "type", None), "index_type"):
        # An Arrow dictionary can hold a null among its values as well as its indices.
        value = value.cast(value.type.value_type)
    _refuse_gaps(
        np.asarray(value.isna() if hasattr(value, "isna") else value.is_null()), name
    )
    return np.asarray(value)


def _is_column(value: Any) -> bool:
    has_nulls = hasattr(value, "isna") or hasattr(value, "is_null")
    return has_nulls and column_names(value) is None


def _columns(table: Any, name: str) -> Iterator[tuple[Any, str]]:
    """Each with its place for a message. Labels may repeat, so none is looked up."""
    if hasattr(table, "iloc"):
        columns = (column for _, column in table.items())
    else:
        columns = table.columns if hasattr(table, "column_names") else table.iter_columns()
    places = (f"{name}[{label!r}]" for label in column_names(table) or ())
    return zip(columns, places, strict=True)


def _numbers(column: Any, name: str) -> Real[np.ndarray, "rows ..."]:
    values = without_nulls(column, name)
    if values.dtype.kind == "O" and all(isinstance(v, Number | np.bool_) for v in values):
        with suppress(TypeError, OverflowError):
            values, objects = values.astype(float), values
            _refuse_rounding(objects, name)
    if values.dtype.kind not in "biuf":
        kind = getattr(column, "dtype", values.dtype)
        raise ValueError(f"{name} must hold real numbers, but has dtype {kind}.")
    _refuse_gaps(np.isnan(values), name)
    return values


def _refuse_gaps(is_gap: Shaped[np.ndarray, "rows ..."], name: str) -> None:
    if is_gap.any():
        raise ValueError(
            f"The data holds NaN or a missing value, first at "
            f"{name}[{np.argwhere(is_gap)[0, 0]}]. Drop or fill those rows."
        )


def _refuse_rounding(values: Shaped[np.ndarray, "rows ..."], name: str) -> None:
    for value in values[abs(values.astype(float)) >= _EXACT]:
        if isinstance(value, Integral) and int(float(value)) != int(value):
            raise ValueError(
                f"{name} holds the integer {value}, which float64 would round. Subtract "
                "an origin from that column, or convert it to float64 to accept the loss."
            )
