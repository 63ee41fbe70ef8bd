"""The accelerator benchmark fails whenever its runs do not vouch for each other."""

import math

import pytest

from benchmarks.accelerator.report import faults, table


def record(gradient=(1.0, -100.0), failure=""):
    figures = {"gradient": (gradient, 1e-2)}
    return {"size": "2", "device": "made up", "failure": failure, "figures": figures}


def against_the_cpu(other):
    return {"CPU": {"layers": record()}, "default": {"layers": other} if other else {}}


def test_a_difference_is_relative_to_the_largest_entry():
    runs = against_the_cpu(record((1.5, -100.0)))
    assert list(faults(runs, ["layers"])) == []
    assert "5e-03" in list(table(runs, ["layers"]))[-1]


@pytest.mark.parametrize(
    ("other", "told"),
    [
        (record((3.0, -100.0)), "gradient off by 2.0e-02"),
        (record((math.nan, -100.0)), "gradient off by nan"),
        (record(failure="stalled"), "stalled"),
        (None, "no result"),
    ],
)
def test_a_wrong_unsolved_or_missing_answer_is_a_fault(other, told):
    [fault] = faults(against_the_cpu(other), ["layers"])
    assert fault.startswith(f"layers, default: {told}")
