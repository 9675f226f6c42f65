"""Cache servers and twemproxy as child processes on loopback, for scripts/cluster and the tests.

A constructor returns once the port is served, or raises with the child's output. Each object is a
context manager that stops its child.
"""

import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

HOST = "127.0.0.1"
START_TIMEOUT_S = 30
STOP_TIMEOUT_S = 30


class StartError(Exception):
    """A program could not be built, found or started."""


def build(*options: str) -> Path:
    """Builds this checkout's ringcached, by default in the debug profile, and returns its path."""
    command = ["cargo", "build", "--bin=ringcached", "--message-format=json-render-diagnostics"]
    cargo = subprocess.run(
        [*command, *options],
        cwd=Path(__file__).resolve().parent.parent,
        stdout=subprocess.PIPE,
    )
    for line in cargo.stdout.splitlines():
        if executable := json.loads(line).get("executable"):
            return Path(executable)
    raise StartError("cargo did not build ringcached")


ISSUED_PORTS: set[int] = set()


def free_port() -> int:
    """Returns a port that is free, and that no earlier caller may be about to bind."""
    while True:
        with socket.create_server((HOST, 0)) as listener:
            port = int(listener.getsockname()[1])
        if port not in ISSUED_PORTS:
            ISSUED_PORTS.add(port)
            return port


class Process:
    """A child that serves one TCP port."""

    def __init__(self, command: Sequence[str | Path], port: int) -> None:
        self.port = port
        self.address = f"{HOST}:{port}"
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (closed by __exit__)
        # The child gets its own session, so that the terminal's Ctrl-C does not reach it. The owner
        # of this object stops the child instead.
        self.child = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=self._log,
            stderr=self._log,
            start_new_session=True,
        )
        try:
            self._wait_until_served(Path(command[0]).name)
        except BaseException:
            self.kill()
            raise

    def _wait_until_served(self, name: str) -> None:
        deadline = time.monotonic() + START_TIMEOUT_S
        while self.child.poll() is None and time.monotonic() < deadline:
            with socket.socket() as probe:
                if probe.connect_ex((HOST, self.port)) == 0:
                    return
            time.sleep(0.01)
        raise StartError(f"{name} did not come up on {self.address}:\n{self.log()}")

    def log(self) -> str:
        """Returns everything that the child has written so far."""
        fd = self._log.fileno()
        return os.pread(fd, os.fstat(fd).st_size, 0).decode(errors="replace")

    def kill(self) -> None:
        self.child.kill()
        self.child.wait()

    def stop(self) -> None:
        self.child.terminate()
        try:
            self.child.wait(STOP_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            self.kill()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        self._log.close()


class Node(Process):
    """A ringcached, or any server that takes memcached's flags."""

    def __init__(self, binary: Path, *flags: str | Path, port: int = 0) -> None:
        port = port or free_port()
        user = ["-u", "root"] if os.geteuid() == 0 else []
        super().__init__([binary, "-l", HOST, "-p", str(port), *user, *flags], port)


class Proxy(Process):
    """twemproxy with ketama hashing over `nodes`, a map from name to address.

    The ring is built from the names, so a node can change its address and keep its keys. A node
    that fails leaves the ring, and its keys go to the others.
    """

    def __init__(self, nodes: Mapping[str, str], port: int = 0) -> None:
        binary = shutil.which("nutcracker") or shutil.which("nutcracker", path="/usr/sbin")
        if binary is None:
            raise StartError("twemproxy is not installed; on Debian: apt-get install nutcracker")
        port = port or free_port()
        with tempfile.NamedTemporaryFile("w", suffix=".yml") as config:
            config.write(proxy_config(nodes, port))
            config.flush()
            stats = ["--stats-addr", HOST, "--stats-port", str(free_port())]
            super().__init__([binary, "-c", config.name, "-o", "", *stats], port)


def proxy_config(nodes: Mapping[str, str], port: int) -> str:
    servers = "".join(f"    - {address}:1 {name}\n" for name, address in nodes.items())
    return f"""\
cache:
  listen: {HOST}:{port}
  hash: md5
  distribution: ketama
  timeout: 5000
  auto_eject_hosts: true
  server_failure_limit: 1
  server_retry_timeout: 30000
  servers:
{servers}"""
