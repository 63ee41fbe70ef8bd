"""XLA's options for a solve that is not part of a larger program."""

import os

import jax

from .._numbers import is_on_cpu

# A solve is hundreds of tiny kernels in nested loops. These halve the time to compile it.
_ON_CPU = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 8,
    # These two repeat for each level of nesting. `Traced.folded` does what matters of them.
    "xla_disable_hlo_passes": "simplify-while-loops,while-loop-invariant-code-motion",
}


def quick_to_compile() -> dict[str, int | str]:
    """The user's own flags come first. Later releases of XLA have only the new emitters."""
    if not is_on_cpu() or jax.__version_info__ >= (0, 11):
        return {}
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in _ON_CPU.items() if name not in flags}
