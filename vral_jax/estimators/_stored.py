"""A `Solution` as it is stored: dicts, strings and NumPy arrays, under field names.

A field that is added to one of these classes needs a default. To rename one or change its
meaning, raise `FORMAT` and add a migration.
"""

from inspect import signature
from typing import Any, TypeVar

import jax
import numpy as np

from .._solution import History, Restart, Solution
from .._status import Status, status_name
from .._summary import Diagnosis
from ._format_1 import from_format_1

FORMAT = 2

_PARTS = {"history": History, "_restart": Restart, "_diagnosis": Diagnosis}

Record = TypeVar("Record")


def to_stored(solution: Solution) -> dict[str, Any]:
    fields = _fields(jax.tree.map(np.asarray, solution))
    fields |= {name: _fields(fields[name]) for name in _PARTS if fields[name] is not None}
    del fields["_diagnosis"]["places"]
    return fields | {"format": FORMAT, "status": status_name(solution.status)}


def from_stored(stored: Any) -> Any:
    """The `Solution`. Anything else that a user put in its place stays as it is."""
    if isinstance(stored, bytes):
        stored = from_format_1(stored)
    if not isinstance(stored, dict) or "format" not in stored:
        return stored
    if stored["format"] != FORMAT:
        raise ValueError(
            f"it has format {stored['format']}, and this release reads up to {FORMAT}"
        )
    parts = {
        name: _build(kind, stored[name])
        for name, kind in _PARTS.items()
        if stored[name] is not None
    }
    status = jax.tree.map(np.array, getattr(Status, stored["status"]))
    return _build(Solution, stored | parts | {"status": status})


def _fields(record: Any) -> dict[str, Any]:
    return {name: getattr(record, name) for name in signature(type(record)).parameters}


def _build(kind: type[Record], fields: dict[str, Any]) -> Record:
    """A missing field takes its default, and one that the class has lost is dropped."""
    known = signature(kind).parameters
    return kind(**{name: value for name, value in fields.items() if name in known})
