"""The compilation cache, which only a process of the command's own turns on."""

import json
import os
import subprocess
import sys

import pytest

from tests.cli.cases import RETURNS

pytestmark = pytest.mark.thorough

FOLDER = """
import jax
from vral_jax._cli.cache import use_compilation_cache
use_compilation_cache()
assert jax.jit(lambda x: x + 1)(1) == 2
print(jax.config.jax_compilation_cache_dir)
"""
ON_A_TERMINAL = """
import sys
from vral_jax._cli.main import main
sys.stderr.isatty = lambda: True
sys.exit(main())
"""


def python(script, *arguments, **variables):
    inherited = {k: v for k, v in os.environ.items() if "COMPILATION_CACHE" not in k}
    return subprocess.run(
        [sys.executable, "-c", script, *arguments],
        env=inherited | {name: str(value) for name, value in variables.items()},
        capture_output=True,
        text=True,
        check=True,
    )


def test_a_second_run_with_a_new_row_and_limit_compiles_nothing(save, tmp_path):
    def run(content, limit):
        flags = "--level", "0.75", "--max-cvar", limit, "--json"
        done = python(
            ON_A_TERMINAL, "portfolio", save(content), *flags, XDG_CACHE_HOME=tmp_path
        )
        assert "100%|" in done.stderr
        return json.loads(done.stdout), set(os.listdir(tmp_path / "vral-jax"))

    _, programs = run(RETURNS, "0.03")
    answer, later = run(RETURNS + "0.04,0\n", "0.038")
    assert later == programs and any("step" in name for name in programs)
    # The worst 1.25 of five rows lose (0.10 − 0.25 × 0.02) / 1.25 = 0.076.
    assert answer["weights"]["risky"] == pytest.approx(0.5, rel=1e-4)


def test_a_folder_that_jax_was_given_comes_first(tmp_path):
    own = tmp_path / "own"
    done = python(FOLDER, XDG_CACHE_HOME=tmp_path, JAX_COMPILATION_CACHE_DIR=own)
    assert done.stdout.strip() == str(own)
    assert os.listdir(tmp_path) == ["own"] and os.listdir(own)


@pytest.mark.parametrize("variable", ["XDG_CACHE_HOME", "JAX_COMPILATION_CACHE_DIR"])
def test_a_folder_that_cannot_be_made_is_no_error(save, variable):
    assert python(FOLDER, **{variable: save("a file") + "/cache"}).stderr == ""
