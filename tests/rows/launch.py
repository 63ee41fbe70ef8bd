"""Start the workers of a test, and collect what they print."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def run(*commands, script="worker.py", timeout=900):
    workers = [
        subprocess.Popen(
            [sys.executable, Path(__file__).with_name(script), *map(str, command)],
            env=os.environ | {"PYTHONPATH": str(ROOT)},
            stdout=subprocess.PIPE,
            text=True,
        )
        for command in commands
    ]
    try:
        outputs = [worker.communicate(timeout=timeout)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert not any(worker.returncode for worker in workers)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


def loopback_port():
    # Gloo listens on the address of the host's name, and JAX has no option for another.
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("this host's name does not resolve to a loopback address")
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]
