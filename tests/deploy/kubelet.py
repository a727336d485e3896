"""Stands in for a cluster: renders the chart, and gives a container its files in a folder."""

import base64
import functools
import os
import re

import helm_python as helm
import yaml
from support import BINARY, ROOT

CHART = ROOT / "helm/cuepoint"


def render_files(values, name="video"):
    with helm.Chart.load(CHART) as chart:
        chart.validate_schema(values)
        return chart.render(values, name=name, namespace="cdn")


def render(values, name="video"):
    files = render_files(values, name)
    texts = [text for path, text in files.items() if path.endswith(".yaml")]
    return [one for text in texts for one in yaml.safe_load_all(text) if one]


def find(objects, kind, name=None):
    (found,) = [o for o in objects if o["kind"] == kind and name in (None, o["metadata"]["name"])]
    return found


def files_of(objects, kind, name):
    data = find(objects, kind, name)["data"]
    return (
        data if kind == "ConfigMap" else {k: base64.b64decode(v).decode() for k, v in data.items()}
    )


class Container:
    """Paths are moved into `root`, and addresses to loopback. All else is as it was rendered."""

    def __init__(self, objects, pod, root, index=0):
        self.spec, self.root = pod["containers"][index], root
        self.mounts = {m["mountPath"]: m["name"] for m in self.spec.get("volumeMounts", [])}
        volumes = {volume["name"]: volume for volume in pod.get("volumes", [])}
        for path, name in self.mounts.items():
            folder, volume, files = root / path[1:], volumes.get(name, {}), {}
            folder.mkdir(parents=True, exist_ok=True)
            if "configMap" in volume:
                files = files_of(objects, "ConfigMap", volume["configMap"]["name"])
            elif "secret" in volume:
                files = files_of(objects, "Secret", volume["secret"]["secretName"])
            for file, text in files.items():
                (folder / file).write_text(self.localised(text))

        self.env = {"PATH": os.environ["PATH"]}
        for variable in self.spec.get("env", []):
            source = variable.get("valueFrom", {})
            if secret := source.get("secretKeyRef"):
                value = files_of(objects, "Secret", secret["name"])[secret["key"]]
            elif source.get("fieldRef") == {"fieldPath": "metadata.name"}:
                value = "pod"
            else:
                value = variable["value"]
            self.env[variable["name"]] = self.localised(value)
        expand = functools.partial(re.sub, r"\$\((\w+)\)", lambda name: self.env[name[1]])
        self.command = [BINARY, *(self.localised(expand(one)) for one in self.spec["args"])]

    def localised(self, text):
        for path in self.mounts:
            text = text.replace(path, f"{self.root}{path}")
        text = re.sub(r"(pod\.video-cuepoint-pods|video-cuepoint)\.cdn\.svc", "localhost", text)
        return text.replace("0.0.0.0", "127.0.0.1")
