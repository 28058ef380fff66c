"""The cluster of docker-compose.yml, as a project of its own that leaves nothing behind."""

import json
import os
import secrets
import shutil
import subprocess
from contextlib import ExitStack, suppress
from http.client import HTTPException
from pathlib import Path
from typing import NamedTuple

from tests.processes import call

ROOT = Path(__file__).parents[2]
NOT_SOURCE = (".git", ".venv", ".kubernetes", ".env", ".*_cache", "__pycache__", "tests")
WHEN_MADE = "until [ -s /secrets/api.token ]; do sleep 0.1; done; cat /secrets/api.token"


def output(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
    return done.stdout.strip()


def docker(*arguments):
    return output("docker", *arguments)


class Container(NamedTuple):
    id: str
    ip: str
    api: str
    healthy: bool
    details: dict


class Compose(ExitStack):
    def __init__(self, directory):
        super().__init__()
        self.project = self.network = f"gossipdtest{secrets.token_hex(4)}"
        self.directory = directory
        self._source = directory / "source"  # a copy, so that no local override or edit counts
        self._override = directory / "override.yml"
        self._tool = ["docker-compose"] if shutil.which("docker-compose") else ["docker", "compose"]

    def __enter__(self):
        # No packet may leave the test's network. So that outlasts `down`, as the addresses that
        # nodes remember do; and the names of stopped containers are looked up nowhere else.
        confined = {"dns": ["127.0.0.1"]}
        override = {
            "services": {"coordinator": confined, "node": confined},
            "networks": {"default": {"external": True, "name": self.network}},
        }
        shutil.copytree(ROOT, self._source, ignore=shutil.ignore_patterns(*NOT_SOURCE))
        self._override.write_text(json.dumps(override))
        self.bridge = "br-" + docker("network", "create", self.network)[:12]
        self.callback(docker, "network", "rm", self.network)
        self.callback(self.run, "down", "--volumes", "--rmi", "local", "--timeout", "0")
        return self

    def run(self, *arguments):
        files = ["-f", self._source / "docker-compose.yml", "-f", self._override]
        environment = os.environ | {"DASHBOARD_PORT": "0"}
        return output(*self._tool, "-p", self.project, *files, *arguments, env=environment)

    def build(self):
        """The first stage gets a name, or its layers would stay behind."""
        stage, recipe = f"{self.project}-stage", self._source / "deploy/Dockerfile"
        options = ["--force-rm", "--build-arg=BASE_IMAGE", "--target=build", f"--tag={stage}"]
        docker("build", *options, "-f", recipe, self._source)
        self.callback(docker, "rmi", stage)
        self.run("build", "--force-rm")

    def up(self, *arguments):
        self.run("up", "--detach", *arguments)
        anyone = self.containers("node")[0].id
        self.token = docker("exec", anyone, "sh", "-c", WHEN_MADE)

    def containers(self, service):
        """The running ones, in the order of their names."""
        labels = (f"project={self.project}", f"service={service}")
        ids = docker("ps", "-q", *(f"--filter=label=com.docker.compose.{each}" for each in labels))
        found = json.loads(docker("inspect", *ids.split())) if ids else []
        return [self._container(each) for each in sorted(found, key=lambda each: each["Name"])]

    def ip_of(self, container_id):
        [details] = json.loads(docker("inspect", container_id))
        return details["NetworkSettings"]["Networks"][self.network]["IPAddress"]

    def call(self, container, method, path, body=None):
        return call(container.api, method, path, body, {"Authorization": f"Bearer {self.token}"})

    def status(self, container):
        """Empty while the container does not answer."""
        with suppress(OSError, HTTPException):
            return self.call(container, "GET", "/v1/status").json()
        return {}

    def _container(self, details):
        settings = details["NetworkSettings"]
        port = (settings["Ports"].get("7951/tcp") or [{"HostPort": 0}])[0]["HostPort"]
        return Container(
            details["Id"],
            settings["Networks"].get(self.network, {}).get("IPAddress"),
            f"127.0.0.1:{port}",
            details["State"]["Health"]["Status"] == "healthy",
            details,
        )
