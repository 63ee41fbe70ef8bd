"""Write the files in format_1. Only the released code may do so:

mkdir released && git archive ea39a39 vral_jax | tar -x -C released
PYTHONPATH=released python tests/promises/make_format_1.py
"""

import dataclasses
import json
import pickle
from pathlib import Path

import equinox as eqx
import jax
from models import FITS, layers

import vral_jax as vral

FOLDER = Path(__file__).with_name("format_1")


def listed(value):
    if isinstance(value, vral.Solution | vral.History):
        names = [field.name for field in dataclasses.fields(value)]
        return {name: listed(getattr(value, name)) for name in names if name != "status"}
    if hasattr(value, "_asdict"):
        return listed(value._asdict())
    if isinstance(value, dict):
        return {name: listed(entry) for name, entry in value.items()}
    return None if value is None else [value.dtype.name, value.tolist()]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, (model, X, y) in FITS.items():
        if not isinstance(model.fit(X, y).__getstate__()["solution_"], bytes):
            raise SystemExit("This vral_jax does not write format 1.")
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(model))
        (FOLDER / f"{name}.json").write_text(json.dumps(listed(model.solution_)) + "\n")
    for name, layer in layers(1.0).items():
        eqx.tree_serialise_leaves(FOLDER / f"layer-{name}.eqx", layer)
