"""The alert rules and the dashboard of deploy/, in a Prometheus that scrapes a loaded server."""

import json
import re
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import pytest

from nodes import HOST, Process, free_port
from support import ROOT, TIMEOUT_S, client, wait_until

DASHBOARD = ROOT / "deploy/grafana-dashboard.json"


class Prometheus(Process):
    def __init__(self, directory, target):
        settings = {
            "global": {"scrape_interval": "500ms", "evaluation_interval": "500ms"},
            "rule_files": [str(ROOT / "deploy/alerts.yml")],
            "scrape_configs": [
                {"job_name": "memcached", "static_configs": [{"targets": [target]}]}
            ],
        }
        (directory / "prometheus.yml").write_text(json.dumps(settings))
        port = free_port()
        command = [
            "prometheus",
            f"--config.file={directory}/prometheus.yml",
            f"--storage.tsdb.path={directory}/data",
            f"--web.listen-address={HOST}:{port}",
        ]
        super().__init__(command, port)

    def get(self, path):
        direct = build_opener(ProxyHandler({}))
        with direct.open(f"http://{self.address}/{path}", timeout=TIMEOUT_S) as response:
            return response.read()

    def is_ready(self):
        try:
            return bool(self.get("-/ready"))
        except HTTPError:
            return False

    def api(self, path, **parameters):
        answer = json.loads(self.get(f"api/v1/{path}?{urlencode(parameters)}"))
        assert answer["status"] == "success" and not answer.get("warnings"), answer
        return answer["data"]

    def query(self, expression):
        return self.api("query", query=expression)["result"]

    def rules(self):
        return [rule for group in self.api("rules")["groups"] for rule in group["rules"]]

    def assert_has_metrics_of(self, expression):
        used = set(re.findall(r"\b(?:(?:mem|ring)cached_\w+|up\b)", expression))
        assert used and used <= set(self.api("label/__name__/values")), expression


@pytest.fixture
def prometheus(launch, cleanup, tmp_path):
    """One that has seen a server under load, with a hot key, for several scrapes."""
    target = f"{HOST}:{free_port()}"
    cache = client(launch("--metrics", target, "-o", f"ext_path={tmp_path}/flash:8m").port)
    prometheus = cleanup.enter_context(Prometheus(tmp_path, target))
    wait_until(prometheus.is_ready)

    def load():
        cache.set_many({f"key{n}": b"x" * 100 for n in range(50)})
        cache.get_many([f"key{n}" for n in range(100)] + ["key0"] * 200)
        return prometheus.query("count_over_time(ringcached_hot_key_requests_per_second[1m]) > 3")

    wait_until(load)
    return prometheus


def test_every_alert_is_evaluated_without_error_from_metrics_that_exist(prometheus):
    wait_until(lambda: all(rule["health"] != "unknown" for rule in prometheus.rules()))
    rules = prometheus.rules()
    assert len(rules) == (ROOT / "deploy/alerts.yml").read_text().count("- alert:") > 0
    for rule in rules:
        assert rule["health"] == "ok", rule
        prometheus.query(rule["query"])
        prometheus.assert_has_metrics_of(rule["query"])


def test_every_query_of_the_dashboard_has_data_with_the_labels_of_its_legend(prometheus):
    dashboard = json.loads(DASHBOARD.read_text())
    (servers,) = (it for it in dashboard["templating"]["list"] if it["name"] == "instance")
    metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", servers["query"]).groups()
    (instance,) = prometheus.api(f"label/{label}/values", **{"match[]": metric})
    targets = [target for panel in dashboard["panels"] for target in panel["targets"]]
    assert targets
    for target in targets:
        expression = target["expr"].replace("$instance", instance).replace("$__rate_interval", "1m")
        prometheus.assert_has_metrics_of(expression)
        series = prometheus.query(expression)
        assert series, expression
        legend = set(re.findall(r"{{(\w+)}}", target["legendFormat"]))
        for one in series:
            assert legend <= set(one["metric"]) and one["value"][1] != "NaN", expression
