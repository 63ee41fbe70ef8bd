import io
import json
import os
import signal
import subprocess
import sys

import pytest

from benchmarks.problems import DATA
from tests.cli.cases import RETURNS
from vral_jax._app.main import main
from vral_jax._app.terminal import write

RELEASED_KEYS = ("status", "weights", "mean_return", "cvar", "rows")


def test_json_is_one_object_and_the_notes_go_to_stderr(run):
    code, out, err = run("--max-cvar", "3%", "--json")
    answer = json.loads(out)
    assert code == 0
    assert {key: answer[key] for key in RELEASED_KEYS} == {
        "status": "solved",
        "weights": pytest.approx({"risky": 0.3, "cash": 0.7}, rel=1e-3),
        "mean_return": pytest.approx(0.006, rel=1e-3),
        "cvar": pytest.approx(0.03, rel=1e-3),
        "rows": 4,
    }
    assert list(answer["weights"]) == ["risky", "cash"]
    assert "Using 4 returns of 2 assets" in err
    assert "\r" not in err


def test_an_infeasible_limit_gives_the_least_cvar_and_no_weights(run):
    flags = "--max-cvar", "0.02", "--max-weight", "0.5"
    code, out, err = run(*flags)
    assert code == 3
    assert "least attainable CVaR is 0.05" in err
    assert "weight" not in out

    code, out, _ = run(*flags, "--json")
    assert code == 3
    assert {key: json.loads(out)[key] for key in RELEASED_KEYS} == {
        "status": "infeasible",
        "weights": None,
        "mean_return": None,
        "cvar": None,
        "rows": 4,
    }


def test_names_cannot_drive_the_terminal_or_break_an_ascii_stream(run, monkeypatch):
    name = "\x1b[2JNestlé"
    content = RETURNS.replace("risky", name)
    _, out, _ = run("--max-cvar", "0.03", "--json", content=content)
    assert name in json.loads(out)["weights"]

    raw = io.BytesIO()
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw, encoding="ascii"))
    assert run("--max-cvar", "0.03", content=content)[0] == 0
    assert rb"\x1b[2JNestl\xe9" in raw.getvalue()


def test_a_terminal_gets_a_spinner_that_clears_its_line(run, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    code, out, err = run("--max-cvar", "0.03")
    assert code == 0 and "\r" not in out
    assert "solving" in err and err.endswith("\x1b[2K")


def test_a_closed_pipe_is_not_an_error():
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as stream:
        write(stream, ["lost"])
        assert os.path.samestat(os.fstat(writing), os.stat(os.devnull))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--holdout", "1"], "--holdout: '1'"),
        (["--timezone", "Mars/Base"], "--timezone: 'Mars/Base'"),
        (["--max-cvar", "nan"], "--max-cvar: 'nan'"),
        (["--max-cvar", "2.5"], "such as 0.025"),
        (["--max-cvar", "0.1", "--level", "95"], "--level: '95'"),
        (["--max-cvar", "0.1", "--max-weight", "0"], "--max-weight: '0'"),
        (["--max-cvar", "0.1", "--max-weight", "0.45"], "the caps total 0.9"),
        (["--values", "returns", "--values", "percent"], "once for each file"),
        (["--costs", "0.1%"], "--holdings"),
        (["--max-cvar", "0.1", "--table", "0"], "--table: '0'"),
        (["--max-cvar", "0.1", "--values", "prices"], "line 5: '-0.10'"),
    ],
)
def test_bad_usage_exits_with_2_and_names_the_cause(run, flags, message):
    code, out, err = run(*flags, "--json")
    assert (code, out) == (2, "")
    assert message in err


def test_a_value_may_start_with_a_minus(run):
    code, _, err = run("--timezone", "-05:00", "--max-cvar", "-0.5%")
    assert code == 3 and "no portfolio meets --max-cvar -0.005" in err


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no device is always full")
def test_a_full_disk_is_a_message(run, monkeypatch):
    with open("/dev/full", "w") as full:
        monkeypatch.setattr(sys, "stdout", full)
        code, _, err = run("--max-cvar", "0.03")
    assert (code, err) == (2, "vral: cannot write the output: No space left on device.\n")


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
def test_ctrl_c_while_jax_loads_ends_the_script_in_silence():
    script = """
import os, signal, sys, _vral_command
signal.signal(signal.SIGINT, signal.default_int_handler)
def interrupt(event, args):
    if event == "import" and args[0] == "jax":
        os.kill(os.getpid(), signal.SIGINT)
sys.addaudithook(interrupt)
_vral_command.main()
"""
    done = subprocess.run([sys.executable, "-c", script, "demo"], capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (-signal.SIGINT, b"", b"")


def test_a_missing_file_is_named(tmp_path, capsys):
    assert main(["portfolio", str(tmp_path / "absent.csv"), "--max-cvar", "0.1"]) == 2
    assert "absent.csv: cannot read it" in capsys.readouterr().err


def test_help_lists_the_flags(capsys):
    assert main(["portfolio", "--help"]) == 0
    assert "--max-cvar LIMIT" in capsys.readouterr().out


def test_the_demo_agrees_with_the_published_cvar(capsys):
    assert main(["demo"]) == 0
    out = capsys.readouterr().out
    line = next(line for line in out.splitlines() if line.startswith("CVaR"))
    found, published = map(float, line.split()[1:])
    assert published == 0.1159
    assert found == pytest.approx(published, rel=0.01)
    assert "Rockafellar and Uryasev" in out


@pytest.mark.thorough
@pytest.mark.skipif(not DATA.is_dir(), reason="the real data is absent; set VRAL_DATA")
def test_sp500_reaches_its_optimum(capsys):
    path = str(DATA / "sp500_prices.csv")
    assert main(["portfolio", path, "--max-cvar", "0.025", "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert answer["rows"] == 8312
    assert answer["mean_return"] == pytest.approx(8.0083481e-4, rel=1e-4)
    assert answer["cvar"] <= 0.025 * (1 + 1e-4)
