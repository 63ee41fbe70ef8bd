"""The files that the released commit wrote."""

import pickle
from pathlib import Path

FOLDER = Path(__file__).with_name("format_1")
MAIN = "portfolio", "lasso", "classifier"


def stored(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
