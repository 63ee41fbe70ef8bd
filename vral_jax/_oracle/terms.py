"""The objective and each constraint, as a traced function of one sample."""

import math
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._numbers import Scalar, broadcast_setting, is_traced
from .._problem.problem import Composite, CVaR, Measure
from .._smoothing import kinks
from .._smoothing.interpreter import PerKink, Style
from .._smoothing.program import Program
from .._smoothing.tracing import Traced, trace

Role = Literal["objective", "constraint", "equality"]
Entries = Float[Array, " entries"]

# A neck is used if the term has this many entries for each number in it.
_NECK_GAIN = 8


class Centres(NamedTuple):
    """The mean of a composite's inner function, about which its outer one is linearised."""

    smoothed: Array
    exact: Array


class Pull(NamedTuple):
    """A proximal term on the objective."""

    centre: Float[Array, " variables"]
    weight: Scalar

    def at(self, x: Float[Array, " variables"]) -> Scalar:
        return self.weight * jnp.sum((x - self.centre) ** 2) / 2


class Term(eqx.Module):
    """A measure, flattened. `tail` is 1 − level for a CVaR, and `outer` a composite's h."""

    fn: Traced
    limit: Entries
    tail: Entries | None
    outer: Traced | None
    centres: Centres | None
    name: str = eqx.field(static=True)
    role: Role = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    shared: list[Array] | None = None  # stands for what `shared_part` gives

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def label(self) -> str:
        return _label(self.name, self.role)

    @property
    def programs(self) -> list[Program]:
        return [part.program for part in (self.fn, self.outer) if part is not None]

    @property
    def thresholds(self) -> int:
        return 0 if self.tail is None else self.size

    @property
    def entries(self) -> tuple[int, ...]:
        """The kinks at each site: the function's, then `outer`'s or the thresholds'."""
        last = self.outer.program.entries if self.outer else ()
        return *self.fn.program.entries, *(last if self.tail is None else [self.size])

    @property
    def _own_kinks(self) -> int:
        return sum(self.fn.program.entries)

    @property
    def has_neck(self) -> bool:
        """Whether its many entries are functions of a few numbers, such as one return."""
        program = self.fn.program
        is_plain = (
            self.tail is None and self.outer is None and not program.has_varying_while
        )
        return is_plain and 0 < _NECK_GAIN * program.neck_size <= self.size

    @property
    def _is_split(self) -> bool:
        """Whether the steps that read no sample are differentiated apart from the rows."""
        program = self.fn.program
        return bool(program.frontier) and not (self.has_neck or program.has_varying_while)

    @property
    def held_sites(self) -> Bool[np.ndarray, " sites"]:
        steps = self.fn.program.block.steps if self._is_split else ()
        held = {step.site for step in steps if step.is_held}
        return np.array([site in held for site in range(len(self.entries))], bool)

    def shared_part(
        self, arguments: tuple, widths: PerKink, style: Style, lift: PerKink | None
    ) -> tuple[list[Array], PerKink]:
        """The values that all rows share, and the arguments of the held kinks."""
        if not self._is_split:
            return [], jnp.zeros_like(widths)
        values, found = self.fn.to_frontier(
            *arguments, widths=widths, style=style, lift=lift
        )
        assert found is not None
        return values, found

    def footprint(self, variables: int) -> int:
        """The numbers that one row adds to its Jacobian's working arrays."""
        slopes = self.fn.program.neck_size if self.has_neck else min(self.size, variables)
        return self.size * slopes

    def inner(
        self, x: PyTree, row: PyTree, args: PyTree, widths: PerKink | None, style: Style
    ) -> tuple[Array, PerKink | None]:
        own = None if widths is None else widths[: self._own_kinks]
        given = dict(zip(self.fn.program.frontier, self.shared or (), strict=False))
        value, sizes = self.fn(x, row, args, widths=own, style=style, given=given)
        return value.astype(self.limit.dtype), sizes

    def of_mean(
        self, mean: Array, widths: PerKink | None, style: Style
    ) -> tuple[Entries, PerKink | None]:
        assert self.outer is not None
        own = None if widths is None else widths[self._own_kinks :]
        value, sizes = self.outer(mean, widths=own, style=style)
        return jnp.ravel(value).astype(mean.dtype), sizes

    def __call__(
        self,
        x: PyTree,
        threshold: Entries,
        row: PyTree,
        args: PyTree,
        widths: PerKink | None,
        style: Style,
        added: Scalar,
    ) -> tuple[Entries, Entries, PerKink | None]:
        """The integrand, the function's plain value, and the size of each kink."""
        value, sizes = self.inner(x, row, args, widths, style)
        if self.centres is not None:
            centre = self.centres.exact if widths is None else self.centres.smoothed
            level, change, more = jax.jvp(
                lambda mean: self.of_mean(mean, widths, style),
                (centre,),
                (value - centre,),
                has_aux=True,
            )
            value = level + change
            sizes = None if sizes is None else jnp.concatenate([sizes, more])
        value = jnp.ravel(value) + added
        if self.tail is None:
            return value, value, sizes
        # XLA sums slowly over rows that have a last axis of 1, so scalars stay scalars.
        threshold, tail = threshold.reshape(self.shape), self.tail.reshape(self.shape)
        excess = value.reshape(self.shape) - threshold
        if widths is None or sizes is None:
            return jnp.ravel(threshold + jnp.maximum(excess, 0) / tail), value, None
        width = widths[self._own_kinks :].reshape(self.shape)
        beyond = kinks.maximum(excess, jnp.zeros_like(excess), width)
        beyond -= 0 if style.centred else kinks.MAXIMUM_BETA * width
        sizes = jnp.append(sizes, jnp.abs(excess))
        return jnp.ravel(threshold + beyond / tail), value, sizes


def _label(name: str, role: Role) -> str:
    return "the objective" if role == "objective" else f"{role} {name!r}"


def make_term(
    measure: Measure, name: str, role: Role, arguments: tuple[PyTree, ...], dtype: Any
) -> Term:
    """Trace a measure on `arguments`, which stand for (x, sample, args), and check it."""
    label = _label(name, role)
    try:
        fn = trace(measure.fn, *arguments)
    except jax.errors.JAXTypeError as error:
        error.add_note(f"This happened in {label}, which must be traceable by JAX.")
        raise
    except (TypeError, ValueError, IndexError) as error:
        x, row = (jax.tree.map(lambda leaf: leaf.shape, part) for part in arguments[:2])
        raise ValueError(
            f"Could not evaluate {label} as fn(x, sample, args), with x of shape {x} "
            f"and one sample of shape {row}: {error}"
        ) from error

    result = fn.result
    if not isinstance(result, jax.ShapeDtypeStruct):
        raise ValueError(
            f"Expected {label} to return one array, got {type(result).__name__}."
        )
    if (
        not jnp.issubdtype(result.dtype, jnp.floating)
        and result.size
        and _reads(fn, arguments)
    ):
        raise ValueError(
            f"Expected {label} to return real floating values, got {result.dtype}. "
            "A count or a comparison is not convex: use a surrogate such as the hinge."
        )
    outer = None
    if isinstance(measure, Composite):
        outer = _trace_outer(measure, label, jax.ShapeDtypeStruct(result.shape, dtype))
        result = outer.result
    limit = broadcast_setting(measure.limit, result.shape, dtype, f"The limit of {label}")
    if role == "objective" and result.size != 1:
        raise ValueError(f"The objective must return a scalar, got shape {result.shape}.")
    if role == "objective" and not is_traced(limit) and np.any(limit != 0):
        raise ValueError("The objective takes no limit. Put the measure in `constraints`.")
    if role == "equality" and not is_affine(fn, arguments):
        raise ValueError(
            f"Equality {name!r} must be affine in x, or the problem is not convex."
        )
    tail = None
    if isinstance(measure, CVaR):
        level = measure.level if is_traced(measure.level) else np.asarray(measure.level)
        tail = broadcast_setting(1 - level, result.shape, dtype, f"The level of {label}")
    return Term(fn, limit, tail, outer, None, name, role, result.shape)


def _trace_outer(measure: Composite, label: str, mean: jax.ShapeDtypeStruct) -> Traced:
    try:
        outer = trace(measure.outer, mean)
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(
            f"Could not evaluate the outer function of {label} on a mean of shape "
            f"{mean.shape}: {error}"
        ) from error
    if not isinstance(outer.result, jax.ShapeDtypeStruct):
        raise ValueError(f"Expected the outer function of {label} to return one array.")
    return outer


def _reads(fn: Traced, arguments: tuple[PyTree, ...]) -> bool:
    block = fn.program.block
    variables = set(block.inputs[: len(jax.tree.leaves(arguments[0]))])
    return any(variables.intersection(step.inputs) for step in block.steps)


def is_affine(fn: Traced, arguments: tuple[PyTree, ...]) -> bool:
    """Affine means free of kinks, with a slope that does not depend on x."""

    def slope(x: PyTree, direction: PyTree, *rest: PyTree) -> PyTree:
        return jax.jvp(lambda x: fn(x, *rest)[0], (x,), (direction,))[1]

    x = arguments[0]
    return fn.program.sites == 0 and not trace(slope, x, *arguments).varies(x)
