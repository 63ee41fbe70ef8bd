"""Three processes build data sets, and none is left waiting."""

import pytest

from tests.rows.launch import loopback_port, run

pytestmark = pytest.mark.thorough

CAUSES = {
    "nan": "NaN, first at rows['b'][2]",
    "masked": "rows['b'][1] is masked",
    "empty": "no rows",
    "lengths": "differ in their number of rows",
    "ragged": "rows['a'] is ragged",
    "negative weights": "weights must be finite, non-negative",
    "weights of no numbers": "real number",
    "structure": "rows['c'] is float64[n]",
    "shape": "rows['a'] is float64[n, 3]",
    "dtype": "rows['b'] is float32[n]",
    "weights in one": "weights is float64[n]",
}


@pytest.fixture(scope="module")
def found():
    port = loopback_port()
    return run(*([rank, port] for rank in range(3)), script="rows_worker.py", timeout=120)


@pytest.mark.parametrize("fault", CAUSES)
def test_every_process_names_the_one_at_fault_and_the_cause(found, fault):
    [message] = {process[fault] for process in found}
    assert CAUSES[fault] in message.partition("Process 1: ")[2]


@pytest.mark.parametrize("case", ["all", "in a context"])
def test_good_rows_are_joined_after_those_errors(found, case):
    assert [process[case] for process in found] == [[2 * 1 + 3 * 2 + 4 * 3, 9]] * 3


def test_only_the_processes_of_the_mesh_take_part(found):
    outsider, *members = found
    assert "Process 0 has no device in the mesh" in outsider["last two"]
    for process in members:
        assert process["last two"] == [3 * 2 + 4 * 3, 7]
        assert process["last two, nan"].startswith("Process 2: The data holds NaN")


def test_rows_that_span_the_processes_already_are_counted_once(found):
    for process in found[:2]:
        assert process["whole"] == [0 + 1 + 2 + 3, 4]
        assert process["whole, bad weights"].startswith("Process 1: weights must be")
