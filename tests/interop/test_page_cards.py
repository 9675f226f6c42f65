"""Checks in a real browser that the status page's figures are right and readable."""

import re

import pytest

from support import MARKUP, MARKUP_PREFIX, Wire, client, heat, mixed_load

PHONE = {"width": 360, "height": 800, "deviceScaleFactor": 1, "mobile": True}
LONG_KEY = "k" * 124 + ":" + "e" * 125
# The least distance between the texts of neighbouring cells of a table, in pixels.
NARROWEST_GAP = """Math.min(...[...document.querySelectorAll("th + th, td + td")].map(cell => {
  const [left, right] = [cell.previousElementSibling, cell].map(node => {
    const range = new Range();
    range.selectNodeContents(node);
    return range.getBoundingClientRect();
  });
  return left.width && right.width ? Math.round(right.left - left.right) : Infinity;
}))"""
# The keys and prefixes that stick out of their cell, or off the screen.
CUT_KEYS = """[...document.querySelectorAll("td code")].filter(key => {
  const cell = key.parentElement.getBoundingClientRect();
  return key.getBoundingClientRect().right > Math.min(cell.right, screen.width) + 1;
}).map(key => key.textContent)"""


def test_the_page_shows_live_figures_and_keys_as_text(watched, tab):
    node = watched()
    client(node.port).set_many({f"key{n}": b"x" * (10 if n % 3 else 5000) for n in range(300)})
    wire = Wire(node.port)
    tab.open(node.http)
    tab.expect("#keys code", re.escape(MARKUP), meanwhile=lambda: heat(wire))
    assert tab.texts("img") == []
    tab.expect("#hits .figure", "0%", meanwhile=lambda: heat(wire))
    tab.expect("#requests .figure", r"[1-9][\d.,]*[KM]?", meanwhile=lambda: heat(wire))
    tab.expect("#slowest .figure", r"[\d.]+ [mµ]?s", meanwhile=lambda: heat(wire))
    assert tab.texts("#about")[0].startswith(f"{node.address} · ")
    assert tab.texts("#loops td:first-child") == ["0", "1"]
    assert tab.texts("#classes td:nth-child(4)") == ["200", "100"]
    assert 60 <= len(tab.texts("#map div")) <= 64
    assert len(tab.texts("#flash[hidden], #compression[hidden]")) == 2


def test_the_page_works_behind_the_login(watched, tab, tmp_path):
    (tmp_path / "logins").write_text("ops:secret\n")
    node = watched("-Y", tmp_path / "logins")
    wire = Wire(node.port)
    wire.send(b"set login 0 0 10\r\nops secret\r\n")
    assert wire.line() == b"STORED"
    tab.open(f"ops:secret@{node.http}")
    tab.expect("#keys code", re.escape(MARKUP), meanwhile=lambda: heat(wire))
    tab.expect("#clients code", r"127\.0\.0\.1\|ops.*", meanwhile=lambda: heat(wire))


def test_no_key_prefix_or_client_is_shown_when_dumps_are_disabled(watched, tab):
    node = watched("-X")
    heat(Wire(node.port), "secret:1")
    tab.open(node.http)
    tab.expect("#keys p", "Keys are not shown under -X.")
    assert len(tab.texts("#prefixes[hidden], #clients[hidden]")) == 2
    assert "secret" not in tab.texts("main")[0]


def test_an_idle_server_shows_the_hit_ratio_of_all_its_reads(watched, tab):
    node = watched()
    tab.open(node.http)
    assert tab.texts("#hits .legend") == ["no gets so far"]
    wire = Wire(node.port)
    wire.send(b"set k 0 0 1\r\nx\r\nget k\r\ngat 0 k\r\nmg k T0\r\nmg z T0\r\ntouch z 0\r\n")
    tab.expect("#hits .figure, #hits .legend", r"75%\|of all 4 gets so far")


def test_an_even_load_has_no_hot_key(watched, tab):
    node = watched()
    client(node.port).get_many([f"key{n}" for n in range(1500)])
    tab.open(node.http)
    assert tab.texts("#keys > div") == ["No key stands out."]


def test_the_exact_counts_say_whether_they_are_being_counted(watched, tab):
    node = watched()
    wire = Wire(node.port)
    tab.open(node.http)
    tab.expect("#detail p", r"Not counting\. Send stats detail on .*")
    wire.send(b"stats detail on\r\n")
    tab.expect("#detail p", "Counting, but no key .*")
    wire.send(b"set cart:1 0 0 1\r\nx\r\nget cart:1 cart:2\r\n")
    tab.expect("#detail p, #detail td", r"Counting\.\|cart\|2\|1\|0\|50%")
    wire.send(b"stats detail off\r\n")
    tab.expect("#detail p, #detail td:first-child", r"Not counting, so these .* old\..*\|cart")


def test_values_on_flash_have_their_own_row_and_their_share_of_all_hits(watched, tab, tmp_path):
    node = watched("-m", "8", "-o", f"ext_path={tmp_path}/flash:64m")
    cache, wire = client(node.port), Wire(node.port)
    cache.set_many({f"key{n}": b"x" * 100_000 for n in range(200)} | {"small": b"x"})
    tab.open(node.http)
    values = tab.expect("#flash .swatch", r"(\d+) values in [\d.]+ MB of 64 MB\|.*")[1]
    assert int(values) == cache.stats()[b"extstore_objects_used"] > 100
    rows = rf"up to 64 B\|1\|large\|{200 - int(values)}\|keys of values on flash\|{values}"
    tab.expect("#memory > div > table td:nth-child(odd)", rows)
    for number in range(20):
        wire.send(f"mg key{number} v T0\r\nmg small v T0\r\n".encode())
        assert [wire.line(), len(wire.block(100_000))] == [b"VA 100000", 100_000]
        assert [wire.line(), wire.block(1)] == [b"VA 1", b"x"]
    from_flash = cache.stats()[b"get_extstore"]
    assert from_flash > 10
    tab.expect("#share-of-hits", f"{100 * from_flash / 40:g}%")


def test_many_size_classes_fall_into_a_few_bands_of_different_colors(watched, tab):
    node = watched("-m", "256", "-t", "1")
    client(node.port).set_many({f"key{n}": b"x" * int(1.1**n) for n in range(110)})
    tab.open(node.http)
    assert len(tab.texts("#classes tbody tr")) > 30
    swatches = "[...document.querySelectorAll('#memory > div > table .swatch')]"
    colors = tab.evaluate(f"{swatches}.map(e => getComputedStyle(e, '::before').backgroundColor)")
    assert len(colors) == len(set(colors)) == 6


def test_many_loops_are_drawn_side_by_side(watched, tab):
    tab.open(watched("-t", "12").http)
    tab.expect("#loops .legend span", r"12 loops\|average [\d.]+%\|busiest [\d.]+%")
    assert len(tab.texts("#loops .columns div")) == len(tab.texts("#loops details tbody tr")) == 12


def test_a_long_key_can_be_read_whole_on_a_phone_and_stays_selected(watched, tab):
    node = watched("-D", ":")
    wire = Wire(node.port)
    tab.call("Emulation.setDeviceMetricsOverride", **PHONE)
    tab.open(node.http)
    tab.expect("#keys code", LONG_KEY, meanwhile=lambda: heat(wire, LONG_KEY))
    assert tab.evaluate(CUT_KEYS) == []
    assert tab.evaluate("document.documentElement.scrollWidth") == PHONE["width"]

    tab.evaluate("getSelection().selectAllChildren(document.querySelector('#keys code'))")
    tab.await_refreshes(3, meanwhile=lambda: heat(wire, "hotter"))
    assert tab.evaluate("getSelection().toString()") == LONG_KEY
    assert tab.texts(".paused h2") == ["Hot keys"]
    tab.evaluate("getSelection().empty()")
    tab.expect("#keys code", r"(.*\|)?hotter(\|.*)?", meanwhile=lambda: heat(wire, "hotter"))


def test_the_page_answers_an_operators_questions_and_fits_a_phone(watched, tab):
    node = watched("-m", "8")
    load = mixed_load(client(node.port))
    tab.call("Emulation.setDeviceMetricsOverride", **PHONE)
    tab.open(node.http)
    assert tab.texts("#sizing .note")[0].startswith("There is too little traffic")
    tab.expect("#verdict", r"More memory would help\. Twice the memory \(16 MB\) .*", load)
    assert tab.texts("#sizing .time") == ["2 MB", "4 MB", "8 MBnow", "16 MB", "32 MB"]
    ratios = [float(text.rstrip("%")) for text in tab.texts("#sizing .point")]
    assert ratios == sorted(ratios) and ratios[0] < ratios[-1]
    tab.expect("#misses dt", r"Evicted\|.*", load)
    tab.expect("#prefixes code", rf"user\|{re.escape(MARKUP_PREFIX)}(\|.*)?", load)
    tab.expect("#latency td", r"Memory(\|[\d.]+ [mµ]?s){5}")
    tab.expect("#clients code", r"127\.0\.0\.1")
    assert tab.texts("img") == [] and "NaN" not in tab.texts("main")[0]
    assert tab.evaluate(CUT_KEYS) == []
    assert tab.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
    assert tab.evaluate(NARROWEST_GAP) >= 8
    tab.evaluate("document.querySelector('#estimate button').click()")
    tab.expect("#estimate", r"--compress would make .* values [\d.]+ times smaller\. .*")


@pytest.fixture
def verdict(watched, tab):
    """Gives the page's advice on memory, for five hit ratios at 25% to 400% of 64 MB."""
    tab.open(watched().http)

    def verdict(*ratios):
        curve = dict(zip([25, 50, 100, 200, 400], ratios, strict=True))
        return tab.evaluate(f"element('p', {{}}, sizingVerdict({curve}, 64 << 20)).textContent")

    return verdict


def test_each_shape_of_the_curve_has_its_sentence(verdict):
    assert verdict(0, 0.01, 0.015, 0.88, 0.9) == (
        "More memory would help. Twice the memory (128 MB) would raise the hit ratio"
        " from 1.5% to 88%, and spare 88% of the misses."
    )
    assert "Four times the memory (256 MB) would raise" in verdict(0.1, 0.1, 0.1, 0.11, 0.9)
    assert "spare 75% of the misses" in verdict(0.9, 0.95, 0.98, 0.995, 0.995)
    assert verdict(0, 0, 0, 0, 0).startswith("Less memory would do. A quarter of the memory (16")
    assert verdict(0.5, 0.9, 0.9, 0.9, 0.9).startswith("Less memory would do. Half the memory (32")
    assert verdict(0.3, 0.6, 1, 1, 1).startswith("The memory is about right.")


def test_the_page_shows_what_compression_saves(watched, tab):
    node = watched("--compress")
    tab.open(node.http)
    sizes = r"[\d.]+ [KM]B stored\|[\d.]+ [KM]B plain"
    load = mixed_load(client(node.port))
    tab.expect("#compression .swatch", sizes, meanwhile=load)
    assert float(tab.texts("#ratio")[0].rstrip("×")) > 1
    some_time = r"[\d.]*[1-9][\d.]* [mµ]?s in all, [\d.]+% of a core"
    tab.expect("#cpu-to-compress, #cpu-to-expand", rf"{some_time}\|{some_time}", meanwhile=load)
    assert tab.texts("#estimate") == []


def test_the_page_shows_warming_while_it_lasts(launch, watched, tab):
    source = launch()
    assert client(source.port).set("k", b"v")
    node = watched("--warm-from", source.address, "--warm-rate=0", "--warm-timeout=30000")
    assert client(node.port).get("k") == b"v"
    tab.open(node.http)
    tab.expect("#warming", "1 item")
    assert client(node.port).flush_all()
    tab.expect("#warming", "")
