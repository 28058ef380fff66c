"""Runs deploy/kubernetes.yaml on a real Kubernetes. It takes minutes: `make kubernetes`."""

import json
import os
import secrets
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from tests import release
from tests.deploy.compose import ROOT
from tests.deploy.kubernetes.cluster import HERE, Kubernetes

PATIENCE_S = 180
MANIFEST = (ROOT / "deploy/kubernetes.yaml").read_text()
IMAGE, RELEASED_IMAGE = "gossipd:0.2.0", "gossipd:released"
OURS = "--selector=app.kubernetes.io/name=gossipd"
NAMES = [
    f"{name}{domain}"
    for name in ("gossipd", "gossipd-peers", "gossipd-0.gossipd-peers")
    for domain in ("", ".default", ".default.svc", ".default.svc.cluster.local")
]


class Story:
    """Writes to the cluster, and checks that every pod holds just what was written."""

    def __init__(self, kubernetes):
        self.kubernetes, self.kubectl = kubernetes, kubernetes.kubectl
        self.written = set()

    def client(self, *arguments):
        command = ("exec", "--stdin", "client", "--", "python3", "-", *arguments)
        return json.loads(self.kubectl(*command, input=(HERE / "client.py").read_text()))

    @contextmanager
    def writing(self):
        """No write may fail meanwhile."""
        with ThreadPoolExecutor() as pool:
            writer = pool.submit(self.client, "write", secrets.token_hex(4))
            try:
                yield
            finally:
                self.kubectl("exec", "client", "--", "touch", "/tmp/stop")
        self.written.update(writer.result()["written"])
        assert not writer.result()["errors"], writer.result()["errors"]

    def pods(self):
        found = json.loads(self.kubectl("get", "pods", OURS, "--output=json"))["items"]
        return {pod["metadata"]["name"]: pod for pod in found}

    def settled(self, size):
        """Waits until that many pods are ready and form one cluster. Returns their statuses."""
        deadline = time.monotonic() + PATIENCE_S
        while True:
            pods = self.pods().values()
            ips = [pod["status"]["podIP"] for pod in pods if is_serving(pod)]
            statuses = self.client("get", "/v1/status", *ips)
            if len(pods) == len(ips) == size and is_one_cluster(statuses.values()):
                assert not any(
                    pod["status"]["containerStatuses"][0]["restartCount"] for pod in pods
                )
                return statuses
            if time.monotonic() > deadline:
                table = self.kubectl("get", "pods", "--output=wide")
                logs = self.kubectl("logs", OURS, "--prefix", "--tail=25", "--ignore-errors")
                pytest.fail(f"not settled after {PATIENCE_S} s\n{table}\n{statuses}\n{logs}")
            time.sleep(1)

    def check(self, size):
        statuses = self.settled(size)
        for answer in self.client("get", "/v1/kv?limit=10000", *statuses).values():
            assert set(answer["keys"]) == self.written
        return statuses

    def scale(self, size):
        self.kubectl("scale", "statefulset/gossipd", f"--replicas={size}")

    def roll(self, *command):
        before = {pod["metadata"]["uid"] for pod in self.pods().values()}
        with self.writing():
            self.kubectl(*command)
            self.kubectl("rollout", "status", "statefulset/gossipd", "--timeout=400s")
        assert before.isdisjoint(pod["metadata"]["uid"] for pod in self.pods().values())


def is_serving(pod):
    conditions = {each["type"]: each["status"] for each in pod["status"].get("conditions", [])}
    return conditions.get("Ready") == "True" and "deletionTimestamp" not in pod["metadata"]


def is_one_cluster(statuses):
    return all(
        status.get("ready")
        and status["members"]["alive"] == len(statuses)
        and not status["members"]["dead"]
        and not status.get("problems")
        for status in statuses
    ) and (len({(status["state_hash"], status["coordinator"]) for status in statuses}) <= 1)


@pytest.mark.timeout(2400)
def test_the_manifest_keeps_its_data_through_every_change(tmp_path):
    with Kubernetes(os.environ["KUBERNETES_PROGRAMS"], tmp_path) as kubernetes:
        release.export(tmp_path)
        kubernetes.start()
        kubernetes.add_image(IMAGE, ROOT / "gossipd")
        kubernetes.add_image(RELEASED_IMAGE, tmp_path / "gossipd")
        kubernetes.add_volumes(14)
        add_secret_and_client(kubernetes)
        story = Story(kubernetes)
        for step in (
            starts,
            answers_to_every_name,
            scales_up_and_down,
            replaces_a_deleted_pod,
            refills_a_lost_volume,
            rolls_a_restart,
            returns_from_no_pods,
            upgrades_from_the_release,
        ):
            began = time.monotonic()
            step(story)
            print(f"{step.__name__}: {time.monotonic() - began:.0f} s, {len(story.written)} keys")


def add_secret_and_client(kubernetes):
    keygen = ("run", "keygen", f"--image={IMAGE}", "--restart=Never", "--", "keygen")
    kubernetes.kubectl(*keygen)
    kubernetes.kubectl(
        "wait", "pod/keygen", "--for=jsonpath={.status.phase}=Succeeded", "--timeout=2m"
    )
    files = {"cluster.key": kubernetes.kubectl("logs", "keygen"), "api.token": secrets.token_hex()}
    kubernetes.create("Secret", "gossipd", stringData=files)
    container = {
        "name": "client",
        "image": IMAGE,
        "command": ["sleep", "infinity"],
        "volumeMounts": [{"name": "secrets", "mountPath": "/secrets"}],
    }
    volume = {"name": "secrets", "secret": {"secretName": "gossipd"}}
    kubernetes.create("Pod", "client", spec={"containers": [container], "volumes": [volume]})
    kubernetes.kubectl("wait", "pod/client", "--for=condition=Ready", "--timeout=2m")


def starts(story, manifest=MANIFEST):
    story.kubectl("apply", "--filename=-", input=manifest)
    story.settled(5)
    with story.writing():
        pass
    story.check(5)


def answers_to_every_name(story):
    for name, status in story.client("get", "/v1/status", *NAMES).items():
        assert status.get("ready"), (name, status)


def scales_up_and_down(story):
    for size in 8, 3, 1, 5:
        with story.writing():
            story.scale(size)
            story.settled(size)
        story.check(size)


def replaces_a_deleted_pod(story):
    coordinator = next(iter(story.settled(5).values()))["coordinator"]
    with story.writing():
        story.kubectl("delete", "pod", coordinator)
        story.settled(5)
    story.check(5)


def refills_a_lost_volume(story):
    with story.writing():
        story.kubectl("delete", "persistentvolumeclaim/data-gossipd-0", "pod/gossipd-0")
        story.settled(5)
    story.check(5)


def rolls_a_restart(story):
    story.roll("rollout", "restart", "statefulset/gossipd")
    story.check(5)


def returns_from_no_pods(story):
    before = story.check(5)
    story.scale(0)
    story.settled(0)
    story.scale(5)
    assert before.keys().isdisjoint(story.check(5))  # no remembered address was of any use


def upgrades_from_the_release(story):
    story.scale(0)
    story.settled(0)
    story.kubectl("delete", "persistentvolumeclaims", OURS)
    story.written.clear()
    starts(story, MANIFEST.replace(IMAGE, RELEASED_IMAGE))
    story.roll("set", "image", "statefulset/gossipd", f"gossipd={IMAGE}")
    assert all(status["fast_path"] for status in story.check(5).values())
