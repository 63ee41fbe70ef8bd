"""A progress bar on standard error, drawn from inside the compiled solve."""

import sys

import jax
from jaxtyping import Array, Int

from .._numbers import Flag, Scalar
from .._solution import History

_BAR_LENGTH = 20


def show_progress(
    step: Int[Array, ""], fraction: Scalar, record: History, is_last: Flag
) -> None:
    """The bar keeps no state on the host, so it survives `vmap` and repeated calls."""
    jax.debug.callback(_draw, step, fraction, record, is_last)


def end_bar() -> None:
    """For a solve that the host cuts short."""
    jax.effects_barrier()
    print(file=sys.stderr, flush=True)


def _draw(step: Int[Array, ""], fraction: Scalar, record: History, is_last: Flag) -> None:
    if record.samples == 0:
        return
    bar = "#" * round(_BAR_LENGTH * float(fraction))
    line = (
        f"{float(fraction):4.0%}|{bar:{_BAR_LENGTH}}| step {int(step)}, "
        f"{int(record.samples):,} samples, "
        f"objective {float(record.objective):.6g}, gap {float(record.gap):.1e}"
    )
    print(f"\r{line:100}", end="\n" if is_last else "", file=sys.stderr, flush=True)
