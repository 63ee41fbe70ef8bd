"""Let the processes of a mesh agree on their rows, or fail together."""

import json
from collections import defaultdict
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Shaped


class Report(NamedTuple):
    """What one process holds."""

    rows: int = 0
    layout: str = ""  # all that must be the same in every process, in words
    fault: str | None = None


def agree(own: Report, mesh: Mesh) -> dict[int, int]:
    """Each process's number of rows. If any has a fault, all raise the same error."""
    reports = _exchange(own, mesh)
    if faults := [f"Process {p}: {r.fault}" for p, r in reports.items() if r.fault]:
        raise ValueError("\n".join(faults))
    holders = defaultdict(list)
    for process, report in reports.items():
        holders[report.layout].append(str(process))
    if len(holders) > 1:
        lines = [
            f"Process{'es' * (len(group) > 1)} {', '.join(group)}: {layout}."
            for layout, group in holders.items()
        ]
        rule = "The processes' data may differ only in the number of rows."
        raise ValueError("\n".join([rule, *lines]))
    return {process: report.rows for process, report in reports.items()}


def _exchange(own: Report, mesh: Mesh) -> dict[int, Report]:
    text = json.dumps(own).encode()
    longest = _gather(np.array([len(text)], np.int32), mesh).max()
    texts = _gather(np.frombuffer(text.ljust(longest), np.uint8), mesh)
    owners = (device.process_index for device in mesh.devices.flat)
    return {
        process: Report(*json.loads(text.tobytes()))
        for process, text in sorted(dict(zip(owners, texts, strict=True)).items())
    }


def _gather(own: Shaped[np.ndarray, " n"], mesh: Mesh) -> Shaped[np.ndarray, "devices n"]:
    """JAX's `process_allgather` would wait for the processes outside the mesh too."""
    divided = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    with jax.ensure_compile_time_eval():
        parts = jax.make_array_from_callback(
            (mesh.size, own.size), divided, lambda _: own[None]
        )
        return np.asarray(jax.device_put(parts, NamedSharding(mesh, PartitionSpec())))
