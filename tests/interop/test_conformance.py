"""Runs memccapable, which is libmemcached's protocol checker, and memtier_benchmark."""

import json
import re
import shutil

import pytest

from nodes import HOST
from support import attempt, client, run


def test_memccapable_passes_54_of_54(server):
    report = run("memccapable", "-h", HOST, "-p", server.port, "-t", 20)
    assert report.count("[pass]") == 54, report
    assert "All tests passed" in report


@pytest.mark.skipif(
    not shutil.which("memtier_benchmark"),
    reason="NOT TESTED: memtier_benchmark is not on PATH, and Debian does not package it",
)
@pytest.mark.parametrize("pipeline", [1, 16])
@pytest.mark.parametrize("protocol", ["memcache_text", "memcache_binary"])
def test_memtier_runs_without_errors_and_counts_as_the_server_does(
    server, protocol, pipeline, tmp_path
):
    report = tmp_path / "report.json"
    done = attempt(
        "memtier_benchmark",
        *("-s", HOST, "-p", server.port, "-P", protocol, f"--pipeline={pipeline}"),
        *("--threads=1", "--clients=8", "--requests=2000", "--ratio=1:3"),
        *("--key-maximum=2000", "--data-size-range=1-3000", f"--json-out-file={report}"),
    )
    assert done.returncode == 0, done.stderr
    assert not re.search("error response|failed|dropped", done.stderr), done.stderr

    seen = json.loads(report.read_text())["ALL STATS"]
    stats = client(server.port).stats()
    assert seen["Sets"]["Count"] == stats[b"cmd_set"] == 4000
    assert seen["Gets"]["Count"] == stats[b"cmd_get"] == 12000
    # memtier reports hits only as a rate, and in so short a run all its rates are sometimes 0.
    assert stats[b"get_hits"] > 0
    hit_share = stats[b"get_hits"] / 12000
    expected = pytest.approx(seen["Gets"]["Ops/sec"] * hit_share, rel=0.01)
    assert seen["Gets"]["Hits/sec"] == expected
