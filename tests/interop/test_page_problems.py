"""Checks in a real browser that the status page shows each problem that a server can have."""

import os
import resource
from signal import SIGCONT, SIGSTOP

from nodes import HOST, free_port
from support import Wire, client, wait_until

# The least contrast between any text and the first background behind it, as WCAG 2 defines it.
LEAST_CONTRAST = """{
  const luminance = color => color.match(/[\\d.]+/g).slice(0, 3).map(part => part / 255)
    .map(part => part <= 0.04045 ? part / 12.92 : ((part + 0.055) / 1.055) ** 2.4)
    .reduce((total, part, index) => total + part * [0.2126, 0.7152, 0.0722][index], 0.05);
  const behind = node => {
    const color = getComputedStyle(node).backgroundColor;
    return color.startsWith("rgba") ? behind(node.parentElement) : color;
  };
  const hasText = node => [...node.childNodes].some(child => child.data?.trim());
  Math.min(...[...document.querySelectorAll("body *")].filter(hasText).map(node => {
    const ratio = luminance(getComputedStyle(node).color) / luminance(behind(node));
    return Math.max(ratio, 1 / ratio);
  }));
}"""
COUNT_ANNOUNCEMENTS = """
  seen.announcements = 0;
  new MutationObserver(() => seen.announcements++).observe(
    document.querySelector("[role=status]"), { childList: true, characterData: true, subtree: true }
  );
"""


def expect_problem(tab, level, title, pattern):
    """Waits until the page lists the problem, and asserts that the header is not green."""
    tab.expect(f"#problems .{level}", rf"(.*\|)?{title}\. {pattern}(\|.*)?")
    assert tab.texts("#health.good") == []


def expect_readable(tab):
    for theme in ["light", "dark"]:
        features = [{"name": "prefers-color-scheme", "value": theme}]
        tab.call("Emulation.setEmulatedMedia", features=features)
        assert tab.evaluate(LEAST_CONTRAST) >= 4.5, theme


def fill_flash(node):
    client(node.port).set_many({f"key{n}": b"x" * 100_000 for n in range(200)})


def test_a_sound_server_is_green_and_is_announced_once(watched, tab):
    tab.open(watched().http)
    tab.expect("#health.good", "Serving")
    assert tab.texts("#state dd") == ["primary", "0", "off"]
    expect_readable(tab)
    tab.evaluate(COUNT_ANNOUNCEMENTS)
    tab.await_refreshes(3)
    assert tab.evaluate("seen.announcements") == 0


def test_a_frozen_server_is_red_before_any_request_fails_and_leaves_a_gap(watched, tab):
    node = watched()
    tab.open(node.http)
    tab.await_refreshes(2)
    node.child.send_signal(SIGSTOP)
    try:
        expect_problem(tab, "bad", "No answer", r".*last heard at \d\d:\d\d:\d\d .*is frozen.*")
        assert tab.evaluate("seen.failures") == 0
        assert tab.evaluate("document.title").startswith("No answer")
        assert tab.texts("#connections .figure") == ["–"]
    finally:
        node.child.send_signal(SIGCONT)
    tab.expect("#connections .figure", "0")
    assert len(tab.texts("#connections .line")) >= 2
    node.stop()
    expect_problem(tab, "bad", "No answer", r".*last heard at .*, \d+ s ago.*has stopped.*")
    assert "fetch" not in tab.texts("#problems")[0]


def test_a_replica_and_its_replica_name_the_lost_primary(launch, watched, tab, tmp_path):
    primary = launch("--allow-replicas")
    assert client(primary.port).set("k", b"v")
    files = ["--data-dir", tmp_path, "--journal"]
    replica = watched("--replica-of", primary.address, "--allow-replicas", *files)
    second = watched("--replica-of", replica.address)
    wait_until(lambda: client(second.port).get("k"))
    tab.open(replica.http)
    tab.expect("#health.good", "Serving")
    state = rf"replica\|{primary.address}\|streaming\|[\d.]+ [mµ]?s\|1\|[\d.]+ K?B"
    tab.expect("#state dd", state)

    primary.kill()
    age = r"The items here are \d+ s out of date\. "
    cause = f"The primary {primary.address} does not accept connections. "
    expect_problem(tab, "bad", "No primary", cause + age)
    expect_readable(tab)
    tab.open(second.http)
    expect_problem(tab, "bad", "Replica stale", f"The primary {replica.address} .*its own .*{age}")

    launch("--allow-replicas", port=primary.port)
    tab.open(replica.http)
    remedy = "Send replica resync here .* replica promote instead only once no client can write.*"
    expect_problem(tab, "bad", "Replica diverged", f".*holds another cache. {age}{remedy}")
    assert tab.texts("#link.bad") == ["diverged"]
    Wire(replica.port).send(b"replica resync\r\n")
    tab.expect("#health.good", "Serving")


def test_a_replica_that_never_had_a_copy_claims_no_age(watched, tab):
    tab.open(watched("--replica-of", f"{HOST}:{free_port()}").http)
    expect_problem(tab, "bad", "No primary", r".*connections\. There is no whole copy here yet\. ")
    assert tab.texts("#lag") == []


def test_a_primary_that_has_lost_its_replica_warns(launch, watched, tab):
    primary = watched("--allow-replicas")
    replica = launch("--replica-of", primary.address)
    tab.open(primary.http)
    tab.expect("#replicas", "1")
    replica.stop()
    expect_problem(tab, "warning", "Replica lost", ".*")
    expect_readable(tab)


def test_writes_that_were_refused_before_the_page_opened_show_until_there_is_room(watched, tab):
    node = watched("-M", "-m", "8")
    cache = client(node.port)
    cache.set_many({f"key{n}": b"x" * 2000 for n in range(5000)}, noreply=True)
    assert cache.stats()[b"store_no_memory"] > 0
    tab.open(node.http)
    expect_problem(tab, "bad", "Refusing writes", r".*refused [\d,]+ writes?\. -M forbids .*")
    assert cache.flush_all()
    tab.expect("#health.good", "Serving")


def test_a_server_at_its_connection_limit_is_red(watched, tab, cleanup):
    node = watched("-c", "3")
    tab.open(node.http)
    for _ in range(4):
        cleanup.enter_context(Wire(node.port).socket)
    expect_problem(tab, "bad", "Refusing connections", "The limit of 3 connections .*")


def test_a_load_is_red_and_its_journal_is_not_off(watched, tab, tmp_path):
    # The journal is a pipe with no writer, so opening it blocks the load as a slow disk would.
    os.mkfifo(tmp_path / "journal.1")
    node = watched("--data-dir", tmp_path, "--journal")
    try:
        tab.open(node.http)
        expect_problem(tab, "bad", "Loading", ".*0%.*")
        assert tab.texts("#journal") == ["replaying"]
    finally:
        node.kill()


def test_a_flash_disk_with_errors_warns_and_one_that_fails_is_red(watched, tab, tmp_path):
    node = watched("-m", "8", "-o", f"ext_path={tmp_path}/flash:64m")
    fill_flash(node)
    tab.open(node.http)
    tab.expect("#disk", "sound")
    (tmp_path / "flash").write_bytes(b"")
    assert client(node.port).get("key0") is None
    expect_problem(tab, "warning", "Flash errors", "The disk has had 1 error .*")
    assert tab.texts("#disk.bad") == ["1 error"]

    resource.prlimit(node.child.pid, resource.RLIMIT_FSIZE, (1 << 16, 1 << 16))
    fill_flash(node)
    expect_problem(tab, "bad", "Flash failing", ".*")
    assert tab.texts("#disk.bad") == ["failing"]


def test_the_flash_card_says_that_the_file_is_full(watched, tab, tmp_path):
    node = watched("-m", "8", "-o", f"ext_path={tmp_path}/flash:8m")
    fill_flash(node)
    tab.open(node.http)
    tab.expect("#flash .notice", r"The file is full, .*: \d+ values so far.*")


def test_the_flash_card_says_that_the_write_limit_evicts(watched, tab, tmp_path):
    node = watched("-m", "8", "-o", f"ext_path={tmp_path}/flash:64m,ext_write_limit=1")
    tab.open(node.http)
    pattern = r"ext_write_limit evicts .*: [\d,]+ values so far, and .* a second now\."
    tab.expect("#flash .notice.warning", pattern, meanwhile=lambda: fill_flash(node))
    assert "file is full" not in tab.texts("#flash")[0]
