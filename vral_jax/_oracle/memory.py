"""Refuse a problem whose working memory would not fit, from its shapes alone."""

import contextlib
import math
import os
from pathlib import Path

from jax.extend.backend import get_default_device

from .._numbers import FLOAT
from .band import band_of
from .oracle import Oracle
from .pilot import PILOT_ROWS

# Arrays of each shape that are alive together, as XLA's memory analysis counts them.
_JACOBIANS, _HESSIANS, _PILOTS, _PER_ROW = 12, 6, 12, 4
_CONTAINER_LIMITS = "memory.max", "memory/memory.limit_in_bytes"


def needs(oracle: Oracle, has_hessian: bool) -> dict[str, int]:
    """The bytes of each large part, by a description that says how to shrink it."""
    n, m = oracle.size, oracle.limits.size
    rows = oracle.reader.per_row[-1]
    band, terms = band_of(oracle.functions), oracle.functions.terms
    widths = [band.width + 1 if band and band.columns[i] else n for i in range(len(terms))]
    pairs = list(zip(terms, widths, strict=True))
    numbers = {
        f"the Jacobians of {m:,} measures in {n:,} variables. Merge constraints with "
        "jnp.max, or state bounds as the domain": _JACOBIANS
        * sum(term.size * width for term, width in pairs)
        + oracle.reader.chunk * max(term.footprint(width) for term, width in pairs),
        f"the dense Hessian of {n:,} variables. Use VRAL(inner=NewtonCG())": has_hessian
        * _HESSIANS
        * n**2,
        f"the scales of {n:,} variables and {m:,} measures. Use fewer": _PILOTS
        * (oracle.survey.pilot.weights.size if oracle.survey else min(PILOT_ROWS, rows))
        * (n + m),
        f"a score and each CVaR's loss for {rows:,} rows. Spread the Dataset over a mesh "
        "of machines, or use a Sampler": rows * (_PER_ROW + n - oracle.layout.size),
    }
    return {part: count * FLOAT.itemsize for part, count in numbers.items()}


def check_memory(oracle: Oracle, has_hessian: bool) -> None:
    parts, available = needs(oracle, has_hessian), device_memory()
    if (total := sum(parts.values())) > available:
        raise ValueError(
            f"This problem needs about {total / 1e9:,.1f} GB of working memory, and the "
            f"device has {available / 1e9:,.1f} GB. Most of it is for "
            f"{max(parts, key=parts.__getitem__)}."
        )


def device_memory() -> float:
    """In bytes, or infinite where the system does not say."""
    if limit := (get_default_device().memory_stats() or {}).get("bytes_limit"):
        return limit
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)
