"""A node behind twemproxy is lost, and its replica takes its place on the ring."""

from support import client, wait_until

VALUES = {f"key{n}": f"value {n}".encode() for n in range(4000)}


def stat(node, name):
    return client(node.port).stats()[name.encode()]


def wait_until_caught_up(replica, primary):
    wait_until(
        lambda: (
            stat(replica, "replica_streaming") == 1
            and stat(replica, "replica_position") == stat(primary, "replication_position")
        )
    )


def test_a_promoted_replica_keeps_the_hit_ratio(launch, start_proxy):
    flags = ["--allow-replicas", "--allow-follow"]
    nodes = {f"node{n}": launch(*flags) for n in range(3)}
    lost = nodes["node0"]
    replica = launch(*flags, "--replica-of", lost.address)
    proxy = start_proxy(nodes)
    assert client(proxy.port).set_many(VALUES) == []
    share = stat(lost, "curr_items")
    assert share > len(VALUES) / 5
    wait_until_caught_up(replica, lost)
    lost.kill()

    cold = client(start_proxy(nodes | {"node0": launch()}).port)
    assert len(cold.get_many(VALUES)) == len(VALUES) - share

    assert client(replica.port).raw_command("replica promote") == b"OK"
    proxy.stop()
    cache = client(start_proxy(nodes | {"node0": replica}, proxy.port).port)
    assert cache.get_many(VALUES) == VALUES
    renewed = dict.fromkeys(VALUES, b"new")
    assert cache.set_many(renewed) == []
    assert cache.get_many(VALUES) == renewed

    returned = launch(*flags, port=lost.port)
    assert client(returned.port).set("astray", b"x")
    assert client(returned.port).raw_command(f"replica follow {replica.address}") == b"OK"
    wait_until_caught_up(returned, replica)
    held = client(returned.port).get_many([*VALUES, "astray"])
    assert len(held) == share
    assert set(held.values()) == {b"new"}
