"""Migrate `solution_` from format 1, a pickle of the solver's own classes, to format 2.

The names and orders here are those of the files, and never follow the package. Nothing
that a file names is imported or called: each known name makes an inert record.
"""

import io
import pickle
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from jaxtyping import Shaped

_STATUSES = (
    "solved",
    "infeasible",
    "unbounded",
    "out_of_budget",
    "stalled",
    "nonfinite",
    "stationary",
)
_RESTART = "point", "multipliers", "widths", "profile", "penalty", "samples", "reach"
_DIAGNOSIS = (
    "conflict",
    "limits",
    "rtol",
    "smoothing",
    "error",
    "has_nan",
    "is_empty",
    "has_bad_setting",
    "is_fixed_length",
    "is_in_sample",
    "not_convex",
    "undefined",
    "unseen_kinks",
)


def from_format_1(saved: bytes) -> Any:
    return _plain(_Unpickler(io.BytesIO(saved)).load())


class _Record:
    """What a pickle would have given to a class."""

    name: str
    arguments: tuple
    state: Any = None

    def __new__(cls, *arguments: Any) -> Self:
        record = super().__new__(cls)
        record.arguments = arguments
        return record

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> type[_Record]:
        path = f"{module}.{name}"
        if path not in _READERS:
            raise pickle.UnpicklingError(f"{path} is no part of a stored solution")
        return type(name, (_Record,), {"name": path})


def _plain(value: Any) -> Any:
    if isinstance(value, _Record):
        return _READERS[value.name](_plain(value.arguments), _plain(value.state))
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    return tuple(map(_plain, value)) if isinstance(value, tuple) else value


def _dtype(arguments: tuple, state: tuple) -> np.dtype:
    dtype = np.dtype(arguments[0]).newbyteorder(state[1])
    if dtype.kind not in "biuf":
        raise pickle.UnpicklingError(f"a stored solution has no arrays of {dtype}")
    return dtype


def _array(
    content: bytes, dtype: np.dtype, shape: tuple[int, ...], order: Any
) -> Shaped[np.ndarray, "..."]:
    flat = np.frombuffer(content, dtype).astype(dtype.newbyteorder("="))
    return flat.reshape(shape, order=order)


def _reconstructed(arguments: tuple, state: tuple) -> Shaped[np.ndarray, "..."]:
    _, shape, dtype, is_fortran, content = state
    return _array(content, dtype, shape, "F" if is_fortran else "C")


def _named(names: tuple[str, ...]) -> Callable[[tuple, Any], dict[str, Any]]:
    return lambda arguments, _: dict(zip(names, arguments, strict=True))


# Each takes a record's arguments and state.
_READERS: dict[str, Callable[[tuple, Any], Any]] = {
    "vral_jax._solution.Solution": lambda _, state: state | {"format": 2},
    "vral_jax._solution.History": lambda _, state: state,
    "vral_jax._solution.Restart": _named(_RESTART),
    "vral_jax._summary.Diagnosis": _named(_DIAGNOSIS),
    "equinox._enum.EnumerationItem": lambda _, state: _STATUSES[int(state["_value"])],
    "numpy.dtype": _dtype,
    "numpy._core.multiarray._reconstruct": _reconstructed,
    # Pickle's protocol 5, the default from Python 3.14, writes arrays this way.
    "numpy._core.numeric._frombuffer": lambda arguments, _: _array(*arguments),
    # These two are only named, and never built.
    "numpy.ndarray": lambda *_: None,
    "vral_jax._status.Status": lambda *_: None,
}
