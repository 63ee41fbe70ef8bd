"""How a solve ended."""

import equinox as eqx
import jax
import numpy as np

from ._numbers import Flag, is_traced


class Status(eqx.Enumeration):
    """Compare with `==`, also under `jit`. `Status[status]` says what to try."""

    solved = "solved: the objective and every constraint are within the tolerance."
    infeasible = (
        "infeasible: no point of the domain meets all the constraints. "
        "Relax a limit or widen the domain."
    )
    unbounded = (
        "unbounded: the objective falls without limit. "
        "Add a constraint or bound the domain, and check the objective's sign."
    )
    out_of_budget = (
        "out_of_budget: the steps, samples or time ran out before the tolerance was met. "
        "Raise max_steps, max_samples or max_seconds, loosen rtol, or restart from this "
        "solution."
    )
    stalled = (
        "stalled: the errors stopped falling before the tolerance was met. "
        "Loosen rtol, and check that every function is convex."
    )
    nonfinite = (
        "nonfinite: a function or its gradient is NaN or infinite. Check the data, args, "
        "limits and levels, and start from a point where every function is defined."
    )
    stationary = (
        "stationary: the constraints hold and no small move helps. The problem is not "
        "taken to be convex, so this point may be far from optimal."
    )


def has_failed(status: Status) -> Flag:
    """A known status is read on the host, where nothing has to be compiled."""
    (code,) = jax.tree.leaves(status if is_traced(status) else jax.device_get(status))
    solved, stationary = jax.tree.leaves((Status.solved, Status.stationary))
    return (code != solved) & (code != stationary)


def status_name(status: Status) -> str:
    """The word with which its message starts."""
    return Status[jax.tree.map(np.asarray, status)].partition(":")[0]
