"""The tools that operators point at memcached: memcached-tool, libmemcached's, Nagios's and ss."""

import re
import time

import pytest

from nodes import HOST, free_port
from support import Wire, client, run

MEMCACHED_TOOL = "/usr/share/memcached/scripts/memcached-tool"
ITEMS = {f"user:{n:03}/é%".encode(): b"x" * (10 if n % 3 else 5000) for n in range(300)}


@pytest.fixture
def filled(server):
    client(server.port).set_many(ITEMS, expire=10_000, flags=7)
    return server


def tool_table(server, mode):
    _heading, *rows = run(MEMCACHED_TOOL, server.address, mode).splitlines()
    return [row.split() for row in rows]


def test_memcached_tool_displays_the_classes_in_use(filled):
    rows = tool_table(filled, "display")
    assert [int(row[4]) for row in rows] == [200, 100]
    assert all(int(row[3]) >= 1 for row in rows), "each class holds a page"
    assert rows[0][1].endswith("B") and rows[1][1].endswith("K")


def test_memcached_tool_shows_stats(filled):
    stats = dict(tool_table(filled, "stats"))
    assert (stats["curr_items"], stats["cmd_set"]) == ("300", "300")


def test_memcached_tool_shows_settings(start):
    server = start("-m", "100", "-c", "500")
    settings = {name: values for name, *values in tool_table(server, "settings")}
    assert settings["maxbytes"] == [str(100 << 20)]
    assert settings["maxconns"] == ["500"]
    assert settings["tcpport"] == [str(server.port)]


def test_memcached_tool_dumps_a_cache_that_another_server_loads(filled, start):
    copy = Wire(start().port)
    copy.send(run(MEMCACHED_TOOL, filled.address, "dump").encode())
    assert [copy.line() for _ in ITEMS] == [b"STORED"] * len(ITEMS)
    for key, value in ITEMS.items():
        copy.send(b"mg %b f t v\r\n" % key)
        _, size, flags, ttl = copy.line().split()
        assert (flags, copy.block(int(size))) == (b"f7", value)
        assert int(ttl[1:]) == pytest.approx(10_000, abs=200)


@pytest.mark.parametrize("protocol", [[], ["--binary"]], ids=["text", "binary"])
def test_memcstat_shows_stats(filled, protocol):
    report = run("memcstat", f"--servers={filled.address}", *protocol)
    stats = dict(re.findall(r"^\s+(\w+): (\S+)$", report, re.MULTILINE))
    assert (stats["pid"], stats["curr_items"]) == (str(filled.child.pid), "300")
    assert int(stats["time"]) == pytest.approx(time.time(), abs=200)


def test_memcdump_lists_every_key(server):
    items = {f"key{n}": bytes(10 ** (n % 6)) for n in range(300)}
    client(server.port).set_many(items)
    assert sorted(run("memcdump", f"--servers={server.address}").split()) == sorted(items)


def test_nagios_check_tcp_finds_the_stats(server):
    report = run(
        "/usr/lib/nagios/plugins/check_tcp",
        *("-H", HOST, "-p", server.port, "--escape", r"--send=stats\r\nquit\r\n"),
        *("--expect=STAT uptime", "--jail", "--mismatch=crit"),
    )
    assert report.startswith("TCP OK")


def test_ss_shows_the_mark_of_sock_cookie_id_on_every_socket(start):
    port = free_port()
    start("-o", "sock_cookie_id=42", "-U", str(port), "-u", "nobody", port=port)
    wire = Wire(port)
    wire.send(b"mn\r\n")
    assert wire.line() == b"MN"
    sockets = run("ss", "-Hnetua", "src", f"{HOST}:{port}").splitlines()
    served = [line for line in sockets if line.split()[1] in ("LISTEN", "ESTAB", "UNCONN")]
    assert {line.split()[1] for line in served} == {"LISTEN", "ESTAB", "UNCONN"}
    assert all("fwmark:0x2a" in line for line in served), served
