"""Runs a release's containers as local processes. Only paths and addresses are changed."""

import asyncio
import contextlib
import itertools
import os
import re
import signal
import socket
import ssl
import tempfile
from pathlib import Path

from tests.e2e.deploy.chart import NAME, Release, tool
from tests.support.cache import COMMAND, NO_CAS, Cache
from tests.support.git import clean_environment
from tests.support.waiting import until


class Node:
    def __init__(self, root: Path):
        self.secrets: dict[str, dict[str, str]] = {}
        self.trust: ssl.SSLContext | None = None
        self.running = contextlib.AsyncExitStack()
        self._mounted: list[tuple[Path, Release, dict]] = []
        self._roots = (root / f"pod-{number}" for number in itertools.count())

    async def start_replica(self, release: Release) -> Cache:
        root, pod = next(self._roots), release.pods["cache"]["spec"]
        [container] = pod["containers"]
        local = self._mount(release, pod, root)
        args = [
            re.sub(r"(listen=)0\.0\.0\.0:\d+", r"\g<1>127.0.0.1:0", a) for a in container["args"]
        ]
        env = {each["name"]: self._value(each) for each in container.get("env", [])}
        cache = Cache(root / "var/cache/cacheproxy", self.trust)
        await cache.spawn(
            [*COMMAND, *map(local, args)],
            clean_environment(root) | NO_CAS | env,
        )
        self.running.push_async_callback(cache.stop, signal.SIGKILL)
        await cache.wait_until_listening()
        # The harness reads metrics from `url`.
        cache.git_url, cache.url = cache.url, cache.events("listening")[0]["admin_url"]
        return cache

    async def start_nginx(self, release: Release, replicas: list[str]) -> str:
        """Stands before the servers at these URLs, and returns its own."""
        root, pod = next(self._roots), release.pods["nginx"]["spec"]
        # Bound but not listening, this keeps the port for nginx.
        held = self.running.enter_context(socket.socket())
        held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        held.bind(("127.0.0.1", 0))
        port = held.getsockname()[1]
        local = self._mount(release, pod, root)
        program, *args = map(local, pod["containers"][0]["command"])

        def resolve(match: re.Match) -> str:
            service = release.get("Service", match[1])["spec"]
            assert [each["port"] for each in service["ports"]] == [int(match[2])]
            pod_name = service["selector"]["statefulset.kubernetes.io/pod-name"]
            return "server " + replicas[int(pod_name.removeprefix(f"{NAME}-"))].split("//")[1]

        file = Path(args[-1])
        text = re.sub(r"server ([\w-]+):(\d+)", resolve, file.read_text())
        file.write_text(re.sub(r"listen 0\.0\.0\.0:\d+", f"listen 127.0.0.1:{port}", text))
        # A pod has one user, but nginx's workers would give up root and so the test's files.
        args += ["-g", "user root;"] * (os.geteuid() == 0)
        log = self.running.enter_context((root / "access.log").open("w"))
        process = await asyncio.create_subprocess_exec(tool(program), *args, stdout=log)
        self.running.push_async_callback(_end, process)
        await until(lambda: (root / "tmp/nginx.pid").exists() or process.returncode, "nginx")
        assert process.returncode is None
        return f"{replicas[0].split('//')[0]}//127.0.0.1:{port}"

    async def deploy(self, release: Release) -> tuple[str, list[Cache]]:
        count = release.get("StatefulSet")["spec"]["replicas"]
        replicas = await asyncio.gather(*(self.start_replica(release) for _ in range(count)))
        return await self.start_nginx(release, [each.git_url for each in replicas]), replicas

    def update_secrets(self) -> None:
        """As the kubelet does some time after `secrets` has changed."""
        for directory, release, volume in self._mounted:
            if "secret" in volume:
                project(directory, self._files(release, volume, str))

    def _mount(self, release: Release, pod: dict, root: Path):
        """Lays the volumes out below `root`, and returns what moves paths in a text there."""
        mounts = pod["containers"][0]["volumeMounts"]
        volumes = {each["name"]: each for each in pod["volumes"]}
        for claim in release.get("StatefulSet")["spec"].get("volumeClaimTemplates", []):
            volumes[claim["metadata"]["name"]] = {}
        mounted = re.compile("|".join(re.escape(each["mountPath"]) for each in mounts))

        def local(text: str) -> str:
            return mounted.sub(lambda match: f"{root}{match[0]}", text)

        for mount in mounts:
            directory = Path(local(mount["mountPath"]))
            directory.mkdir(parents=True)
            self._mounted.append((directory, release, volume := volumes[mount["name"]]))
            if files := self._files(release, volume, local):
                project(directory, files)
        return local

    def _files(self, release: Release, volume: dict, local) -> dict[str, str]:
        if source := volume.get("configMap"):
            data = release.get("ConfigMap", source["name"])["data"]
            return {name: local(text) for name, text in data.items()}
        if source := volume.get("secret"):
            data = self.secrets[source["secretName"]]
            return {item["path"]: data[item["key"]] for item in source.get("items", [])} or data
        return {}

    def _value(self, variable: dict) -> str:
        if "value" in variable:
            return variable["value"]
        source = variable["valueFrom"]["secretKeyRef"]
        return self.secrets[source["name"]][source["key"]]


def project(directory: Path, files: dict[str, str]) -> None:
    """Each file is a link through `..data`, which moves to a new folder in one step."""
    folder = Path(tempfile.mkdtemp(prefix="..", dir=directory))
    for name, text in files.items():
        (folder / name).write_text(text)
        with contextlib.suppress(FileExistsError):
            (directory / name).symlink_to(f"..data/{name}")
    (directory / "..new").symlink_to(folder.name)
    (directory / "..new").replace(directory / "..data")


async def _end(process: asyncio.subprocess.Process) -> None:
    if process.returncode is None:
        process.terminate()
    await process.wait()
