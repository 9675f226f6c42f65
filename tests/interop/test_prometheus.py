"""The alert rules and the dashboard of deploy/, in a Prometheus that scrapes loaded servers."""

import json
import re
import time
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import pytest

from nodes import HOST, Process, free_port
from support import ROOT, TIMEOUT_S, Wire, client, heat, mixed_load, wait_until

DASHBOARD = ROOT / "deploy/grafana-dashboard.json"


class Prometheus(Process):
    def __init__(self, directory, targets):
        settings = {
            "global": {"scrape_interval": "500ms", "evaluation_interval": "500ms"},
            "rule_files": [str(ROOT / "deploy/alerts.yml")],
            "scrape_configs": [
                {
                    "job_name": "memcached",
                    "basic_auth": {"username": "ops", "password": "secret"},
                    "static_configs": [{"targets": targets}],
                }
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

    def await_data(self, expression):
        """Runs the load until the query returns series and none is NaN. Returns those series."""
        deadline = time.monotonic() + TIMEOUT_S
        while not (series := self.query(expression)) or "NaN" in (it["value"][1] for it in series):
            assert time.monotonic() < deadline, expression
            self.load()
        return series

    def rules(self):
        return [rule for group in self.api("rules")["groups"] for rule in group["rules"]]

    def assert_has_metrics_of(self, expression):
        used = set(re.findall(r"\b(?:(?:mem|ring)cached_\w+|up\b)", expression))
        assert used and used <= set(self.api("label/__name__/values")), expression


@pytest.fixture
def prometheus(watched, cleanup, tmp_path):
    """A Prometheus that scrapes two servers, which between them have every metric.

    Each call of its `load` attribute sends some requests to both servers.
    """
    (tmp_path / "logins").write_text("ops:secret\n")
    small = watched("-m", "8", "--compress", "-Y", tmp_path / "logins")
    with_flash = watched("-m", "8", "-o", f"ext_path={tmp_path}/flash:16m")
    prometheus = cleanup.enter_context(Prometheus(tmp_path, [small.http, with_flash.http]))
    caches = [client(small.port), client(with_flash.port)]
    assert caches[0].set("login", "ops secret")
    loads, wire = [mixed_load(cache) for cache in caches], Wire(with_flash.port)
    prometheus.load = lambda: [heat(wire), *(it() for it in loads), caches[1].stats("sizing")]
    wait_until(prometheus.is_ready)
    return prometheus


def test_every_query_of_the_dashboard_has_data_and_every_alert_has_its_metrics(prometheus):
    dashboard = json.loads(DASHBOARD.read_text())
    (servers,) = (it for it in dashboard["templating"]["list"] if it["name"] == "instance")
    metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", servers["query"]).groups()
    wait_until(lambda: len(prometheus.query(metric)) == 2)
    instances = "|".join(prometheus.api(f"label/{label}/values", **{"match[]": metric}))
    targets = [target for panel in dashboard["panels"] for target in panel.get("targets", [])]
    assert targets
    for target in targets:
        expression = target["expr"].replace("$instance", instances)
        expression = expression.replace("$__rate_interval", "1m")
        legend = set(re.findall(r"{{(\w+)}}", target["legendFormat"]))
        assert all(legend <= set(it["metric"]) for it in prometheus.await_data(expression))
        prometheus.assert_has_metrics_of(expression)

    wait_until(lambda: all(rule["health"] != "unknown" for rule in prometheus.rules()))
    rules = prometheus.rules()
    assert len(rules) == (ROOT / "deploy/alerts.yml").read_text().count("- alert:") > 0
    for rule in rules:
        assert rule["health"] == "ok", rule
        assert rule["labels"]["severity"] in {"critical", "warning", "info"}
        assert set(rule["annotations"]) == {"summary", "description"}
        prometheus.query(rule["query"])
        prometheus.assert_has_metrics_of(rule["query"])
