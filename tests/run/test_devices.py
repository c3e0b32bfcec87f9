import socket
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow


def run_all(*commands):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    children = [
        subprocess.Popen([sys.executable, "-m", "tests.run.on_devices", *map(str, c)], **options)
        for c in commands
    ]
    try:
        for child in children:
            output, _ = child.communicate(timeout=400)
            assert child.returncode == 0, output
    finally:
        for child in children:
            child.kill()


def test_four_devices_in_one_process():
    run_all(["one_process"])


def test_two_processes_with_two_devices_each(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = unused.getsockname()[1]
    run_all(*(["two_processes", port, rank, tmp_path] for rank in range(2)))
