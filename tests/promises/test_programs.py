"""A program that follows the released manual works, or the changelog says what to do."""

import io
import shutil
import subprocess
import zipfile
from pathlib import Path

import pytest

from tests.promises.breaks import (
    Break,
    announced_names,
    breaks,
    documented_names,
    surface,
    unannounced,
)

ROOT = Path(__file__).parents[2]
RELEASED, VERSION = "459f43bbbfa749f7dcda797277cda2c5c51ed18e", "0.1.0"
MODULES = "vral_jax", "vral_jax.estimators"


@pytest.fixture(scope="module")
def released_tree(tmp_path_factory):
    git, tree = ["git", "-C", ROOT], tmp_path_factory.mktemp("released")
    lookup = [*git, "cat-file", "-e", RELEASED]
    if not shutil.which("git") or subprocess.run(lookup, capture_output=True).returncode:
        pytest.skip(f"this clone lacks the released commit {RELEASED[:7]}: fetch it")
    parts = "vral_jax", "pyproject.toml", "README.md", "docs", "notebooks"
    archive = subprocess.check_output([*git, "archive", "--format=zip", RELEASED, *parts])
    zipfile.ZipFile(io.BytesIO(archive)).extractall(tree)
    return tree


@pytest.fixture(scope="module")
def released(released_tree):
    return surface(released_tree, *MODULES)


@pytest.fixture
def edited(released_tree, tmp_path):
    return Path(shutil.copytree(released_tree, tmp_path / "edited"))


def replace(tree, old, new):
    paths = [path for path in tree.rglob("*.*") if path.suffix in (".py", ".toml")]
    assert any(old in path.read_text("utf-8") for path in paths), old
    for path in paths:
        path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")


@pytest.mark.thorough
def test_each_documented_name_that_breaks_is_in_the_changelog(released_tree, released):
    found = breaks(released, surface(ROOT, *MODULES))
    announced = announced_names((ROOT / "CHANGELOG.md").read_text("utf-8"), VERSION)
    assert unannounced(found, documented_names(released_tree, released), announced) == []


CHANGELOG = """
## 3
### Gains
| `gained` | No upgrade step |
### Upgrading
Not in the table: `beside`.
| `VRAL(rtol=...)`, bare | Pass `--max-cvar` |
## 2
### Upgrading
| `old` | Announced before the release |
"""


def test_only_backticks_in_a_later_upgrading_table_announce_a_name():
    announced = announced_names(CHANGELOG, "2")
    assert announced >= {"VRAL", "rtol", "--max-cvar"}
    assert not announced & {"gained", "beside", "bare", "old", "--max"}


@pytest.mark.parametrize(
    ("entry", "name"),
    [
        (Break("vral_jax.VRAL", "removed", "rtol"), "rtol"),
        (Break("vral_jax.VRAL.step", "removed"), "step"),
        (Break("vral_jax.VRAL as a Module", "removed"), "VRAL"),
        (Break("vral_jax.VRAL's subclasses", "required", "step"), "step"),
        (Break("command portfolio", "removed", "--level"), "--level"),
        (Break("command portfolio --level with nargs=None", "removed"), "--level"),
    ],
)
def test_a_break_needs_its_own_name_announced_if_it_was_documented(entry, name):
    documented = {"VRAL", "step", "portfolio", "--level"}
    assert unannounced([entry], documented, documented - {name}) == [entry]
    assert unannounced([entry], documented, {name}) == []
    assert unannounced([entry], set(), set()) == []


@pytest.mark.thorough
def test_moves_and_additions_are_no_breaks(released, edited):
    for old, new in {"_outer": "_methods", "_rows": "_reading", "_cli": "_shell"}.items():
        (edited / "vral_jax" / old).rename(edited / "vral_jax" / new)
        replace(edited, f".{old}.", f".{new}.")
    replace(edited, "progress: bool = False,\n", "progress: bool = False, added=1,\n")
    assert breaks(released, surface(edited, *MODULES)) == []


@pytest.mark.thorough
def test_real_breaks_are_caught(released, edited):
    replace(edited, '    "plot_history",\n', "")
    replace(edited, "def current(", "def present(")
    replace(edited, "def __init__(self, radius: ", "def __init__(self, size: ")
    replace(edited, "points: int = 20", "points: int = 21")
    replace(edited, "    multiplier_bound: Scalar\n\n\ndef check", "\n\ndef check")
    replace(edited, "    stationary = (", "    still = (")
    replace(
        edited,
        '    def support(self, direction: PyTree) -> Scalar:\n        "',
        ('    @abc.abstractmethod\n    def support(self, direction):\n        "'),
    )
    replace(edited, "SolveError(RuntimeError)", "SolveError(Exception)")
    replace(edited, '"--encoding"', '"--charset"')
    replace(edited, "default=0.95,", "default=0.9,")
    replace(edited, '("point", "comma")', '("dot", "comma")')
    replace(edited, '    "SmoothMax",\n', "")
    found = breaks(released, surface(edited, *MODULES))
    told = unannounced(found, documented_names(edited, released), {"SmoothMax"})
    spared = {entry.name for entry in found} - {entry.name for entry in told}
    assert spared == {"SmoothMax"}
    assert set(map(str, told)) >= {
        "vral_jax.plot_history: Public object was removed",
        "vral_jax.VRAL.current: Public object was removed",
        "vral_jax.CSA.current: Public object was removed",
        "vral_jax.L1Ball: Parameter was removed: radius",
        "vral_jax.estimators.CVaRPortfolio.frontier: Parameter default was changed: points",
        "vral_jax.Check.multiplier_bound: Public object was removed",
        "vral_jax.Status.stationary: Public object was removed",
        "vral_jax.AbstractSet's subclasses: Parameter was added as required: support",
        "vral_jax.SolveError as a RuntimeError: Public object was removed",
        "command portfolio: Parameter was removed: --encoding",
        "command portfolio: Parameter default was changed: --level",
        "command portfolio --decimal point: Public object was removed",
    }
