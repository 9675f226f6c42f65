"""--metrics as Prometheus's own tools and a real browser see it."""

import re
from urllib.request import ProxyHandler, build_opener

import pytest
from prometheus_client.parser import text_string_to_metric_families

from browser import open_tab
from nodes import HOST, free_port
from support import ROOT, TIMEOUT_S, Wire, attempt, client, run, wait_until

MARKUP = '<img/src="x"/onerror=document.body.remove()>\\&amp;'
PHONE = {"width": 360, "height": 800, "deviceScaleFactor": 1, "mobile": True}
# The least distance between the texts of neighbouring column headings, in pixels.
NARROWEST_GAP = """Math.min(...[...document.querySelectorAll("th + th")].map(cell => {
  const [left, right] = [cell.previousElementSibling, cell].map(node => {
    const range = new Range();
    range.selectNodeContents(node);
    return range.getBoundingClientRect();
  });
  return left.width && right.width ? Math.round(right.left - left.right) : Infinity;
}))"""


@pytest.fixture
def watched(launch):
    """Starts a server with --metrics, whose address becomes its `http`."""

    def watched(*flags):
        address = f"{HOST}:{free_port()}"
        node = launch("--metrics", address, *flags)
        node.http = address
        return node

    return watched


@pytest.fixture
def filled(watched):
    node = watched()
    cache = client(node.port)
    cache.set_many({f"key{n}": b"x" * (10 if n % 3 else 5000) for n in range(300)})
    cache.get_many([f"key{n}" for n in range(250, 320)])
    heat(Wire(node.port))
    return node


def heat(wire):
    wire.send(f"get{f' {MARKUP}' * 500}\r\n".encode())
    assert wire.line() == b"END"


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


def test_the_alerts_are_valid_and_use_real_metrics(watched, tmp_path):
    node = watched("-o", f"ext_path={tmp_path}/flash:8m")
    heat(Wire(node.port))
    rules = (ROOT / "deploy/alerts.yml").read_text()
    run("promtool", "check", "rules", ROOT / "deploy/alerts.yml")
    used = set(re.findall(r"\b(?:mem|ring)cached_\w+", rules))
    assert used and used <= set(re.findall(r"^\w+", scrape(node), re.MULTILINE))


def await_hot_key(tab, wire):
    wait_until(lambda: heat(wire) or tab.texts("#keys td")[:1] == [MARKUP])


def test_the_page_shows_the_hit_ratio_of_a_prefix(filled):
    wire = Wire(filled.port)
    wire.send(b"stats detail on\r\nset cart:1 0 0 1\r\nx\r\nget cart:1 cart:2\r\n")
    with open_tab(f"http://{filled.http}/") as tab:
        wait_until(lambda: tab.texts("#prefixes td")[:5] == ["cart", "2", "1", "0", "50%"])


def test_the_page_shows_live_figures_and_keys_as_text(filled):
    wire = Wire(filled.port)
    with open_tab(f"http://{filled.http}/") as tab:
        await_hot_key(tab, wire)
        assert tab.texts("img") == []
        wait_until(lambda: heat(wire) or tab.texts("#hits .figure") == ["0%"])
        assert re.fullmatch(r"[1-9][\d.,]*[KM]?", tab.texts("#requests .figure")[0])
        assert tab.texts("#loops td:first-child") == ["0", "1"]
        assert tab.texts("#classes td:nth-child(4)") == ["200", "100"]
        assert 60 <= len(tab.texts("#map div")) <= 64
        assert tab.texts("#health") == ["Serving"]
        filled.stop()
        wait_until(lambda: tab.texts("#health")[0].startswith("No answer"))


def test_the_page_and_the_metrics_show_the_flash_tier_only_where_there_is_one(watched, tmp_path):
    node = watched("-m", "8", "-o", f"ext_path={tmp_path}/flash:64m")
    cache = client(node.port)
    cache.set_many({f"key{n}": b"x" * 100_000 for n in range(200)})
    assert len(cache.get_many([f"key{n}" for n in range(50)])) == 50
    series = {sample.name: sample.value for sample in samples(node)}
    values = int(series["memcached_extstore_objects_used"])
    assert values == cache.stats()[b"extstore_objects_used"] > 100
    # The exporter calls this level a counter, and some collectors name a series by its type.
    assert "# TYPE memcached_extstore_bytes_used counter" in scrape(node)
    findings = attempt("promtool", "check", "metrics", stdin=scrape(node)).stderr
    assert re.findall(r"\w*extstore\w*", findings) == ["memcached_extstore_bytes_used"]
    with open_tab(f"http://{node.http}/") as tab:
        wait_until(lambda: tab.texts("#flash:not([hidden]) #flash-disk") == ["sound"])
        assert re.fullmatch(rf"{values} values in [\d.]+ MB of 64 MB", tab.texts("#flash span")[0])
        (tmp_path / "flash").write_bytes(b"")
        assert cache.get("key0") is None
        wait_until(lambda: tab.texts("#flash-disk.bad") == ["1 error"])
        tab.call("Page.navigate", url=f"http://{watched().http}/")
        wait_until(lambda: tab.texts("#health") == ["Serving"] and tab.texts("#flash[hidden]"))


def test_the_page_works_behind_the_login(watched, tmp_path):
    (tmp_path / "logins").write_text("ops:secret\n")
    node = watched("-Y", tmp_path / "logins")
    wire = Wire(node.port)
    wire.send(b"set login 0 0 10\r\nops secret\r\n")
    assert wire.line() == b"STORED"
    with open_tab(f"http://ops:secret@{node.http}/") as tab:
        await_hot_key(tab, wire)


def test_the_page_names_the_cache_and_its_large_class_and_fits_a_phone(watched):
    node = watched()
    assert client(node.port).set("large", b"x" * 100_000)
    with open_tab(f"http://{node.http}/") as tab:
        tab.call("Emulation.setDeviceMetricsOverride", **PHONE)
        wait_until(lambda: tab.texts("#classes td:first-child") == ["large"])
        assert tab.texts("#about")[0].startswith(f"{node.address} · ")
        assert tab.texts("#memory span")[0].startswith("1 item in ")
        assert tab.texts("#state dd") == ["primary", "0", "off"]
        assert tab.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
        assert tab.evaluate(NARROWEST_GAP) >= 8


def test_the_page_shows_a_replicas_link_and_is_green_only_while_it_is_ready(
    launch, watched, tmp_path
):
    primary = launch("--allow-replicas")
    assert client(primary.port).set("k", b"v")
    replica = watched("--replica-of", primary.address, "--data-dir", tmp_path, "--journal")
    with open_tab(f"http://{replica.http}/") as tab:
        wait_until(lambda: tab.texts("#link") == ["streaming"])
        wait_until(lambda: tab.texts("body:not(.failing) #health") == ["Serving"])
        assert tab.texts("#role") == ["replica"]
        assert re.fullmatch(r"[\d.]+ s", tab.texts("#lag")[0])
        assert re.fullmatch(r"[\d.]+ K?B", tab.texts("#journal")[0])
        primary.stop()
        launch("--allow-replicas", port=primary.port)
        wait_until(lambda: tab.texts("#link.bad") == ["diverged"])
        wait_until(lambda: "diverged" in "".join(tab.texts(".failing #health")))


def test_the_page_shows_warming_while_it_lasts(launch, watched):
    source = launch()
    assert client(source.port).set("k", b"v")
    node = watched("--warm-from", source.address, "--warm-rate=0", "--warm-timeout=30000")
    assert client(node.port).get("k") == b"v"
    with open_tab(f"http://{node.http}/") as tab:
        wait_until(lambda: tab.texts("#warming") == ["1 item"])
        assert client(node.port).flush_all()
        wait_until(lambda: tab.texts("#warming") == [])
