"""The files that released commits wrote, in a folder for each format."""

import pickle
from pathlib import Path

FORMATS = 1, 2
MAIN = "portfolio", "lasso", "classifier"


def folder(number):
    return Path(__file__).with_name(f"format_{number}")


def stored(name, number=FORMATS[-1]):
    return pickle.loads((folder(number) / f"{name}.pickle").read_bytes())
