"""--cluster-nodes as a client of ElastiCache's auto discovery sees it.

No release of pymemcache includes its AWSElastiCacheHashClient yet, so the test uses the client of
django-elastipymemcache, which is derived from that class.
"""

from django_elastipymemcache.client import AWSElastiCacheClient

from nodes import HOST, free_port
from support import TIMEOUT_S, client, wait_until

KEYS = [f"key{n}" for n in range(200)]


def test_a_running_client_takes_up_a_node_that_is_added_to_the_file(start, tmp_path):
    def list_nodes(*ports):
        (tmp_path / "draft").write_text("".join(f"localhost:{port}\n" for port in ports))
        (tmp_path / "draft").rename(tmp_path / "nodes")

    port = free_port()
    list_nodes(port)
    first, second = start("--cluster-nodes", tmp_path / "nodes", port=port), start()
    cache = AWSElastiCacheClient(
        f"{HOST}:{port}", discovery_interval=0.05, default_noreply=False, timeout=TIMEOUT_S
    )
    assert all(cache.set(key, b"old") for key in KEYS)
    assert len(client(first.port).get_many(KEYS)) == len(KEYS)

    list_nodes(first.port, second.port)
    wait_until(lambda: cache.set("any", b"") and len(cache.clients) == 2)
    assert all(cache.set(key, b"new") for key in KEYS)
    assert cache.get_many(KEYS) == dict.fromkeys(KEYS, b"new")
    moved = client(second.port).get_many(KEYS)
    assert 0 < len(moved) < len(KEYS)
    assert set(client(first.port).get_many(moved).values()) == {b"old"}
