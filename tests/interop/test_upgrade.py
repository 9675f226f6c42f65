"""Upgrades in place under real clients, a proxy and runit."""

import os
import random
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pylibmc

from nodes import HOST, free_port
from support import CLIENTS, TIMEOUT_S, attempt, client, run, wait_until

UPGRADES = 10
# The number of stored items. clients/steady.php and clients/steady.rb have the same number.
ITEMS = 20_000


def steady(cache: pylibmc.Client, name: str) -> int:
    """Counts, writes, deletes and reads until the key "stop" appears, as steady.php does."""
    rounds = 0
    while cache.get("stop") is None:
        rounds += 1
        assert cache.incr(name) == rounds
        assert cache.add(f"{name}:last", rounds)
        assert cache.delete(f"{name}:last")
        number = random.randrange(ITEMS)
        assert cache.get(f"item{number}") == f"value{number}".encode()
    return rounds


def test_ten_upgrades_in_a_row_cost_no_client_an_error_a_miss_or_a_count(server, start_proxy):
    proxy = start_proxy({"node": server})

    def python(port: int, binary: bool):
        cache = pylibmc.Client([f"{HOST}:{port}"], binary=binary, behaviors={"tcp_nodelay": True})
        return lambda name: steady(cache, name)

    def program(interpreter: str, file: str, *more: str):
        return lambda name: int(run(interpreter, CLIENTS / file, server.port, name, *more))

    clients = {
        "pylibmc-text": python(server.port, binary=False),
        "pylibmc-binary": python(server.port, binary=True),
        "twemproxy": python(proxy.port, binary=False),
        "php-text": program("php", "steady.php", "text"),
        "php-binary": program("php", "steady.php", "binary"),
        "dalli": program("ruby", "steady.rb"),
    }
    control = client(server.port)
    control.set_many({f"item{number}": f"value{number}" for number in range(ITEMS)})
    control.set_many(dict.fromkeys(clients, "0"))

    with ThreadPoolExecutor(len(clients)) as pool:
        runs = {name: pool.submit(work, name) for name, work in clients.items()}

        def wait_for_every_client() -> None:
            before = control.get_many(list(clients))
            wait_until(lambda: all(control.get(n) != before[n] or runs[n].done() for n in clients))

        try:
            for _ in range(UPGRADES):
                wait_for_every_client()
                old = control.stats()[b"pid"]
                server.child.send_signal(signal.SIGUSR2)
                wait_until(lambda old=old: control.stats()[b"pid"] != old)
            wait_for_every_client()
        finally:
            client(server.port).set("stop", "now")
        rounds = {name: run.result() for name, run in runs.items()}

    assert {name: int(control.get(name)) for name in clients} == rounds
    assert min(rounds.values()) > UPGRADES
    # No client has had to reconnect. The only connection that the last process has accepted is the
    # one that set "stop".
    assert control.stats()[b"total_connections"] == 1
    assert server.log().count(f"took over {len(clients) + 1} connections") == UPGRADES


def test_runit_sees_one_service_through_upgrades_and_can_stop_it(binary, tmp_path: Path):
    port, script = free_port(), tmp_path / "run"
    script.write_text(f"#!/bin/sh\nexec 2>&1\nexec {binary} -p {port} -m 8 --supervised\n")
    script.chmod(0o755)

    def is_served() -> bool:
        return attempt(binary, "--probe", port).returncode == 0

    with subprocess.Popen(["runsv", tmp_path], start_new_session=True) as runsv:
        try:
            wait_until(is_served)
            cache, supervised = client(port), (tmp_path / "supervise/pid").read_text()
            cache.set("key", "value")
            for _ in range(3):
                old = cache.stats()[b"pid"]
                run("sv", "2", tmp_path)
                wait_until(lambda old=old: cache.stats()[b"pid"] != old)
                assert cache.get("key") == b"value"
            assert (tmp_path / "supervise/pid").read_text() == supervised

            # runit notices a crash of the new process, and starts the service again.
            wait_until(lambda: cache.stats()[b"warming"] == 0)
            os.kill(cache.stats()[b"pid"], signal.SIGKILL)
            wait_until(lambda: (tmp_path / "supervise/pid").read_text() not in (supervised, ""))
            wait_until(is_served)
            cache = client(port)
            old = cache.stats()[b"pid"]
            run("sv", "2", tmp_path)
            wait_until(lambda: cache.stats()[b"pid"] != old)
            run("sv", "-w", TIMEOUT_S, "down", tmp_path)
            assert not is_served()
        finally:
            os.killpg(runsv.pid, signal.SIGKILL)


def test_the_first_process_of_a_container_can_be_upgraded(binary):
    port = free_port()
    container = ["unshare", "--pid", "--kill-child", binary, "-p", str(port), "-m", "8"]
    with subprocess.Popen(container) as runtime:
        try:
            wait_until(lambda: attempt(binary, "--probe", port).returncode == 0)
            cache = client(port)
            assert cache.set("key", "value") and cache.stats()[b"pid"] == 1
            first = int(Path(f"/proc/{runtime.pid}/task/{runtime.pid}/children").read_text())
            for _ in range(2):
                old = cache.stats()[b"pid"]
                os.kill(first, signal.SIGUSR2)
                wait_until(lambda old=old: cache.stats()[b"pid"] != old)
                assert cache.get("key") == b"value"
            os.kill(first, signal.SIGTERM)
            assert runtime.wait(TIMEOUT_S) == 0
        finally:
            runtime.kill()
