import subprocess

import pytest
from support import BINARY, eventually, free_addresses, get


@pytest.fixture
def spawn():
    """Starts programs, and stops them when the test ends."""
    processes = []

    def start(*command, **options):
        processes.append(subprocess.Popen(command, **options))
        return processes[-1]

    yield start
    for process in reversed(processes):
        process.terminate()
        process.wait(timeout=60)


@pytest.fixture
def server(spawn):
    """The address of a server with no settings."""
    address, metrics = free_addresses(2)
    spawn(BINARY, "serve", "--listen", address, "--metrics-listen", metrics)
    eventually(lambda: get(f"http://{metrics}/metrics"))
    return address
