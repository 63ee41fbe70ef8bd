"""One of three processes that build data sets. It prints each outcome as JSON."""

import json
import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import vral_jax as vral

GOOD = {"a": np.ones((4, 2)), "b": np.ones(4)}
# What process 1 gives, while the others give GOOD.
FAULTS = {
    "nan": (GOOD | {"b": np.array([1, 1, np.nan, 1])},),
    "masked": (GOOD | {"b": np.ma.masked_equal([1.0, 2, 1, 1], 2)},),
    "empty": ({"a": np.ones((0, 2)), "b": np.ones(0)},),
    "lengths": (GOOD | {"b": np.ones(3)},),
    "ragged": (GOOD | {"a": [[1.0, 1.0], [1.0]]},),
    "negative weights": (GOOD, [1, -1, 1, 1]),
    "weights of no numbers": (GOOD, object()),
    "structure": ({"a": GOOD["a"], "c": GOOD["b"]},),
    "shape": (GOOD | {"a": np.ones((4, 3))},),
    "dtype": (GOOD | {"b": np.ones(4, np.float32)},),
    "weights in one": (GOOD, np.ones(4)),
}


def outcome(processes, rows, weights=None):
    devices = [device for device in jax.devices() if device.process_index in processes]
    try:
        data = vral.Dataset(rows, weights, mesh=Mesh(np.array(devices), ("rows",)))
    except ValueError as error:
        return str(error)
    total = jax.jit(lambda data: (data.weights @ data.rows, data.weights.sum()))(data)
    return [float(value) for value in total]


def whole_array(weights):
    """Rows 0 … 3, which are already divided between processes 0 and 1."""
    devices = [device for device in jax.devices() if device.process_index < 2]
    sharding = NamedSharding(Mesh(np.array(devices), ("rows",)), PartitionSpec("rows"))
    rows = jax.make_array_from_callback((4,), sharding, np.arange(4.0).__getitem__)
    return outcome((0, 1), rows, weights)


def outcomes(rank):
    # Process r holds r + 2 rows, each of value r + 1.
    own = np.full(rank + 2, rank + 1.0)
    found = {}
    for name, fault in FAULTS.items():
        found[name] = outcome((0, 1, 2), *(fault if rank == 1 else (GOOD,)))
    found["all"] = outcome((0, 1, 2), own)
    with jax.set_mesh(Mesh(np.array(jax.devices()), ("other",))):
        found["in a context"] = outcome((0, 1, 2), own)
    if rank < 2:
        found["whole"] = whole_array(np.ones(4))
        found["whole, bad weights"] = whole_array(np.full(4, 1.0 - rank))
    found["last two"] = outcome((1, 2), own)
    if rank > 0:
        found["last two, nan"] = outcome((1, 2), own * (np.nan if rank == 2 else 1))
    return found


if __name__ == "__main__":
    rank, address = int(sys.argv[1]), f"127.0.0.1:{sys.argv[2]}"
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(
        address,
        3,
        rank,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    print(json.dumps(outcomes(rank)))
