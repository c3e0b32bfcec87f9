import socket
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow


def run_all(*commands, module="on_devices"):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    children = [
        subprocess.Popen([sys.executable, "-m", f"tests.run.{module}", *map(str, c)], **options)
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


@pytest.mark.parametrize("checks", ["steps", "states", "lowers_for_a_tpu"])
def test_sharded_steps_on_four_devices(checks):
    run_all([checks], module="on_meshes")


@pytest.mark.parametrize("module", ["on_devices", "on_meshes"])
def test_two_processes_with_two_devices_each(module, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = unused.getsockname()[1]
    run_all(*(["two_processes", port, rank, tmp_path] for rank in range(2)), module=module)
