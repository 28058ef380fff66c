"""A one-node Kubernetes in a container that has no network, and leaves nothing behind."""

import json
import secrets
import shutil
import subprocess
from contextlib import ExitStack
from pathlib import Path

from tests.deploy.compose import NOT_SOURCE, ROOT, docker, output

HERE = Path(__file__).parent
# Not --privileged: the machine's kernel settings stay read-only, and its devices are absent.
CONFINED = (
    *("--network=none", "--cgroupns=private", "--hostname=machine", "--init", "--shm-size=512m"),
    *("--memory=6g", "--memory-swap=6g", "--pids-limit=4096"),
    *("--cap-add=SYS_ADMIN", "--cap-add=NET_ADMIN", "--cap-add=SYS_PTRACE"),
    *("--security-opt=seccomp=unconfined", "--security-opt=apparmor=unconfined"),
)


class Kubernetes(ExitStack):
    def __init__(self, programs, directory):
        super().__init__()
        self._name = f"gossipdtest{secrets.token_hex(4)}"
        self._programs = Path(programs).resolve()
        self._directory = directory
        self._volumes = 0

    def start(self):
        for name in "kubeadm", "kubelet", "kubectl", "etcd", "coredns":
            path = self._programs / "bin" / name
            assert path.exists(), f"{path} is missing; docs/testing.md says how to install it"
        machine = self._build("machine", HERE, "--target=machine")
        programs = f"--volume={self._programs}:/opt/kubernetes:ro"
        docker("create", f"--name={self._name}", *CONFINED, programs, machine)
        self.callback(docker, "rm", "--force", "--volumes", self._name)
        docker("start", self._name)
        self._load(self._build("pause", HERE, "--target=pause"), "pause:local")
        try:
            ready = "until kubectl get serviceaccount default; do sleep 1; done"
            self.run("timeout", "180", "sh", "-c", ready)
        except AssertionError as error:
            raise AssertionError(docker("logs", self._name)) from error

    def add_image(self, name, package):
        """Builds deploy/Dockerfile, with that folder as the package."""
        label = name.replace(":", "-")
        source, ignore = self._directory / label, shutil.ignore_patterns(*NOT_SOURCE)
        shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(*NOT_SOURCE, "gossipd"))
        shutil.copytree(package, source / "gossipd", ignore=ignore)
        recipe = f"--file={source}/deploy/Dockerfile"
        self._build(f"{label}-stage", source, recipe, "--target=build")  # or its layers would stay
        self._load(self._build(label, source, recipe), name)

    def add_volumes(self, count):
        """Empty local volumes, in place of a provisioner."""
        on_any_node = {"matchExpressions": [{"key": "kubernetes.io/os", "operator": "Exists"}]}
        for _ in range(count):
            self._volumes += 1
            name = f"volume-{self._volumes}"
            self.run("mkdir", f"/volumes/{name}")
            spec = {
                "capacity": {"storage": "5Gi"},
                "accessModes": ["ReadWriteOnce"],
                "local": {"path": f"/volumes/{name}"},
                "nodeAffinity": {"required": {"nodeSelectorTerms": [on_any_node]}},
            }
            self.create("PersistentVolume", name, spec=spec)

    def create(self, kind, name, **fields):
        manifest = {"apiVersion": "v1", "kind": kind, "metadata": {"name": name}, **fields}
        self.kubectl("create", "--filename=-", input=json.dumps(manifest))

    def kubectl(self, *arguments, input=""):
        return self.run("kubectl", *arguments, input=input)

    def run(self, *command, input=""):
        return output("docker", "exec", "--interactive", self._name, *command, input=input)

    def _build(self, label, context, *options):
        tag = f"{self._name}-{label}"
        docker("build", "--force-rm", "--build-arg=BASE_IMAGE", f"--tag={tag}", *options, context)
        self.callback(docker, "rmi", tag)
        return tag

    def _load(self, tag, name):
        images = ("ctr", "--namespace=k8s.io", "images")
        with subprocess.Popen(["docker", "save", tag], stdout=subprocess.PIPE) as saved:
            output("docker", "exec", "-i", self._name, *images, "import", "-", stdin=saved.stdout)
        self.run(*images, "tag", f"docker.io/library/{tag}:latest", f"docker.io/library/{name}")
