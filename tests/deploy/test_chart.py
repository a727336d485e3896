import base64
import json
import subprocess

import helm_python as helm
import pytest
import yaml
from kubelet import CHART, Container, files_of, find, render, render_files
from support import BINARY, ROOT, eventually, free_ports, run

FULL = yaml.safe_load((CHART / "ci/full-values.yaml").read_text())
NATS = yaml.safe_load((CHART / "ci/nats-values.yaml").read_text())
BARE = {"auth": {"enabled": False}, "persistence": {"enabled": False}}
VALUES = pytest.mark.parametrize("values", [{}, FULL, BARE], ids=["default", "full", "bare"])
EXAMPLE = ROOT / "examples/kubernetes"


def pod_of(objects):
    return find(objects, "StatefulSet")["spec"]["template"]


def validate(objects, folder):
    """It has no schemas for the Prometheus Operator's kinds, which have a test of their own."""
    known = [one for one in objects if not one["apiVersion"].startswith("monitoring.")]
    (folder / "all.yaml").write_text(yaml.safe_dump_all(known))
    for version in ["1.27", "1.37"]:
        said = run("kubernetes-validate", "--strict", "-k", version, folder / "all.yaml")
        assert said.count("INFO") == len(known), said


def certificates(folder):
    """A Secret as cert-manager would make it, for server and client alike."""
    new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    run(*f"{new} -subj /CN=ca -keyout ca.key -out ca.crt".split(), cwd=folder)
    leaf = "-subj /CN=leaf -keyout tls.key -out tls.crt -CA ca.crt -CAkey ca.key"
    names = "-addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE"
    run(*f"{new} {leaf} {names}".split(), cwd=folder)
    files = ["ca.crt", "tls.crt", "tls.key"]
    data = {file: base64.b64encode((folder / file).read_bytes()) for file in files}
    return {"kind": "Secret", "metadata": {"name": "certificates"}, "data": data}


@pytest.mark.parametrize("values", [{}, FULL, BARE, NATS])
def test_chart_lints_and_renders_valid_objects(values, tmp_path):
    report = helm.lint(CHART, values, strict=True, kube_version="v1.30.0")
    assert (report["total_charts_linted"], report["errors"]) == (1, [])
    validate(render(values), tmp_path)
    assert "helm test video" in render_files(values)["cuepoint/templates/NOTES.txt"]


@VALUES
def test_rendered_pod_answers_its_probes_and_passes_its_hook(values, tmp_path, spawn):
    ports = dict(zip(["grpc", "metrics", "health"], free_ports(3), strict=True))
    objects = [*render({**values, "ports": ports}), certificates(tmp_path)]
    server = Container(objects, pod_of(objects)["spec"], tmp_path / "server")
    spawn(*server.command, env=server.env)

    (tmp_path / "health.proto").write_text(
        'syntax = "proto3"; package grpc.health.v1; message In { string service = 1; }'
        "message Out { int32 status = 1; }"
        "service Health { rpc Check(In) returns (Out); }"
    )
    for probe in ["startupProbe", "readinessProbe", "livenessProbe"]:
        address = f"127.0.0.1:{server.spec[probe]['grpc']['port']}"
        service = server.spec[probe]["grpc"].get("service", "")
        assert (service == "liveness") == (probe == "livenessProbe")
        client = f'grpcurl -plaintext -proto health.proto -d {{"service":"{service}"}}'
        check = f"{client} {address} grpc.health.v1.Health/Check"
        answer = eventually(lambda check=check: run(*check.split(), cwd=tmp_path))
        assert json.loads(answer) == {"status": 1}

    hook = Container(objects, find(objects, "Pod")["spec"], tmp_path / "hook")
    expected = "hall.1: domical, 500.0 GiB" if values is FULL else "default: deca, 10.0 GiB"
    assert expected in run(*hook.command, env=hook.env)
    without_token = subprocess.run(hook.command, env={}, capture_output=True)
    assert (without_token.returncode == 0) == (values is BARE)


def test_rendered_replicas_find_each_other(tmp_path, spawn, nats):
    url = nats("--user", "cuepoint", "--pass", "sesame")
    password = {"password": base64.b64encode(b"sesame")}
    secrets = [
        certificates(tmp_path),
        {"kind": "Secret", "metadata": {"name": "nats"}, "data": password},
    ]
    tokens = [find(render(NATS), "Secret")]
    hooks = []
    for number in range(NATS["replicas"]):
        ports = dict(zip(["grpc", "metrics", "health"], free_ports(3), strict=True))
        objects = render({**NATS, "nats": {**NATS["nats"], "url": url}, "ports": ports})
        assert "volumeClaimTemplates" not in find(objects, "StatefulSet")["spec"]
        objects = [one for one in objects if one["kind"] != "Secret"] + tokens + secrets
        server = Container(objects, pod_of(objects)["spec"], tmp_path / f"server-{number}")
        spawn(*server.command, env=server.env)
        hooks.append(Container(objects, find(objects, "Pod")["spec"], tmp_path / f"hook-{number}"))

    def each_answers_for_the_one_cache():
        for status in (run(*hook.command, env=hook.env) for hook in hooks):
            assert status.count("https://localhost:") == 3 and "default: deca" in status

    eventually(each_answers_for_the_one_cache)


def test_pod_rolls_for_its_config_and_not_for_new_tokens():
    def annotations(values):
        return pod_of(render(values))["metadata"]["annotations"]

    assert annotations({}) == annotations({}) != annotations({"config": {"log_level": "warn"}})


def test_pod_is_locked_down():
    pod = pod_of(render({}))["spec"]
    assert pod["securityContext"]["runAsNonRoot"]
    assert pod["containers"][0]["securityContext"]["readOnlyRootFilesystem"]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"replicas": 2}, "the embedded store allows one"),
        ({"nats": {"secretKeys": {"ca": "ca.crt"}}}, "need nats.existingSecret"),
        ({"replica": 1}, "replica"),
        ({"config": {"caches": {"a": {"capacty": "1GiB"}}}}, "capacty"),
        ({"auth": {"edges": {"other": {}}}}, "no such cache"),
        ({"tls": {"requireClientCertificates": True}}, "needs tls.existingSecret"),
    ],
)
def test_mistakes_are_refused(values, message):
    with pytest.raises(helm.HelmError, match=message):
        render(values)


def test_schema_has_the_settings_and_policies_that_the_binary_has():
    def offered(variable, after):
        refusal = subprocess.run([BINARY, "serve", "--check"], env=variable, capture_output=True)
        names = refusal.stderr.decode().strip().split(after)[1].split(", ")
        return {name.strip("`") for name in names}

    schema = json.loads((CHART / "values.schema.json").read_text())
    settings = schema["definitions"]["cache"]["properties"]
    assert offered({"CUEPOINT_CACHES__A__X": "1"}, "one of ") == set(settings)
    policies = offered({"CUEPOINT_CACHES__A__POLICY": "x"}, "there are: ")
    assert policies == set(settings["policy"]["enum"])


def test_chart_has_no_links_which_a_plain_copy_would_lose():
    assert [path for path in CHART.rglob("*") if path.is_symlink()] == []


def test_packaged_chart_carries_the_dashboards_and_rules_of_the_checkout(tmp_path):
    helm.package(CHART, destination=tmp_path)
    with helm.Chart.load(next(tmp_path.glob("*.tgz"))) as chart:
        files = chart.render(FULL, name="video", namespace="cdn")
    objects = list(yaml.safe_load_all("\n---\n".join(files[f] for f in files if "NOTES" not in f)))
    objects = [one for one in objects if one]
    dashboards = files_of(objects, "ConfigMap", "video-cuepoint-dashboards")
    originals = (ROOT / "grafana/dashboards").iterdir()
    assert {name: json.loads(text) for name, text in dashboards.items()} == {
        path.name: json.loads(path.read_text()) for path in originals
    }
    rules = yaml.safe_load((ROOT / "grafana/rules/alerts.yaml").read_text())
    assert find(objects, "PrometheusRule")["spec"] == rules

    monitor, service = (
        find(objects, "ServiceMonitor"),
        find(objects, "Service", "video-cuepoint-pods"),
    )
    assert (
        monitor["spec"]["selector"]["matchLabels"].items() <= service["metadata"]["labels"].items()
    )
    assert monitor["spec"]["endpoints"][0]["port"] in [p["name"] for p in service["spec"]["ports"]]


def test_nginx_example_is_valid_and_fits_the_chart(tmp_path):
    edge = list(yaml.safe_load_all((EXAMPLE / "nginx-edge.yaml").read_text()))
    validate(edge, tmp_path)
    release = render(yaml.safe_load((EXAMPLE / "values.yaml").read_text()), name="cuepoint")
    assert "add_videos" in files_of(release, "Secret", "cuepoint-tokens")["tokens.toml"]
    assert find(release, "Service", "cuepoint")["spec"]["ports"][0]["port"] == 7470

    pod = pod_of(edge)["spec"]
    printing = pod["initContainers"][0]["command"][2].split(">")[0].split()[1:]
    assert "origin.example" in run(BINARY, *printing)
    sidecar = Container(release, pod, tmp_path, index=1)
    assert run(*sidecar.command, "--print-config", "--origin=http://a.example", env=sidecar.env)
