"""The command's JSON and CSV keep the keys, columns and meaning that a release gave."""

import csv
import json
import subprocess
import sys

import pytest

from tests.pages import ROOT
from tests.promises.breaks import entry_point
from tests.promises.files import folder
from tests.promises.models import COMMANDS, PRICES

pytestmark = pytest.mark.thorough

MAIN = f"import pkgutil, sys; sys.exit(pkgutil.resolve_name({entry_point(ROOT)!r})())"


def assert_holds(found, recorded):
    """Keys may be added. Numbers agree to the solver's tolerance."""
    if isinstance(recorded, dict):
        assert found.keys() >= recorded.keys()
        for key, entry in recorded.items():
            assert_holds(found[key], entry)
    elif isinstance(recorded, float):
        assert found == pytest.approx(recorded, rel=1e-3, abs=1e-6)
    else:
        assert found == recorded and type(found) is type(recorded)


def weights(path):
    with open(path, encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["asset", "weight"]
    return {asset: float(weight) for asset, weight in rows}


@pytest.mark.parametrize("name", COMMANDS)
def test_the_command_writes_what_the_release_wrote(name, save, tmp_path):
    released, output = folder(2) / f"command-{name}", tmp_path / "weights.csv"
    arguments = "portfolio", save(PRICES), *COMMANDS[name], "--json", "--output", output
    done = subprocess.run([sys.executable, "-c", MAIN, *arguments], capture_output=True)
    assert done.stdout, done.stderr
    recorded = json.loads(released.with_suffix(".json").read_text())
    assert_holds(json.loads(done.stdout), recorded)
    if recorded["weights"] is None:
        assert not output.exists()
    else:
        found, expected = weights(output), weights(released.with_suffix(".csv"))
        assert list(found) == list(expected)
        assert_holds(found, expected)
