"""A ringcached takes over from a real memcached with --warm-from, as docs/moving.md describes."""

import os
import signal
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pytest
from pymemcache.client.base import Client

from nodes import Node
from support import TIMEOUT_S, Wire, client, wait_until

Start = Callable[..., Node]

VALUES = {f"key%{n}": f"value {n}".encode() * (1 + n % 50) for n in range(20_000)}
# The dump of these keys does not fit in the socket buffers, so memcached has to wait for its
# reader.
LONG_KEYS = {f"{n:0240}": b"v" for n in range(60_000)}
# On a busy machine, the default timeout would turn hits into misses.
PATIENT = "--warm-timeout=30000"


@pytest.fixture
def memcached(pytestconfig: pytest.Config, cleanup: ExitStack) -> Start:
    reference = pytestconfig.getoption("reference")
    return lambda *flags: cleanup.enter_context(Node(reference, *flags))


def store(cache: Client, values: dict[str, bytes]) -> None:
    cache.set_many(values, noreply=True)
    cache.version()


def await_end(cache: Client) -> None:
    wait_until(lambda: cache.stats()[b"warming"] == 0)


def test_a_memcached_is_copied_with_flags_and_times(start: Start, memcached: Start) -> None:
    old = memcached()
    source = client(old.port)
    values = VALUES | {"large": os.urandom(900_000)}
    store(source, values)
    source.set("timed", b"t", expire=1000, flags=77)
    assert source.raw_command("ms AAEgAg== 1 b\r\nb") == b"HD"
    writes = source.stats()[b"cmd_set"]

    new = start("--warm-from", old.address)
    cache = client(new.port)
    await_end(cache)
    assert source.stats()[b"cmd_set"] == writes
    old.kill()
    assert cache.get_many(values) == values
    assert cache.raw_command("mg AAEgAg== b s") == b"HD s1"
    flags, seconds = cache.raw_command("mg timed f t").split()[1:]
    assert flags == b"f77"
    assert 900 < int(seconds[1:]) < 1000


def test_without_a_dump_commands_answer_as_memcached_would(start: Start, memcached: Start) -> None:
    old = memcached("-X")
    source = client(old.port)
    store(source, VALUES | dict.fromkeys("abcde", b"10"))
    _, token = source.gets("e")

    new = start("--warm-from", old.address, PATIENT)
    cache = client(new.port)
    assert not cache.add("a", b"x")
    assert cache.incr("b", 5) == 15
    assert cache.append("c", b"x")
    assert cache.delete("d")
    assert cache.cas("e", b"new", token)
    assert cache.get_many("abcde") == {"a": b"10", "b": b"15", "c": b"10x", "e": b"new"}
    assert cache.get_many(VALUES) == VALUES
    assert source.get_many("abcde") == dict.fromkeys("abcde", b"10")
    wait_until(lambda: "refuses to list its keys" in new.log())


def test_a_memcached_with_logins(launch: Start, memcached: Start, tmp_path: Path) -> None:
    logins = tmp_path / "logins"
    logins.write_text("web:secret\n")

    def logged_in(node: Node) -> Client:
        cache = client(node.port)
        assert cache.set("login", b"web secret")
        return cache

    old = memcached("-Y", logins)
    logged_in(old).set("k", b"v")
    cache = logged_in(launch("-Y", logins, "--warm-from", old.address))
    await_end(cache)
    assert cache.get("k") == b"v"


def test_a_slow_copy_leaves_every_key_of_memcached_readable(
    launch: Start, memcached: Start
) -> None:
    old = memcached()
    store(client(old.port), LONG_KEYS)
    cache = client(launch("--warm-from", old.address, PATIENT, "--warm-rate=1").port)
    wait_until(lambda: cache.stats()[b"warming_copied"] > 0)
    assert client(old.port).get_many(LONG_KEYS) == LONG_KEYS
    assert cache.stats()[b"warming_copied"] < len(LONG_KEYS) / 2


def test_a_memcached_that_another_client_dumps(launch: Start, memcached: Start) -> None:
    old = memcached()
    store(client(old.port), LONG_KEYS)
    other = Wire(old.port)
    other.send(b"lru_crawler metadump all\r\n")
    other.read(100)

    new = launch("--warm-from", old.address, PATIENT, "--warm-rate=1000")
    cache = client(new.port)
    wait_until(lambda: "busy with another dump" in new.log())
    assert cache.get(f"{7:0240}") == b"v"
    other.input.close()
    other.socket.close()
    await_end(cache)
    assert cache.stats()[b"curr_items"] == len(LONG_KEYS)


def test_a_memcached_with_a_memory_file_makes_way_on_its_port(
    launch: Start, memcached: Start, tmp_path: Path
) -> None:
    first = memcached("-e", tmp_path / "cache")
    store(client(first.port), VALUES)
    first.child.send_signal(signal.SIGUSR1)
    first.child.wait(TIMEOUT_S)
    # memcached starts empty if it is started in the second in which it was stopped.
    stopped = time.time()
    wait_until(lambda: time.time() > stopped + 1)

    moved = memcached("-e", tmp_path / "cache")
    launch("--warm-from", moved.address, PATIENT, port=first.port)
    assert client(first.port).get_many(VALUES) == VALUES


def test_a_memcached_makes_way_on_its_unix_socket(
    launch: Start, pytestconfig: pytest.Config, cleanup: ExitStack, tmp_path: Path
) -> None:
    path, moved = tmp_path / "cache", tmp_path / "old"
    user = ["-u", "root"] if os.geteuid() == 0 else []
    command = [pytestconfig.getoption("reference"), "-s", path, *user]
    old = cleanup.enter_context(subprocess.Popen(command))
    cleanup.callback(old.kill)
    wait_until(path.exists)
    store(Client(str(path), timeout=TIMEOUT_S), VALUES)

    path.rename(moved)
    await_end(client(launch("-s", path, "--warm-from", moved).port))
    old.terminate()
    old.wait(TIMEOUT_S)
    assert Client(str(path), timeout=TIMEOUT_S).get_many(VALUES) == VALUES


def test_a_node_joins_a_pool_without_a_miss(
    launch: Start, memcached: Start, start_proxy: Callable[..., Any]
) -> None:
    nodes = {f"node{n}": memcached() for n in range(3)}
    values = dict(list(VALUES.items())[:4000])
    assert client(start_proxy(nodes).port).set_many(values) == []

    new = launch("--warm-from", ",".join(node.address for node in nodes.values()), PATIENT)
    assert client(start_proxy(nodes | {"node3": new}).port).get_many(values) == values
    assert len(values) / 8 < client(new.port).stats()[b"curr_items"] < len(values) / 2
