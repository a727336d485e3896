"""Running the binary and other programs. `.ci/run` installs those, and runs these tests."""

import json
import os
import socket
import subprocess
import time
import urllib.request
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BINARY = os.environ.get("TEST_BINARY", str(ROOT / "target/debug/cuepoint"))


def free_ports(count):
    sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [one.getsockname()[1] for one in sockets]
    for one in sockets:
        one.close()
    return ports


def free_addresses(count):
    return [f"127.0.0.1:{port}" for port in free_ports(count)]


def run(*command, **options):
    """The output of a command that must succeed."""
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def get(url):
    with urllib.request.urlopen(url, timeout=10) as reply:
        return reply.read().decode()


def eventually(check):
    """Repeats a check until it passes. The limit only keeps a broken test from hanging."""
    for _ in range(450):
        try:
            return check()
        except (AssertionError, OSError):
            time.sleep(0.2)
    return check()


def grpcurl(address, method, request):
    return json.loads(run("grpcurl", "-plaintext", "-d", json.dumps(request), address, method))
