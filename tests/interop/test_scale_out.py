"""Several nodes as one cache, through twemproxy and through a client's own ketama ring."""

import os
import signal
import subprocess
from contextlib import suppress

import pylibmc
import pytest
from pymemcache.exceptions import MemcacheServerError

from support import ROOT, TIMEOUT_S, attempt, client, wait_until

KEYS = [f"key{n}" for n in range(4000)]
# Ketama gives a node 160 points on the ring, so its share has a standard deviation of about 0.02.
TOLERANCE = 0.1


def values(generation):
    return {key: f"{key} in generation {generation}".encode() for key in KEYS}


def held_by(node):
    return set(client(node.port).get_many(KEYS))


def misses(cache, expected):
    """Reads every key, checks each hit, and returns the keys that were not served."""
    missed = set()
    for key, value in expected.items():
        found = None
        with suppress(MemcacheServerError, pylibmc.Error):  # how a dead node first shows
            found = cache.get(key)
        assert found in (value, None)
        if found is None:
            missed.add(key)
    return missed


@pytest.fixture(params=["twemproxy", "client_ketama"])
def route(request, start_proxy):
    """Returns a client that spreads keys over the given nodes."""

    def through_proxy(nodes):
        return client(start_proxy({node.address: node for node in nodes}).port)

    def in_client(nodes):
        behaviors = {"ketama_weighted": True, "tcp_nodelay": True}
        return pylibmc.Client([node.address for node in nodes], behaviors=behaviors)

    return through_proxy if request.param == "twemproxy" else in_client


@pytest.fixture
def nodes(launch):
    return [launch() for _ in range(4)]


@pytest.fixture
def cache(route, nodes):
    cache = route(nodes)
    for generation in (0, 1):
        assert cache.set_multi(values(generation)) == []
    return cache


def test_keys_spread_over_four_nodes(cache, nodes):
    assert cache.get_multi(KEYS) == values(1)
    counts = [len(held_by(node)) for node in nodes]
    assert sum(counts) == len(KEYS)
    assert [count / len(KEYS) for count in counts] == pytest.approx([1 / 4] * 4, abs=TOLERANCE)


def test_killing_one_node_of_four_loses_its_quarter_and_no_more(cache, nodes, route):
    held = held_by(nodes[0])
    nodes[0].kill()
    assert misses(cache, values(1)) == held
    assert len(held) / len(KEYS) == pytest.approx(1 / 4, abs=TOLERANCE)

    survivors = route(nodes[1:])
    assert misses(survivors, values(1)) == held
    assert survivors.set_multi(values(2)) == []
    assert misses(survivors, values(2)) == set()


def test_adding_a_fifth_node_moves_a_fifth_of_the_keys_all_to_it(cache, nodes, route, launch):
    fifth = launch()
    grown = route([*nodes, fifth])
    moved = misses(grown, values(1))
    assert len(moved) / len(KEYS) == pytest.approx(1 / 5, abs=TOLERANCE)

    assert grown.set_multi(values(2)) == []
    assert misses(grown, values(2)) == set()
    assert held_by(fifth) == moved


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM], ids=lambda number: number.name)
def test_the_cluster_script_outlives_a_node_and_leaves_nothing_behind(binary, cleanup, ending):
    command = [ROOT / "scripts/cluster", "3", "--port=0", f"--server={binary}", "--", "-m", "32"]
    script = cleanup.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
    cleanup.callback(script.terminate)
    rows = [script.stdout.readline().split() for _ in range(4)]
    assert [row[0] for row in rows] == ["node1", "node2", "node3", "proxy"]
    *nodes, cache = (client(int(row[1].split(":")[1])) for row in rows)
    pids = [int(row[3]) for row in rows]

    assert cache.set_many(values(1)) == []
    assert [node.stats()[b"limit_maxbytes"] for node in nodes] == [32 << 20] * 3
    held = set(nodes[0].get_many(KEYS))
    os.kill(pids[0], signal.SIGKILL)
    wait_until(lambda: not os.path.exists(f"/proc/{pids[0]}"))
    assert misses(cache, values(1)) == held != set()

    script.send_signal(ending)
    assert script.wait(TIMEOUT_S) == 0
    assert not any(os.path.exists(f"/proc/{pid}") for pid in pids)


def test_the_cluster_script_refuses_a_port_in_use(binary, launch):
    done = attempt(ROOT / "scripts/cluster", 1, f"--port={launch().port}", f"--server={binary}")
    assert done.returncode == 1
    assert "Address already in use" in done.stderr
