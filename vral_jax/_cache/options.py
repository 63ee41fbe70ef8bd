"""XLA's options for a solve that is not part of a larger program."""

import os

import jax

# A solve is hundreds of tiny kernels. These nearly halve the time to compile them.
_ON_CPU = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}


def quick_to_compile() -> dict[str, int]:
    """The user's own flags come first. Later releases of XLA have only the new emitters."""
    if jax.default_backend() != "cpu" or jax.__version_info__ >= (0, 11):
        return {}
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in _ON_CPU.items() if name not in flags}
