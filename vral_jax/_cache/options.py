"""XLA's options for a solve that is not part of a larger program."""

import os

import jax

from .._numbers import is_on_cpu

# A solve is hundreds of tiny kernels in nested loops. These halve the time to compile it.
_ON_CPU = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 8,
    # The first two repeat for each level of nesting. `Traced.folded` does what matters of
    # them. The third makes three kernels of each sum of over 32 numbers.
    "xla_disable_hlo_passes": (
        "simplify-while-loops,while-loop-invariant-code-motion,tree_reduction_rewriter"
    ),
}
# Later releases of XLA have only the new ones, which take longer to compile.
_OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False}


def quick_to_compile() -> dict[str, int | str]:
    """The user's own flags come first."""
    if not is_on_cpu():
        return {}
    flags = os.environ.get("XLA_FLAGS", "")
    options = _ON_CPU | (_OLD_EMITTERS if jax.__version_info__ < (0, 11) else {})
    return {name: value for name, value in options.items() if name not in flags}
