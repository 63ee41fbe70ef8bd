"""The compilation cache, which only a process of the command's own turns on."""

import json
import os

import pytest

from tests.cli.cases import RETURNS
from tests.cli.processes import python

pytestmark = pytest.mark.thorough

SMALL = """
import jax
from vral_jax._app.cache import use_compilation_cache
use_compilation_cache()
assert jax.jit(lambda x: x + 1)(1) == 2
"""
ON_A_PIPE = """
import sys
from vral_jax._app.main import main
sys.exit(main())
"""
ON_A_TERMINAL = f"""
import sys
sys.stderr.isatty = lambda: True
{ON_A_PIPE}
"""


def test_a_terminal_reuses_the_program_of_a_pipe_for_a_new_row_and_limit(save, tmp_path):
    def run(script, content, limit):
        flags = "--level", "0.75", "--max-cvar", limit, "--json"
        return python(
            script,
            "portfolio",
            save(content),
            *flags,
            XDG_CACHE_HOME=tmp_path,
            TERM="xterm",
        )

    run(ON_A_PIPE, RETURNS, "0.03")
    entries = set(os.listdir(tmp_path / "vral-jax"))
    done = run(ON_A_TERMINAL, RETURNS + "0.04,0\n", "0.038")
    assert "solving" in done.stderr
    assert any("resume" in name for name in entries)
    assert set(os.listdir(tmp_path / "vral-jax")) == entries
    # The worst 1.25 of five rows lose (0.10 − 0.25 × 0.02) / 1.25 = 0.076.
    assert json.loads(done.stdout)["weights"]["risky"] == pytest.approx(0.5, rel=1e-4)


def test_a_folder_that_jax_was_given_comes_first(tmp_path):
    own = tmp_path / "own"
    python(SMALL, XDG_CACHE_HOME=tmp_path, JAX_COMPILATION_CACHE_DIR=own)
    assert os.listdir(tmp_path) == ["own"] and os.listdir(own / "vral-jax")


def test_a_damaged_entry_is_replaced_in_silence(tmp_path):
    python(SMALL, XDG_CACHE_HOME=tmp_path)
    (entry,) = tmp_path.glob("vral-jax/*lambda*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    assert python(SMALL, XDG_CACHE_HOME=tmp_path).stderr == ""
    assert entry.stat().st_size > 100


def test_the_cache_can_be_turned_off(tmp_path):
    python(SMALL, XDG_CACHE_HOME=tmp_path, JAX_ENABLE_COMPILATION_CACHE="false")
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("variable", ["XDG_CACHE_HOME", "JAX_COMPILATION_CACHE_DIR"])
def test_a_folder_that_cannot_be_made_is_no_error(save, variable):
    assert python(SMALL, **{variable: save("a file") + "/cache"}).stderr == ""


@pytest.mark.parametrize("variable", ["XDG_CACHE_HOME", "JAX_COMPILATION_CACHE_DIR"])
def test_a_folder_that_others_can_write_is_named_and_not_used(tmp_path, variable):
    tmp_path.chmod(0o777)
    variables = {variable: tmp_path, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": 0}
    assert f"others can write to {tmp_path}" in python(SMALL, **variables).stderr
    assert not os.listdir(tmp_path)
