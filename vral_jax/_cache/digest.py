"""A digest of static values that is the same in every process, or else a refusal.

Only kinds of value that are listed here are accepted. Code is known by its name, and so
only if it belongs to a package whose source or version is in the key.
"""

import dataclasses
import enum
import hashlib
import struct
import sys
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import sharding
from jax.extend import core
from jax.tree_util import PyTreeDef

_PACKAGE = __name__.partition(".")[0]
_PINNED = {_PACKAGE, "builtins", "collections", "equinox", "jax", "jaxlib", "numpy"}
_KEY_TYPES = {"key<fry>", "key<rbg>", "key<urbg>"}
# These are no dataclasses, and the attributes named are all that they hold.
_RECORDS: dict[type, tuple[str, ...]] = {
    slice: ("start", "stop", "step"),
    range: ("start", "stop", "step"),
    jax.ShapeDtypeStruct: ("shape", "dtype", "weak_type", "sharding"),
    jax.Device: ("platform", "device_kind", "id", "process_index"),
    sharding.NamedSharding: ("mesh", "spec", "memory_kind"),
    sharding.Mesh: ("axis_names", "axis_sizes", "axis_types", "devices"),
    sharding.AbstractMesh: ("axis_names", "axis_sizes", "axis_types", "abstract_device"),
}

_pinned_primitives: set[core.Primitive] = set()


class Undigestible(Exception):
    """A value might mean something else in another process."""


def digest(value: Any) -> str:
    # The representation of nested tuples of strings and bytes is unambiguous.
    return hashlib.sha256(ascii(_describe(value)).encode()).hexdigest()


def _describe(value: Any) -> Any:
    kind = type(value)
    if value is None or value is ... or kind in (bool, int, str, bytes):
        return ascii(value)
    if kind in (float, complex):
        return kind.__name__, struct.pack("<dd", value.real, value.imag)
    if kind in (tuple, list):
        return kind.__name__, *map(_describe, value)
    if kind in (set, frozenset):
        return kind.__name__, *sorted(map(digest, value))
    if kind is dict:
        return "dict", *map(_describe, value.items())
    if kind is PyTreeDef:
        return "tree", _describe(value.node_data()), *map(_describe, value.children())
    if kind in _RECORDS:
        return kind.__name__, *(_describe(getattr(value, a)) for a in _RECORDS[kind])
    # The first of these classes is deprecated, and the second was never public.
    if _is_of_jax(kind, "SingleDeviceSharding"):
        return "device", _describe((value.device_set, value.memory_kind))
    if _is_of_jax(kind, "KeyTy"):
        return "dtype", _one_of(_KEY_TYPES, str(value))
    if isinstance(value, sharding.PartitionSpec):
        return "spec", _describe((tuple(value), value.unreduced, value.reduced))
    if isinstance(value, np.dtype) and value.fields is None:
        return "dtype", value.name, value.str
    if kind is np.ndarray or isinstance(value, np.generic):
        array = np.asarray(value)
        content = array.tolist() if array.dtype.hasobject else array.tobytes()
        return kind.__name__, _describe((array.dtype, array.shape, content))
    return _describe_object(value)


def _describe_object(value: Any) -> Any:
    if isinstance(value, type):
        return "class", _class_name(value)
    kind = type(value)
    if isinstance(value, enum.Enum):
        return _class_name(kind), value.name, _describe(value.value)
    if isinstance(value, tuple) and hasattr(kind, "_fields"):
        return _class_name(kind), *map(_describe, value)
    if dataclasses.is_dataclass(value):
        return _class_name(kind), *_describe_fields(value)
    if kind.__module__.startswith("jax.") and kind.__module__.endswith(".flattree"):
        # Later releases of JAX describe a scan's operands with these plain records.
        return _class_name(kind), _describe(getattr(value, "__dict__", object()))
    if jax.tree_util.is_tree_node(kind):
        leaves, tree = jax.tree.flatten(value)
        return "node", _describe(tree), _describe(leaves)
    if callable(value) and not hasattr(value, "__self__"):
        return "function", _name(value, {_PACKAGE, "jax"})
    raise Undigestible(kind)


def _describe_fields(value: Any) -> list[Any]:
    described = []
    for field in dataclasses.fields(value):
        if not hasattr(value, field.name):
            raise Undigestible(field.name)
        content = getattr(value, field.name)
        if field.compare:
            described.append((field.name, _describe(content)))
        elif isinstance(content, core.JaxprEqn):
            # A primitive is compared by name, which does not pin down a user's own rules.
            _require_pinned(content.primitive)
    return described


def _is_of_jax(kind: type, name: str) -> bool:
    return kind.__name__ == name and kind.__module__.startswith(("jax.", "jaxlib."))


def _one_of(known: set[Any], value: Any) -> Any:
    if value not in known:
        raise Undigestible(value)
    return value


def _require_pinned(primitive: core.Primitive) -> None:
    """JAX exports only some of its primitives, but a module of its own holds each."""
    if primitive not in _pinned_primitives:
        for name, module in list(sys.modules.items()):
            if name.partition(".")[0] in _PINNED:
                held = list(getattr(module, "__dict__", {}).values())
                _pinned_primitives.update(
                    value for value in held if issubclass(type(value), core.Primitive)
                )
    _one_of(_pinned_primitives, primitive)


class _Bare(NamedTuple):
    pass


# Pickle adds the last to a class when it first meets an instance.
_BARE_NAMES = {*vars(_Bare), "__slotnames__"}


def _class_name(kind: type) -> Any:
    if kind is type(None):
        return "NoneType"
    fields = getattr(kind, "_fields", None) if kind.__bases__ == (tuple,) else None
    if fields is not None and set(vars(kind)) <= {*_BARE_NAMES, *fields}:
        # A named tuple with no method of its own is mere data, whoever defines it.
        return _name(kind, {kind.__module__.partition(".")[0]}), fields
    return _name(kind, _PINNED)


def _name(code: Any, packages: set[str]) -> tuple[str, str]:
    """The name that leads back to this very object, which rules out closures."""
    module, name = (
        getattr(code, "__module__", None) or "",
        getattr(code, "__qualname__", ""),
    )
    _one_of(packages, module.partition(".")[0])
    found = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, part, None)
    if found is not code:
        raise Undigestible(name)
    return module, name
