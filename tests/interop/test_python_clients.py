"""pymemcache (text), meta-memcache (meta), pylibmc (binary) and Django's cache framework."""

import random

import django.conf
import meta_memcache as meta
import pylibmc
import pytest
from django.core.cache.backends.memcached import PyLibMCCache, PyMemcacheCache
from pymemcache import serde
from pymemcache.exceptions import MemcacheClientError, MemcacheServerError

from nodes import HOST
from support import TIMEOUT_S, client, wait_until

LARGE = random.Random(0).randbytes(900_000)
MANY = {f"key{n}": b"value%d" % n for n in range(2000)}


def pylibmc_client(server):
    return pylibmc.Client([server.address], binary=True, behaviors={"cas": True, "tcp_nodelay": 1})


def meta_client(server):
    pools = meta.connection_pool_factory_builder(recv_timeout=TIMEOUT_S, read_buffer_size=1 << 20)
    return meta.CacheClient.cache_client_from_servers(
        [meta.ServerAddress(HOST, server.port)], pools
    )


@pytest.fixture(params=["pymemcache", "pylibmc"])
def cache(request, server):
    """A pymemcache or a pylibmc client. The two libraries share most of their method names."""
    if request.param == "pylibmc":
        return pylibmc_client(server)
    return client(server.port, serde=serde.pickle_serde)


def test_conditional_stores_obey_their_conditions(cache):
    assert not cache.append("k", b"1")
    assert cache.add("k", b"b")
    assert not cache.add("k", b"2")
    assert cache.replace("k", b"b")
    assert cache.append("k", b"c")
    assert cache.prepend("k", b"a")
    value, token = cache.gets("k")
    assert value == b"abc"
    assert cache.cas("k", b"won", token)
    assert not cache.cas("k", b"lost", token)
    assert cache.get("k") == b"won"
    assert cache.delete("k")
    assert cache.get("k") is None


def test_values_come_back_whole_and_with_their_types(cache):
    values = {"empty": b"", "crlf": b"\r\nEND\r\n", "large": LARGE, "int": 7, "set": {1.5, "é"}}
    assert cache.set_multi(values | MANY) == []
    assert cache.get_multi([*values, "missing", *MANY]) == values | MANY


def test_counters_stop_at_zero(cache):
    cache.set("n", 10)
    assert cache.incr("n", 5) == 15
    assert cache.decr("n", 100) == 0


def test_touch_and_flush_end_items(cache):
    cache.set_multi({"touched": b"1", "kept": b"2"})
    assert cache.touch("touched", 1)
    assert not cache.touch("missing", 1)
    wait_until(lambda: cache.get("touched") is None)
    assert cache.get("kept") == b"2"
    cache.flush_all()
    assert cache.get("kept") is None


def test_pymemcache_raises_its_own_errors(server):
    cache = client(server.port)
    cache.set("k", b"text")
    with pytest.raises(MemcacheClientError, match="non-numeric"):
        cache.incr("k", 1)
    with pytest.raises(MemcacheServerError, match="object too large for cache"):
        cache.set("k", bytes(2 << 20))
    assert cache.get("k") is None


def test_pymemcache_stays_in_step_when_noreply_writes_fail(server):
    cache = client(server.port)
    cache.set("k", b"1", noreply=True)
    cache.add("k", b"2", noreply=True)
    cache.delete("missing", noreply=True)
    cache.set("large", bytes(2 << 20), noreply=True)
    assert cache.get("k") == b"1"


def test_pymemcache_parses_version_and_stats(server):
    cache = client(server.port)
    stats = cache.stats()
    assert cache.version().startswith(b"1.6.")
    assert stats[b"version"] == cache.version()
    assert stats[b"pid"] == server.child.pid
    assert isinstance(stats[b"rusage_user"], float)
    assert cache.stats("settings")[b"maxbytes"] == 64 << 20


def test_pylibmc_raises_its_own_errors(server):
    cache = pylibmc_client(server)
    with pytest.raises(pylibmc.NotFound):
        cache.replace("missing", b"1")
    with pytest.raises(pylibmc.TooBig):
        cache.set("k", bytes(2 << 20))
    [(_, stats)] = cache.get_stats()
    assert int(stats["pid"]) == server.child.pid


def test_meta_memcache_stores_counts_and_deletes(server):
    cache = meta_client(server)
    values = {meta.Key("clé avec espaces"): {"a": 1}, meta.Key("large"): LARGE}
    for key, value in values.items():
        assert cache.set(key, value, ttl=100)
    assert cache.multi_get([*values, "missing"]) == values | {meta.Key("missing"): None}

    assert cache.refill("k", "first", ttl=100)
    assert not cache.refill("k", "second", ttl=100)
    _, token = cache.get_cas("k")
    assert cache.set("k", "won", ttl=100, cas_token=token)
    assert not cache.set("k", "lost", ttl=100, cas_token=token)
    assert not cache.delete("k", cas_token=token)
    assert cache.get("k") == "won"
    assert cache.delete("k")

    assert cache.delta_initialize_and_get("n", 1, initial_value=10, initial_ttl=100) == 10
    assert cache.delta_and_get("n", -3) == 7


def test_meta_memcache_gives_a_lease_to_one_client_while_another_waits(server):
    winner, waiter = meta_client(server), meta_client(server)
    lease = meta.LeasePolicy(ttl=100)
    assert winner.get_or_lease("k", lease) is None

    def fill(_seconds):
        winner.set("k", "filled", ttl=100)

    assert waiter.get_or_lease("k", lease, lease_wait_fn=fill) == "filled"


def test_meta_memcache_serves_a_stale_value_while_one_client_refreshes_it(server):
    cache = meta_client(server)
    cache.set("k", "old", ttl=100)
    assert cache.delete("k", stale_policy=meta.StalePolicy(mark_stale_on_deletion_ttl=100))
    assert [cache.get("k") for _ in range(3)] == [None, "old", "old"]


def test_meta_memcache_has_one_client_refresh_a_value_before_it_expires(server):
    cache = meta_client(server)
    cache.set("k", "old", ttl=100)
    early = meta.RecachePolicy(ttl=200)
    assert [cache.get("k", recache_policy=early) for _ in range(3)] == [None, "old", "old"]


@pytest.mark.parametrize("backend", [PyMemcacheCache, PyLibMCCache])
def test_django_uses_it_as_a_cache_backend(server, backend):
    if not django.conf.settings.configured:
        django.conf.settings.configure()
    cache = backend(server.address, {"KEY_PREFIX": "site"})
    assert cache.get_or_set("user", lambda: {"id": 1}) == {"id": 1}
    assert not cache.add("user", {"id": 2})
    assert cache.incr_version("user") == 2
    assert (cache.get("user"), cache.get("user", version=2)) == (None, {"id": 1})

    # Django sends a timeout above 30 days as a Unix time.
    cache.set("far", 1, timeout=60 * 24 * 3600)
    assert cache.get_many(["far", "missing"]) == {"far": 1}
    assert cache.incr("far", 41) == 42
    assert cache.touch("far", None)

    assert cache.delete("far")
    assert cache.get("far") is None
    assert cache.set_many(MANY) == []
    cache.clear()
    assert cache.get_many(MANY) == {}
