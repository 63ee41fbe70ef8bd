"""`--output` and `--plot`."""

import csv
import errno
import io
import json
import os
import stat
import sys
from xml.etree import ElementTree

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from tests.cli.cases import RETURNS
from vral_jax._app.main import main
from vral_jax._app.outputs import save, weights_csv


def cells(content):
    return list(csv.reader(io.StringIO(content.decode("utf-8-sig"))))


def test_output_holds_the_weights_that_json_prints(run, tmp_path):
    path = tmp_path / "weights.csv"
    code, out, _ = run("--max-cvar", "0.03", "--json", "--output", path)
    header, *rows = cells(path.read_bytes())
    assert (code, header) == (0, ["asset", "weight"])
    assert {name: float(weight) for name, weight in rows} == json.loads(out)["weights"]
    assert float(rows[0][1]) == pytest.approx(0.3, rel=1e-4)


@given(st.text(min_size=1) | st.text("=+-@ \t\r\n\",;'A＝", min_size=1))
@example("=1+1")
@example(" @SUM(A1)")
@example('A";=1')
def test_no_name_becomes_a_formula_or_leaves_its_cell(name):
    _, (cell, weight) = cells(weights_csv({name: 0.25}))
    assert weight == "0.25"
    assert not cell.lstrip(" ").startswith(tuple("=+-@\t\r\n＝"))
    assert cell in (name, f"'{name}") or not name.isprintable()


def test_ordinary_names_are_written_as_they_are():
    names = ["BRK-B", "^GSPC", "EURUSD=X", "Nestlé, S.A.", "سرمایه\u200cگذاری"]
    assert [row[0] for row in cells(weights_csv(dict.fromkeys(names, 0.25)))[1:]] == names


def test_a_failure_leaves_the_old_file_and_no_draft(run, tmp_path, monkeypatch):
    path = tmp_path / "weights.csv"
    path.write_text("asset,weight\nold,1")
    assert run("--max-cvar", "-0.01", "--output", path)[0] == 3

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    code, out, err = run("--max-cvar", "0.03", "--output", path)
    assert code == 2 and "No space left" in err and "30.00%" in out
    assert path.read_text() == "asset,weight\nold,1"
    assert sorted(os.listdir(tmp_path)) == ["prices.csv", "weights.csv"]


def test_links_modes_and_pipes_are_kept(tmp_path):
    target, link, pipe = (tmp_path / name for name in ("target", "link", "pipe"))
    target.touch(0o600)
    link.symlink_to(target)
    save(str(link), b"new")
    assert link.is_symlink() and target.read_bytes() == b"new"
    assert stat.S_IMODE(target.stat().st_mode) == 0o600

    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        save(str(pipe), b"new")
        assert reader.read() == b"new" and pipe.is_fifo()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--output", "prices.csv"], "uses that file already"),
        (["--output", "a.png", "--plot", "a.png"], "uses that file already"),
        (["--output", "."], "it is a folder"),
        (["--output", "absent/weights.csv"], "folder does not exist"),
        (["--plot", "picture.bmp"], ".png, .svg, .pdf"),
        (["--plot", "picture.png"], "the 'plot' extra"),
    ],
)
def test_a_bad_destination_is_refused_at_once(run, tmp_path, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    code, out, err = run("--max-cvar", "0.03", *flags)
    assert (code, out) == (2, "") and message in err
    assert os.listdir() == ["prices.csv"]
    assert (tmp_path / "prices.csv").read_text() == RETURNS


def test_the_file_that_standard_output_goes_to_is_not_replaced(capfd):
    # Under `capfd`, standard output is a regular file.
    assert main(["portfolio", "prices.csv", "--output", "/dev/stdout"]) == 2
    assert "uses that file already" in capfd.readouterr().err


def test_output_replaces_earlier_weights_and_nothing_else(run, tmp_path):
    path = tmp_path / "other.csv"
    path.write_text(RETURNS)
    code, _, err = run("--max-cvar", "0.03", "--output", path)
    assert code == 2 and "other than weights" in err and path.read_text() == RETURNS

    path.write_bytes(weights_csv({"Nestlé": 1.0}).replace(b"\n", b"\r\n"))
    assert run("--max-cvar", "0.03", "--output", path)[0] == 0
    assert [row[0] for row in cells(path.read_bytes())] == ["asset", "risky", "cash"]


def test_the_plot_has_three_panels_and_names_stay_text(run, tmp_path):
    name, path = r"$\bad$ <b>&日本", tmp_path / "picture.svg"
    content = RETURNS.replace("risky", name)
    code, _, err = run("--max-cvar", "0.03", "--plot", path, content=content)
    texts = set(ElementTree.parse(path).getroot().itertext())
    assert (code, err) == (0, "")
    assert {name, "cash", "CVaR 3.00%", "worst 25%", "Frontier, in sample"} <= texts
