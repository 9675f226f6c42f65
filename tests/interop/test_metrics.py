"""--metrics as Prometheus's own tools see it."""

import re
from urllib.request import ProxyHandler, build_opener

import pytest
from prometheus_client.parser import text_string_to_metric_families

from support import MARKUP, TIMEOUT_S, Wire, attempt, client, heat


@pytest.fixture
def filled(watched):
    node = watched()
    cache = client(node.port)
    cache.set_many({f"key{n}": b"x" * (10 if n % 3 else 5000) for n in range(300)})
    cache.get_many([f"key{n}" for n in range(250, 320)])
    heat(Wire(node.port))
    return node


def scrape(node):
    direct = build_opener(ProxyHandler({}))
    with direct.open(f"http://{node.http}/metrics", timeout=TIMEOUT_S) as response:
        return response.read().decode()


def samples(node):
    families = text_string_to_metric_families(scrape(node))
    return [sample for family in families for sample in family.samples]


def test_promtool_finds_fault_only_with_names_that_the_exporter_chose(filled):
    done = attempt("promtool", "check", "metrics", stdin=scrape(filled))
    inherited = r'memcached_\w+ counter metrics should have "_total" suffix'
    findings = (done.stdout + done.stderr).splitlines()
    assert findings and [line for line in findings if not re.fullmatch(inherited, line)] == []
    assert len(findings) == 6, "docs/monitoring.md gives their number"


def test_the_metrics_agree_with_stats(filled):
    scraped = samples(filled)
    series = {(s.name, *sorted(s.labels.values())): s.value for s in scraped}
    assert len(series) == len(scraped), "a series appears twice"
    stats = client(filled.port).stats()
    assert series["memcached_current_items",] == stats[b"curr_items"] == 300
    assert series["memcached_current_bytes",] == stats[b"bytes"]
    assert series["memcached_commands_total", "get", "hit"] == stats[b"get_hits"] == 50
    assert series["memcached_commands_total", "get", "miss"] == stats[b"get_misses"] == 520
    assert series["memcached_version", stats[b"version"].decode()] == 1
    assert series["ringcached_hash_bytes",] == stats[b"hash_bytes"]
    assert series["ringcached_hot_key_requests_per_second", MARKUP] > 0
    by_class = [s.value for s in scraped if s.name == "memcached_slab_current_items"]
    assert sorted(by_class) == [100, 200]


def test_the_flash_tier_has_the_exporters_metrics(watched, tmp_path):
    node = watched("-m", "8", "-o", f"ext_path={tmp_path}/flash:64m")
    cache = client(node.port)
    cache.set_many({f"key{n}": b"x" * 100_000 for n in range(200)})
    assert len(cache.get_many([f"key{n}" for n in range(50)])) == 50
    series = {sample.name: sample.value for sample in samples(node)}
    values = int(series["memcached_extstore_objects_used"])
    assert values == cache.stats()[b"extstore_objects_used"] > 100
    # This metric is a gauge, but memcached_exporter declares it as a counter. The type must be the
    # same here, because some collectors name a series by its type.
    assert "# TYPE memcached_extstore_bytes_used counter" in scrape(node)
    findings = attempt("promtool", "check", "metrics", stdin=scrape(node)).stderr
    assert re.findall(r"\w*extstore\w*", findings) == ["memcached_extstore_bytes_used"]
