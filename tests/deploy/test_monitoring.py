import json
import re
import sys
import urllib.parse

import pytest
import yaml
from support import BINARY, ROOT, eventually, free_addresses, get, grpcurl, run

GRAFANA = ROOT / "grafana"
DASHBOARDS = [json.loads(path.read_text()) for path in sorted(GRAFANA.glob("dashboards/*.json"))]
PANELS = [panel for dashboard in DASHBOARDS for panel in dashboard["panels"]]
(GROUP,) = yaml.safe_load((GRAFANA / "rules/alerts.yaml").read_text())["groups"]
COMPOSE = yaml.safe_load((ROOT / "compose.yaml").read_text())["services"]


@pytest.fixture
def demo(spawn, tmp_path):
    """The demo as the Compose file runs it, with a second cache in shadow mode and a fleet."""
    address, metrics = free_addresses(2)
    moved = {"0.0.0.0:7470": address, "0.0.0.0:9470": metrics, "/var/lib/cuepoint": tmp_path}
    parts = (argument.partition("=") for argument in COMPOSE["demo"]["command"])
    spawn(BINARY, *(f"{flag}{sign}{moved.get(value, value)}" for flag, sign, value in parts))
    shadow = {"cache": "trial", "settings": {"shadow": True, "fleet": "trial"}}
    eventually(lambda: grpcurl(address, "cuepoint.v1.AdminService/PutCache", shadow))
    grpcurl(address, "cuepoint.v1.AdminService/PutCache", {"cache": "edge"})
    return address, metrics


@pytest.fixture
def edge(spawn, tmp_path, demo):
    """A real nginx and its sidecar. Returns where viewers connect, and the sidecar's metrics."""
    origin, public, door, listen, metrics = free_addresses(5)
    (tmp_path / "site").mkdir()
    (tmp_path / "site/a.ts").write_text("video")
    host, port = origin.split(":")
    spawn(sys.executable, "-m", "http.server", "-b", host, port, cwd=tmp_path / "site")

    sidecar = [BINARY, "edge", "nginx", f"--cache-dir={tmp_path}", "--cache=edge"]
    sidecar += [f"--listen={listen}", f"--edge={door}", f"--metrics-listen={metrics}"]
    site = run(*sidecar, "--print-config", f"--origin=http://{origin}", f"--public-listen={public}")
    temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    paths = "".join(f"{kind}_temp_path {tmp_path}/{kind};" for kind in temporary)
    (tmp_path / "nginx.conf").write_text(
        f"daemon off; user root; pid {tmp_path}/pid; events {{}}"
        f"http {{ access_log off; {paths}\n{site} }}"
    )
    spawn("nginx", "-e", "stderr", "-c", tmp_path / "nginx.conf")
    spawn(*sidecar, f"--server=http://{demo[0]}")
    return public, metrics


@pytest.fixture
def replica(spawn, nats):
    """The address of a replica's metrics."""
    address, metrics = free_addresses(2)
    spawn(BINARY, "serve", "--store", nats(), "--listen", address, "--metrics-listen", metrics)
    return metrics


def test_every_panel_has_data_and_every_named_metric_exists(demo, edge, replica, spawn, tmp_path):
    config = yaml.safe_load((GRAFANA / "prometheus.yaml").read_text())
    config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    config["rule_files"] = [str(GRAFANA / file) for file in config["rule_files"]]
    config["scrape_configs"][0]["static_configs"] = [{"targets": [demo[1], edge[1], replica]}]
    (tmp_path / "prometheus.yaml").write_text(yaml.safe_dump(config))
    (address,) = free_addresses(1)
    flags = [f"--web.listen-address={address}", f"--storage.tsdb.path={tmp_path}/tsdb"]
    spawn("prometheus", f"--config.file={tmp_path}/prometheus.yaml", *flags)

    def api(path, **parameters):
        query = urllib.parse.urlencode(parameters)
        return json.loads(get(f"http://{address}/api/v1/{path}?{query}"))["data"]

    def has_data(query):
        query = query.replace("$__rate_interval", "1m").replace("$__range", "1m")
        query = query.replace("$cache", ".+")
        return any(one["value"][1] != "NaN" for one in api("query", query=query)["result"])

    documents = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    examples = re.search("```promql\n(.*?)```", (ROOT / "docs/metrics.md").read_text(), re.DOTALL)
    queries = [target["expr"] for panel in PANELS for target in panel["targets"]]
    queries += examples[1].split("\n\n")
    misses = iter(range(1000))

    def all_have_data():
        get(f"http://{edge[0]}/a.ts?v={next(misses)}")
        assert [query for query in queries if not has_data(query)] == []

    eventually(all_have_data)

    texts = [json.dumps([DASHBOARDS, GROUP]), *(path.read_text() for path in documents)]
    named = set(re.findall(r"(?<![$@\w])cuepoint_[a-z_0-9]+", " ".join(texts)))
    series = {name for name in api("label/__name__/values") if name.startswith("cuepoint_")}
    families = {re.sub("_(bucket|sum|count)$", "", name) for name in series}
    assert named - series - families == set()
    assert families - named == set(), "these are not documented"
    assert {rule["health"] for rule in api("rules")["groups"][0]["rules"]} == {"ok"}


def test_dashboards_have_variables_units_and_descriptions():
    assert len(DASHBOARDS) == 3
    for dashboard in DASHBOARDS:
        assert [one["name"] for one in dashboard["templating"]["list"]] == ["datasource", "cache"]
    for panel in PANELS:
        assert panel["description"] and panel["fieldConfig"]["defaults"]["unit"]
        assert panel["datasource"]["uid"] == "${datasource}"


def test_each_alert_fires_clears_and_has_a_runbook_entry():
    run("promtool", "test", "rules", GRAFANA / "rules/alerts.test.yaml")
    tests = yaml.safe_load((GRAFANA / "rules/alerts.test.yaml").read_text())["tests"]
    checks = [check for test in tests for check in test["promql_expr_test"]]
    runbook = (ROOT / "docs/alerts.md").read_text()
    for rule in GROUP["rules"]:
        name = rule["alert"]
        own = [check for check in checks if f'"{name}"' in check["expr"]]
        assert [len(check["exp_samples"]) for check in own] == [1, 0], name
        assert f"## {name}\n" in runbook
        assert rule["annotations"]["runbook"] == f"docs/alerts.md#{name.lower()}"


def test_compose_mounts_what_the_provisioning_files_expect():
    mounts = [volume.split(":") for one in COMPOSE.values() for volume in one.get("volumes", [])]
    assert all((ROOT / source).exists() for source, *_ in mounts)
    provider = yaml.safe_load((GRAFANA / "provisioning/dashboards/cuepoint.yaml").read_text())
    assert ["./grafana/dashboards", provider["providers"][0]["options"]["path"], "ro"] in mounts
