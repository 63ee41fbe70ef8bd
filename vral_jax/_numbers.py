"""Tools for every layer: checks of numbers, guarded arithmetic, and tracing."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import is_dataclass
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax.custom_batching import custom_vmap
from jax.extend import source_info_util
from jax.extend.backend import get_default_device
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, Bool, Float, PyTree

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Number = Array | float
Setting = Array | npt.ArrayLike  # a number as the user gives it
Tree = TypeVar("Tree")

# The dtype of all arithmetic in a solve.
FLOAT = np.dtype(np.float64)
# The rounding error of a sum, over the size of its terms.
ROUNDING = 4 * float(np.finfo(FLOAT).eps)
# A change below this many epsilons of a value is rounding, as on a set of one point.
_UNSEEN = 16
# The most terms of a sum that are written out.
_SHORT = 8
# The most numbers that are worked on at once. On a CPU they stay in the cache, and on an
# accelerator each batch waits for the host.
_BATCH_NUMBERS = 2**20, 2**26


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a tracer, whose value is unknown until the program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_transformed() -> bool:
    """Under `jit`, even a call on known values becomes part of the outer program."""
    return get_opaque_trace_state() != _untransformed()


@functools.cache
def _untransformed() -> object:
    with jax.core.eval_context():
        return get_opaque_trace_state()


def is_spread(tree: PyTree) -> bool:
    """Whether any of its arrays, none of which is traced, lies on several devices."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return any(array.sharding.num_devices > 1 for array in arrays)


@contextlib.contextmanager
def inlined(is_wanted: bool = True) -> Iterator[None]:
    """Within it `jax.numpy` makes no `jit` of each call, which is a quarter of tracing.

    All operations also share one traceback. A loop of a fixed length would be unrolled,
    so it belongs within `rolled`.
    """
    if not is_wanted:
        yield
        return
    with (
        jax.disable_jit(),
        source_info_util.user_context(source_info_util.current().traceback),
    ):
        yield


def rolled() -> contextlib.AbstractContextManager:
    return jax.disable_jit(False)


def is_on_cpu() -> bool:
    """Unlike `jax.default_backend`, this heeds `jax.default_device`."""
    return get_default_device().platform == "cpu"


def has_explicit_mesh(kind: Any) -> bool:
    """Whether arrays of this `jax.typeof` mix only with those of their own mesh."""
    sharding = getattr(kind, "sharding", None)
    return (
        sharding is not None and jax.sharding.AxisType.Explicit in sharding.mesh.axis_types
    )


def is_floating(value: Any) -> bool:
    return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.floating)


def is_number_list(value: object) -> bool:
    """Whether this is a (nested) list of scalars, which people write for an array."""
    return (
        isinstance(value, list)
        and len(value) > 0
        and all(isinstance(v, int | float | np.number) or is_number_list(v) for v in value)
    )


def unmasked(tree: PyTree, name: str) -> PyTree:
    """`tree` with plain arrays. NumPy's conversions would expose what a mask hides."""
    if not any(map(np.ma.isMaskedArray, jax.tree.leaves(tree))):
        return tree

    def plain(path: Any, leaf: Any) -> Any:
        if not np.ma.isMaskedArray(leaf):
            return leaf
        if np.ma.is_masked(leaf):
            index = np.argwhere(leaf.mask)[0].tolist() or ""
            raise ValueError(
                f"{name}{jax.tree_util.keystr(path)}{index} is masked, so it has no value. "
                "Drop or fill the masked entries."
            )
        return np.asarray(leaf)

    return jax.tree.map_with_path(plain, tree)


def as_number(value: Any, name: str) -> Any:
    """Make an array of a setting, so that a new value is no reason to compile again."""
    value = unmasked(value, name)
    if is_traced(value):
        return jnp.asarray(value)
    if isinstance(value, jax.Array):
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be a real number or array, got {value!r}.")
    return array.astype(np.float64)


def as_scalar(value: Any, name: str) -> Any:
    array = as_number(value, name)
    if array.ndim != 0:
        raise ValueError(f"{name} must be a scalar, got shape {array.shape}.")
    return array


def require(value: Any, holds: Callable[[np.ndarray], Any], name: str, rule: str) -> None:
    """Raise if a known value breaks a rule. Traced values are left to the status."""
    if not is_traced(value) and not np.all(holds(np.asarray(value))):
        raise ValueError(f"{name} must be {rule}, got {value}.")


def cast_floats(tree: PyTree, dtype: jnp.dtype) -> PyTree:
    """Give every floating leaf that dtype, and leave the others alone."""

    def cast(leaf: Any) -> Any:
        if not (isinstance(leaf, float) or is_floating(leaf)):
            return leaf
        if isinstance(leaf, jax.Array):
            return jnp.asarray(leaf, dtype)
        return np.asarray(leaf, dtype)

    name = type(tree).__name__ if is_dataclass(tree) else "args"
    return jax.tree.map(cast, unmasked(tree, name))


def broadcast_setting(
    value: Any, shape: tuple[int, ...], dtype: jnp.dtype, name: str
) -> Any:
    """Broadcast to `shape` and flatten, on the host where the value is known."""
    xp = jnp if is_traced(value) else np
    try:
        return xp.broadcast_to(xp.asarray(value, dtype), shape).ravel()
    except ValueError:
        raise ValueError(
            f"{name} has shape {np.shape(value)}, which does not broadcast to {shape}."
        ) from None


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def is_rounding(change: Array, value: Array) -> Bool[Array, "..."]:
    return change <= _UNSEEN * epsilon(change) * value


def ratio(numerator: Number, denominator: Array, otherwise: Number = 0.0) -> Array:
    """Divide, giving `otherwise` where dividing by zero."""
    return jnp.where(denominator == 0, otherwise, numerator / denominator)


def safe_ratio(numerator: Number, denominator: Array, otherwise: Number = 0.0) -> Array:
    """`ratio` for code that is differentiated, where it must have a finite slope too."""
    zero = denominator == 0
    return jnp.where(zero, otherwise, numerator / jnp.where(zero, 1, denominator))


def reduce_together(axis: int, *parts: tuple[Callable, float, Array]) -> list[Array]:
    """Reduce each array by its (operation, identity), in one kernel to compile."""
    operations, identities, arrays = zip(*parts, strict=True)
    starts = [np.asarray(v, a.dtype) for v, a in zip(identities, arrays, strict=True)]

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        return [op(a, b) for op, a, b in zip(operations, left, right, strict=True)]

    return jax.lax.reduce(list(arrays), starts, combine, (axis,))


def sums(*arrays: Array, axis: int = -1) -> list[Array]:
    """Those of arrays of one shape, by `reduce_together`. They have no derivatives."""
    return reduce_together(axis % arrays[0].ndim, *((jax.lax.add, 0, a) for a in arrays))


def times(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`, in a form that XLA fuses with its neighbours."""
    return jnp.sum(matrix * vector[None], axis=1)


def short_sum(rows: Array) -> Array:
    """The sum over axis 0, at which XLA is slow if there are only a few long rows."""
    return sum(rows[1:], rows[0]) if len(rows) <= _SHORT else jnp.sum(rows, axis=0)


def finite_or(value: Array, otherwise: Number) -> Array:
    return jnp.where(jnp.isfinite(value), value, otherwise)


def positive_or(value: Array, otherwise: Number) -> Array:
    return jnp.where((value > 0) & (value < jnp.inf), value, otherwise)


def select(condition: Flag | bool, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def choose(condition: Flag, if_true: Tree, if_false: Tree) -> Tree:
    """`select` for large pytrees. A branch compiles no kernel for each leaf."""
    return jax.lax.cond(condition, lambda: if_true, lambda: if_false)


def fits_one_batch(numbers: int) -> bool:
    return numbers <= _BATCH_NUMBERS[not is_on_cpu()]


def in_batches(fn: Callable, inputs: PyTree, numbers: int) -> PyTree:
    """`vmap` of a function that works on this many `numbers`, in batches if need be."""
    count = len(jax.tree.leaves(inputs)[0])
    if count == 1 or fits_one_batch(count * numbers):
        return jax.vmap(fn)(inputs)
    turns = math.ceil(count / max(_BATCH_NUMBERS[not is_on_cpu()] // 2 // numbers, 1))

    def batched(each: Array) -> Array:
        padded = jnp.pad(each, [(0, -count % turns)] + [(0, 0)] * (each.ndim - 1))
        return padded.reshape(turns, len(padded) // turns, *each.shape[1:])

    with rolled():
        results = jax.lax.map(jax.vmap(fn), jax.tree.map(batched, inputs))
    return jax.tree.map(lambda each: jax.lax.collapse(each, 0, 2)[:count], results)


def replaced(values: Sequence, places: Sequence[int], new: Sequence) -> list:
    changes = dict(zip(places, new, strict=True))
    return [changes.get(place, value) for place, value in enumerate(values)]


def noise(shape: tuple[int, ...], like: Array) -> Array:
    """Fixed random directions, with no entry near 0, so that solves are repeatable."""
    generator = np.random.default_rng(shape)
    values = generator.choice([-1, 1], shape) * generator.uniform(0.5, 1.5, shape)
    return jnp.asarray(values, like.dtype)


def second_derivative(fn: Callable[[Tree], Array], at: Tree, direction: Tree) -> Array:
    def slope(at: Tree) -> Array:
        return jax.jvp(fn, (at,), (direction,))[1]

    return jax.jvp(slope, (at,), (direction,))[1]


def freeze(tree: PyTree) -> PyTree:
    """`stop_gradient` on the leaves that could carry one."""
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree
    )


@jax.custom_jvp
def graft(value: PyTree, carrier: PyTree) -> PyTree:
    """`value`, with the derivatives of `carrier`, whose own value is never computed."""
    return value


@graft.defjvp
def _graft_jvp(primals: tuple, tangents: tuple) -> tuple:
    return graft(*primals), tangents[1]


def renewed(tree: Tree) -> Tree:
    """The same with new views of its NumPy arrays.

    JAX remembers how it converted an array object, even after `jax_enable_x64` changes.
    """
    return jax.tree.map(lambda v: v.view() if type(v) is np.ndarray else v, tree)


@custom_vmap
def anywhere(flag: Flag) -> Flag:
    """Whether `flag` holds for any member of a batch. A `cond` on it stays a branch."""
    return flag


@anywhere.def_vmap
def _anywhere_batched(size: int, batched: list[bool], flags: Array) -> tuple[Flag, bool]:
    return anywhere(jnp.any(flags)), False


def only_if(flag: Flag, work: Callable[[], PyTree], rest: Callable[[], PyTree]) -> PyTree:
    """`lax.cond`, which under `vmap` still skips `work` if no member needs it."""
    return jax.lax.cond(anywhere(flag), lambda: jax.lax.cond(flag, work, rest), rest)


def zeros_from(build: Callable[[], PyTree]) -> PyTree:
    """Zeros shaped like `build()`, to start a loop's carry without running it."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(build))


def check_count(value: object, name: str) -> None:
    """A static loop length or size."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{name} must be an integer of at least 1, got {value!r}.")


def as_setting(value: Any, name: str, below: float = np.inf) -> Any:
    """A scalar option that must lie strictly between 0 and `below`."""
    array = as_scalar(value, name)
    rule = "positive and finite" if below == np.inf else f"above 0 and below {below:g}"
    require(array, lambda v: (v > 0) & (v < below), name, rule)
    return array


def as_sequence(value: Any, name: str) -> Any:
    """A positive constant, or an optax-style schedule."""
    return jax.tree_util.Partial(value) if callable(value) else as_setting(value, name)


def term_of(sequence: Any, index: Array) -> Scalar:
    return jnp.asarray(sequence(index) if callable(sequence) else sequence, FLOAT)
