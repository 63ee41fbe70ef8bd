"""A program written for the released commit keeps working."""

import io
import shutil
import subprocess
import zipfile
from pathlib import Path

import pytest

from tests.promises.breaks import breaks, surface

pytestmark = pytest.mark.thorough

ROOT = Path(__file__).parents[2]
RELEASED = "ea39a39be4a9aa49b515ce7e6ff2f34da80953f3"
MODULES = "vral_jax", "vral_jax.estimators"


@pytest.fixture(scope="module")
def released_tree(tmp_path_factory):
    git, tree = ["git", "-C", ROOT], tmp_path_factory.mktemp("released")
    lookup = [*git, "cat-file", "-e", RELEASED]
    if not shutil.which("git") or subprocess.run(lookup, capture_output=True).returncode:
        pytest.skip(f"this clone lacks the released commit {RELEASED[:7]}: fetch it")
    archive = subprocess.check_output(
        [*git, "archive", "--format=zip", RELEASED, "vral_jax", "pyproject.toml"]
    )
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


def test_no_released_name_argument_or_flag_is_broken(released):
    assert breaks(released, surface(ROOT, *MODULES)) == []


def test_moves_and_additions_are_no_breaks(released, edited):
    for old, new in {"_solvers": "_methods", "_oracle": "_terms", "_cli": "_shell"}.items():
        (edited / "vral_jax" / old).rename(edited / "vral_jax" / new)
        replace(edited, f".{old}.", f".{new}.")
    replace(edited, "AbstractStochastic", "Batched")
    replace(edited, "progress: bool = False,\n", "progress: bool = False, added=1,\n")
    replace(edited, "has_bad_setting", "is_amiss")
    assert breaks(released, surface(edited, *MODULES)) == []


def test_real_breaks_are_caught(released, edited):
    replace(edited, '    "plot_history",\n', "")
    replace(edited, "def current(", "def present(")
    replace(edited, "def __init__(self, radius: Any)", "def __init__(self, size: Any)")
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
    assert set(breaks(released, surface(edited, *MODULES))) >= {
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
