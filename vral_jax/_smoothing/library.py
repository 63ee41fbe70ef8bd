"""Recognise JAX's own functions in a jaxpr, whatever their private parts are called.

A jaxpr records where each function that it calls was defined. Tracing a public function
shows which definitions stand behind it in the installed release.
"""

import functools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params
from jax.scipy import special

from . import primitives
from .jaxprs import open_jaxpr

Shapes = tuple[tuple[int, ...], ...]
Calls = list[tuple[Callable, Shapes]]

_IN_JAX = f" at {Path(jax.__file__).parent}"
_ONE, _TWO = ((1,),), ((1,), (1,))
# Matrices up to 3 × 3 have formulas of their own.
_SQUARES = [((size, size),) for size in (2, 3, 4)]

# These are smooth whatever their bodies hold, so their derivative rules are kept.
_SMOOTH: dict[str, Calls] = {
    "logaddexp": [(jnp.logaddexp, _TWO)],
    "logaddexp2": [(jnp.logaddexp2, _TWO)],
    "softmax": [(jax.nn.softmax, _ONE)],
    "logsumexp": [(jax.nn.logsumexp, _ONE)],
    "ndtr": [(special.ndtr, _ONE)],
    "log_ndtr": [(special.log_ndtr, _ONE)],
    "erfcx": [(special.erfcx, _ONE)],
    "det": [(jnp.linalg.det, shapes) for shapes in _SQUARES],
}
# These are too, inside a domain on whose edge the slope is infinite.
SINGULAR: dict[str, Calls] = {
    "xlogy": [(special.xlogy, _TWO)],
    "xlog1py": [(special.xlog1py, _TWO)],
    "entr": [(special.entr, _ONE)],
    "rel_entr": [(special.rel_entr, _TWO)],
    "kl_div": [(special.kl_div, _TWO)],
    "logit": [(special.logit, _ONE)],
    "ndtri": [(special.ndtri, _ONE)],
    "log1mexp": [(jax.nn.log1mexp, _ONE)],
    "slogdet": [(jnp.linalg.slogdet, shapes) for shapes in _SQUARES],
}


def definition(jaxpr: Any) -> str:
    """The name, file and line of the function that was traced."""
    return open_jaxpr(jaxpr)[0].debug_info.func_src_info


def is_of_jax(jaxpr: Any) -> bool:
    return _IN_JAX in definition(jaxpr)


def label_of(jaxpr: Any) -> str:
    """The same without the folder, as in `cost (model.py:12)`."""
    return re.sub(r" at (?:.*[/\\])?(.*)", r" (\1)", definition(jaxpr))


def smooth_function(jaxpr: Any) -> str | None:
    """The public name of the smooth function whose derivative rule is for this jaxpr."""
    for name, calls in (_SMOOTH | SINGULAR).items() if is_of_jax(jaxpr) else ():
        for call in calls:
            if definition(jaxpr) in _outermost(_traced(*call), primitives.CUSTOM):
                return name
    return None


@functools.cache
def definitions_of(function: Callable) -> frozenset[str]:
    """Of a function of two arrays. There are none unless it is traced as a single call."""
    traced, calls = _traced(function, _TWO), primitives.CALLS | primitives.CUSTOM
    return frozenset(_outermost(traced, calls) if len(traced.eqns) == 1 else ())


@functools.cache
def _traced(function: Callable, shapes: Shapes) -> Any:
    return jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(s, np.float32) for s in shapes))


def _outermost(jaxpr: Any, names: frozenset[str]) -> Iterator[str]:
    """The definitions of the functions that these primitives call."""
    for equation in open_jaxpr(jaxpr)[0].eqns:
        for body in jaxprs_in_params(equation.params):
            if equation.primitive.name in names:
                yield definition(body)
            else:
                yield from _outermost(body, names)
