"""Small helpers that the test files share."""

import random
import socket
import subprocess
import time
from pathlib import Path

from pymemcache.client.base import Client

from nodes import HOST

ROOT = Path(__file__).resolve().parents[2]
CLIENTS = Path(__file__).resolve().parent / "clients"
TIMEOUT_S = 30
# A key that would remove the status page's body if the page treated it as HTML.
MARKUP = '<img/src="x"/onerror=document.body.remove()>\\&amp;'
# Markup that is short enough to be a prefix, and that `stats prefixes` does not percent-encode.
MARKUP_PREFIX = '<img/src="x">\\&amp;'


def attempt(*command, stdin=""):
    """Runs a program to its end, whatever its status."""
    done = subprocess.run(
        [str(word) for word in command],
        input=stdin.encode(),
        capture_output=True,
        timeout=3 * TIMEOUT_S,
    )
    # The output is decoded here, because text mode would turn the protocol's CRLF into LF.
    done.stdout, done.stderr = (out.decode(errors="replace") for out in (done.stdout, done.stderr))
    return done


def run(*command, stdin=""):
    """Runs a program that must succeed, and returns its standard output."""
    done = attempt(*command, stdin=stdin)
    assert done.returncode == 0, f"{done.args} gave {done.returncode}:\n{done.stdout}{done.stderr}"
    return done.stdout


def client(port, **options):
    """A pymemcache client that waits for every reply."""
    return Client((HOST, port), default_noreply=False, timeout=TIMEOUT_S, no_delay=True, **options)


def wait_until(condition):
    deadline = time.monotonic() + TIMEOUT_S
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


class Wire:
    """A connection without a client library."""

    def __init__(self, port):
        self.socket = socket.create_connection((HOST, port), TIMEOUT_S)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.send = self.socket.sendall
        self.input = self.socket.makefile("rb")

    def read(self, count):
        data = self.input.read(count)
        assert len(data) == count, f"the server closed the connection after {data!r}"
        return data

    def line(self):
        line = self.input.readline()
        assert line.endswith(b"\r\n"), f"not a whole line: {line!r}"
        return line[:-2]

    def block(self, size):
        block = self.read(size + 2)
        assert block.endswith(b"\r\n"), f"a data block ends in {block[-20:]!r}"
        return block[:-2]


def heat(wire, key=MARKUP):
    """Asks for a key that has no item, often enough to make the key hot."""
    wire.send(f"get{f' {key}' * 500}\r\n".encode())
    assert wire.line() == b"END"


def mixed_load(cache):
    """Returns a function that reads a sample of 16 MB of items, and stores those that miss."""
    draw = random.Random(1)
    keys = [f"{'user' if n % 4 else MARKUP_PREFIX}:{n}" for n in range(16_000)]

    def load():
        wanted = draw.sample(keys, 2000)
        missed = set(wanted) - set(cache.get_many(wanted))
        cache.set_many({key: f'{{"key": "{key}"}}'.ljust(1000) for key in missed}, noreply=True)

    return load
