"""The Helm chart, rendered without a cluster."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parents[3]
CHART = ROOT / "helm/cacheproxy"
EXAMPLES = sorted((ROOT / "helm/examples").glob("*.yaml"))
ORIGIN = "https://git.example.com"
NAME = "test-cacheproxy"


def tool(name: str) -> str:
    places = [str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"]
    return shutil.which(name, path=os.pathsep.join(places)) or pytest.skip(
        f"{name} is not installed: see docs/kubernetes.md"
    )


def helm(*args: object, values: dict) -> subprocess.CompletedProcess:
    return subprocess.run(
        [tool("helm"), *map(str, args), "--values", "-"],
        input=json.dumps(values),
        env=os.environ | {"KUBECONFIG": os.devnull},
        capture_output=True,
        text=True,
        timeout=60,
    )


class Release(list):
    def kind(self, kind: str) -> list[dict]:
        return [each for each in self if each["kind"] == kind]

    def get(self, kind: str, name: str = NAME) -> dict:
        [found] = (each for each in self.kind(kind) if each["metadata"]["name"] == name)
        return found

    @property
    def pods(self) -> dict[str, dict]:
        """Pod templates by component."""
        pods = (w["spec"]["template"] for w in self.kind("StatefulSet") + self.kind("Deployment"))
        return {pod["metadata"]["labels"]["app.kubernetes.io/component"]: pod for pod in pods}

    def selected(self, labels: dict) -> list[str]:
        """The components whose pods carry these labels."""
        return [
            component
            for component, pod in self.pods.items()
            if labels.items() <= pod["metadata"]["labels"].items()
        ]


def render(chart: Path = CHART, /, **values) -> Release:
    result = helm("template", "test", chart, values={"origin": ORIGIN} | values)
    assert result.returncode == 0, result.stderr
    return Release(filter(None, yaml.safe_load_all(result.stdout)))
