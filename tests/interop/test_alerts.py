"""Uses promtool to check that each alert rule of deploy/ fires for its fault and for no other."""

import json
import re

from support import ROOT, run

RULES = ROOT / "deploy/alerts.yml"
GETS = 'memcached_commands_total{command="get",status="%s"}'
DURATIONS = 'ringcached_request_duration_seconds_bucket{path="memory",le="%s"}'
SIZING = 'ringcached_sizing_hit_ratio{memory_percent="%s"}'
# A series has a value for each minute. "5x90" stays at 5, and "0+6x90" rises by 6 a minute.
SOUND = {
    'up{job="memcached"}': "1x90",
    "memcached_current_connections": "10x90",
    "memcached_max_connections": "100x90",
    "memcached_current_items": "1000x90",
    GETS % "hit": "0+90x90",
    GETS % "miss": "0+10x90",
    DURATIONS % "0.001": "0+100x90",
    DURATIONS % "0.1": "0+100x90",
    DURATIONS % "+Inf": "0+100x90",
    SIZING % 100: "0.9x90",
    SIZING % 200: "0.92x90",
    "ringcached_replica": "1x90",
    "ringcached_replica_streaming": "1x90",
    # The replica reconnects once, and counts twice for a moment.
    "ringcached_replicas_connected": "1x30 2 1x60",
}
RISING, SET = "0+60x90", "1x90"
FAULTS = {
    "CacheDown": {'up{job="memcached"}': "0x90"},
    "CacheLoopStuck": {"ringcached_loop_silence_seconds": "7x90"},
    "CacheLoopsHeldUp": {"ringcached_latency_stalls_total": RISING},
    "CacheLoopSaturated": {"ringcached_loop_cpu_seconds_total": RISING},
    "CacheSlow": {DURATIONS % "0.001": "0+50x90"},
    "CacheNearConnectionLimit": {"memcached_current_connections": "90x90"},
    "CacheRefusingConnections": {"memcached_connections_rejected_total": RISING},
    "CacheRefusingWrites": {"memcached_item_no_memory_total": RISING},
    "CacheEvictingFast": {"memcached_items_evicted_total": RISING},
    "CacheHitRatioLow": {"ringcached_gat_misses_total": RISING},
    "CacheTooSmall": {SIZING % 100: "0.5x90"},
    "CacheJournalFailing": {"ringcached_journal_failing": SET},
    "CacheFlashFailing": {"ringcached_extstore_failing": SET},
    "CacheFlashErrors": {"ringcached_badcrc_from_extstore_total": RISING},
    "CacheFlashBehind": {"ringcached_extstore_writes_refused_total": RISING},
    "CacheFlashWriteLimited": {"ringcached_extstore_writes_limited_total": RISING},
    "CacheReplicaNotFollowing": {"ringcached_replica_streaming": "0x90"},
    "CacheReplicaLagging": {"ringcached_replica_lag_seconds": RISING},
    "CacheReplicaDiverged": {
        "ringcached_replica_diverged": SET,
        "ringcached_replica_streaming": "0x90",
    },
    "CacheReplicaLost": {"ringcached_replicas_connected": "2x30 1x60"},
    "CacheHotKey": {"ringcached_hot_key_requests_per_second": "60000x90"},
}


def case(changes, alerts):
    """Returns a promtool test: with `changes` to a healthy server, exactly `alerts` must fire.

    A series without labels that neither SOUND nor `changes` names stays at 0.
    """
    zeros = re.findall(r"\b((?:mem|ring)cached_\w+)\b(?!{)", RULES.read_text())
    series = dict.fromkeys(zeros, "0x90") | SOUND | changes
    firing = {
        "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
        "eval_time": "90m",
        "exp_samples": [{"labels": f'{{alertname="{name}"}}', "value": 1} for name in alerts],
    }
    return {
        "interval": "1m",
        "input_series": [{"series": name, "values": values} for name, values in series.items()],
        "promql_expr_test": [firing],
    }


def test_each_fault_fires_its_alert_alone_and_a_sound_server_none(tmp_path):
    run("promtool", "check", "rules", RULES)
    assert re.findall(r"- alert: (\w+)", RULES.read_text()) == list(FAULTS)
    cases = [case({}, []), *(case(changes, [name]) for name, changes in FAULTS.items())]
    suite = {"rule_files": [str(RULES)], "evaluation_interval": "15m", "tests": cases}
    (tmp_path / "cases.yml").write_text(json.dumps(suite))
    run("promtool", "test", "rules", tmp_path / "cases.yml")
