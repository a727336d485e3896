import socket
import subprocess

import pytest
from support import BINARY, eventually, free_addresses, free_ports, get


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


@pytest.fixture
def nats(spawn, tmp_path):
    """Starts a NATS server with some more flags, and returns its URL."""

    def start(*flags):
        (port,) = free_ports(1)
        spawn("nats-server", "-js", "-sd", tmp_path, "-a", "127.0.0.1", "-p", str(port), *flags)
        eventually(lambda: socket.create_connection(("127.0.0.1", port)).close())
        return f"nats://127.0.0.1:{port}"

    return start
