"""The commands of docs/walkthrough.md run in one shell, and print what the page shows.

An `sh` block holds commands that print nothing. In a `console` block, each line that starts with
`$ ` is a command, and the lines after it are the command's standard output.
"""

import os
import re
import select
import signal
import socket
import subprocess
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from nodes import HOST
from support import ROOT, TIMEOUT_S

PAGE = (ROOT / "docs/walkthrough.md").read_text()
PORTS = ["21211", "21212", "29150", "29090"]
# A number with one decimal point is an estimate. An address or a version has more points.
ESTIMATE = re.compile(r"(?<![\d.])\d+\.\d+(?![\d.])")
# The server samples keys by a hash with a random secret, so estimates differ from run to run.
TOLERANCE = {"rel": 0.15, "abs": 0.1}


def steps(page):
    """Yields each command of the page, with the output that the page shows for it."""
    for kind, block in re.findall(r"^```(\w*)\n(.*?)^```", page, re.MULTILINE | re.DOTALL):
        if kind == "sh":
            yield block, ""
            continue
        assert kind == "console" and block.startswith("$ "), f"this block would not run:\n{block}"
        for step in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
            command, _, shown = step.partition("\n")
            yield command, shown


def with_free_ports(page):
    # All the sockets stay open until each has its port, so that no two get the same port.
    with ExitStack() as stack:
        for port in PORTS:
            listener = stack.enter_context(socket.create_server((HOST, 0)))
            page = page.replace(port, str(listener.getsockname()[1]))
    return page


class Shell:
    """A bash that keeps its variables, functions and folder from one command to the next."""

    def __init__(self, environment):
        self.child = subprocess.Popen(
            ["bash", "-o", "errexit", "-o", "pipefail"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            cwd=ROOT,
            env=environment,
            start_new_session=True,
        )

    def run(self, command):
        """Runs a command that must succeed, and returns its standard output."""
        self.child.stdin.write(f"{{ {command}\n}} </dev/null; printf '\\0%d\\0' $?\n".encode())
        received = b""
        while received.count(b"\0") < 2:
            is_readable = select.select([self.child.stdout], [], [], TIMEOUT_S)[0]
            assert is_readable, f"this command does not end: {command}"
            piece = self.child.stdout.read(65536)
            assert piece, f"this command has failed: {command}"
            received += piece
        output, status, _ = received.decode().replace("\r\n", "\n").split("\0")
        assert status == "0", f"this command gave {status}: {command}\n{output}"
        return output

    def kill(self):
        os.killpg(self.child.pid, signal.SIGKILL)
        self.child.communicate(timeout=TIMEOUT_S)


def kill_daemons(folder):
    """Kills the daemons of a failed run, which are not in the shell's process group."""
    for pid_file in folder.glob("*/*.pid"):
        with suppress(OSError, ValueError):
            pid = int(pid_file.read_text())
            # The id in a stale pid file may belong to another process.
            if os.fsencode(folder) in Path(f"/proc/{pid}/environ").read_bytes():
                os.kill(pid, signal.SIGKILL)


@pytest.fixture
def shell(binary, pytestconfig, tmp_path, cleanup):
    programs = tmp_path / "bin"
    programs.mkdir()
    (programs / "ringcached").symlink_to(binary.resolve())
    (programs / "memcached").symlink_to(pytestconfig.getoption("reference").resolve())
    path = f"{programs}:{os.environ['PATH']}"
    shell = Shell({"PATH": path, "HOME": tmp_path, "TMPDIR": tmp_path})
    cleanup.callback(shell.kill)
    cleanup.callback(kill_daemons, tmp_path)
    return shell


def estimates(text):
    return [float(number) for number in ESTIMATE.findall(text)]


def test_the_walkthrough_runs_as_printed(shell):
    all_steps = list(steps(with_free_ports(PAGE)))
    assert all_steps
    for command, shown in all_steps:
        output = shell.run(command)
        print(f"$ {command}\n{output}", end="")
        assert ESTIMATE.sub("N.N", output) == ESTIMATE.sub("N.N", shown), command
        assert estimates(output) == pytest.approx(estimates(shown), **TOLERANCE), command
