"""All that shapes a compiled program, apart from its function and its arguments."""

import contextlib
import functools
import hashlib
import os
import platform
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.backend import backends, get_compile_options

from .digest import Undigestible

_LIBRARIES = ("equinox", "jax", "jaxlib", "ml_dtypes", "numpy", "optax")
# An accelerator's plugin reads these by itself, and does not report what it read.
_VARIABLES = ("XLA_FLAGS", "LIBTPU_INIT_ARGS")
# Every setting of JAX's is taken to matter, unless it is about caching or logging.
_BYSTANDERS = (
    "jax_compilation_cache_",
    "jax_persistent_cache_",
    "jax_enable_compilation_cache",
    "jax_explain_cache_misses",
    "jax_log_",
    "jax_logging_level",
    "jax_debug_log_modules",
    "jax_traceback_filtering",
)
# Fixed now, since importing another part of JAX adds settings and would change every key.
_SETTINGS = sorted(name for name in jax.config.values if not name.startswith(_BYSTANDERS))
# The lines of /proc/cpuinfo that tell models apart, on x86, ARM, POWER and RISC-V.
_CPU_FACTS = {
    *("vendor_id", "cpu family", "model", "model name", "flags"),
    *("CPU implementer", "CPU part", "Features", "cpu", "isa"),
}


def settings() -> dict[str, Any]:
    """As this thread sees them, so with context managers such as `jax.enable_x64`."""
    values = jax.config.values
    return {name: values[name] for name in _SETTINGS}


def surroundings() -> dict[str, Any]:
    """What stays the same throughout a process."""
    # Edited or reloaded since its import, the code that runs may be either version.
    if _IMPORTED_SOURCE is None or source_digest(_PACKAGE) != _IMPORTED_SOURCE:
        raise Undigestible(_PACKAGE)
    return {
        "source": _IMPORTED_SOURCE,
        "python": sys.version,
        "versions": {name: _version(name) for name in _LIBRARIES},
        "variables": {name: os.environ.get(name) for name in _VARIABLES},
        "backends": {name: _describe_backend(name) for name in sorted(backends())},
        "flags": _flags_in_force(),
        "system": (sys.platform, platform.machine()),
        "processor": processor(),
        "cores": _cores(),
    }


def _describe_backend(name: str) -> tuple[list[Any], str]:
    """A program may run on any backend, not only on the default one."""
    devices = jax.devices(name)
    return devices, devices[0].client.platform_version


def _flags_in_force() -> bytes:
    """XLA reads `XLA_FLAGS` once, so the variable may hold something else by now."""
    # New options hold XLA's flags alone. JAX adds its settings and the path of its cache.
    blank = type(get_compile_options(num_replicas=1, num_partitions=1))()
    return blank.SerializeAsString()


def source_digest(package: Path) -> str | None:
    """None if there is no source to read, as in a frozen application."""
    total, paths = hashlib.sha256(), sorted(package.rglob("*.py"))
    try:
        for path in paths:
            total.update(os.fsencode(path.relative_to(package).as_posix()) + b"\0")
            total.update(hashlib.sha256(path.read_bytes()).digest())
    except OSError:
        return None
    return total.hexdigest() if paths else None


def _version(name: str) -> str:
    return __import__(name).__version__


@functools.cache
def processor() -> list[str]:
    """The model and its features. XLA uses every instruction that it finds."""
    facts = set()
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        if sys.platform == "darwin":
            command = ["/usr/sbin/sysctl", "machdep.cpu", "hw.optional"]
            facts = set(subprocess.check_output(command, text=True).splitlines())
        elif sys.platform == "win32":
            extensions = np.show_config(mode="dicts")["SIMD Extensions"]
            facts = {platform.processor(), str(extensions)}
        else:
            lines = Path("/proc/cpuinfo").read_text().splitlines()
            facts = {v for v in lines if v.partition(":")[0].strip() in _CPU_FACTS}
    if not facts:
        raise Undigestible("an unknown processor")
    return sorted(facts)


def _cores() -> int | None:
    """XLA splits its loops by this number."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()


_PACKAGE = Path(__file__).parents[1]
_IMPORTED_SOURCE = source_digest(_PACKAGE)
