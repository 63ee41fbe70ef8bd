"""JAX fixes its devices when it starts, so these run in processes of their own."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks.cuts import cutting_planes
from benchmarks.samplers import shortage
from tests.devices.worker import LIMIT, RETURNS

pytestmark = pytest.mark.thorough
ROOT = Path(__file__).parents[2]


def run(*commands):
    workers = [
        subprocess.Popen(
            [sys.executable, Path(__file__).with_name("worker.py"), *map(str, command)],
            env=os.environ | {"PYTHONPATH": str(ROOT)},
            stdout=subprocess.PIPE,
            text=True,
        )
        for command in commands
    ]
    try:
        outputs = [worker.communicate(timeout=900)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert not any(worker.returncode for worker in workers)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


def optimum(limit):
    return -RETURNS.mean(axis=0) @ cutting_planes(RETURNS, 0.95, limit, violation=1e-9)


def check_portfolio(found):
    assert found["is_solved"] and found["rows"] == len(RETURNS)
    assert found["objective"] == pytest.approx(optimum(LIMIT), rel=1e-6)
    slope = (optimum(LIMIT + 1e-6) - optimum(LIMIT - 1e-6)) / 2e-6
    assert found["slope"] == pytest.approx(slope, rel=1e-2)


def test_rows_on_four_devices_and_only_sums_between_them():
    [found] = run(["rows"])
    check_portfolio(found)
    assert 0 < found["largest_message"] < RETURNS.size / 20


@pytest.mark.parametrize(("method", "rtol"), [("VRAL", 0.01), ("SLPMM", 0.05)])
def test_draws_on_four_devices(method, rtol):
    [found] = run(["draws", method])
    assert found["is_solved"] and shortage().error(np.array(found["x"])) < rtol


def test_two_processes_that_each_hold_their_own_rows():
    # Gloo listens on the address of the host's name, and JAX has no option for another.
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("this host's name does not resolve to a loopback address")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    first, second = run(*(["process", rank, port] for rank in range(2)))
    assert first == second
    check_portfolio(first)
