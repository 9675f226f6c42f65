"""A node behind twemproxy is lost, and its replica takes its place on the ring."""

from support import client, wait_until

VALUES = {f"key{n}": f"value {n}".encode() for n in range(4000)}


def stat(node, name):
    return client(node.port).stats()[name.encode()]


def test_a_promoted_replica_keeps_the_hit_ratio(launch, start_proxy):
    nodes = {f"node{n}": launch("--allow-replicas") for n in range(3)}
    lost = nodes["node0"]
    replica = launch("--replica-of", lost.address)
    assert client(start_proxy(nodes).port).set_many(VALUES) == []
    share = stat(lost, "curr_items")
    assert share > len(VALUES) / 5
    wait_until(lambda: stat(replica, "replica_position") == stat(lost, "replication_position"))
    lost.kill()

    cold = client(start_proxy(nodes | {"node0": launch()}).port)
    assert len(cold.get_many(VALUES)) == len(VALUES) - share

    assert client(replica.port).raw_command("replica promote") == b"OK"
    cache = client(start_proxy(nodes | {"node0": replica}).port)
    assert cache.get_many(VALUES) == VALUES
    renewed = dict.fromkeys(VALUES, b"new")
    assert cache.set_many(renewed) == []
    assert cache.get_many(VALUES) == renewed
