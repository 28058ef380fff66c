import os
import shutil
import subprocess
import sys

import pytest

from tests.support import need

INSIDE = "TEST_IN_OWN_NAMESPACES"
UNSHARE = ["unshare", "--map-root-user", "--net", "--mount"]
PATH = f"{os.environ['PATH']}:/usr/sbin:/sbin"


@pytest.fixture(autouse=True)
def _room_for_a_second_run(tmp_path):
    """The hook below needs `tmp_path`, whether or not the test asks for it."""


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """A test marked `namespaces` runs again in a process with its own network and mounts."""
    if not pyfuncitem.get_closest_marker("namespaces"):
        return None
    if os.environ.get(INSIDE):
        subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
        return None
    tools = ("unshare", "ip", "nft", "tc", "mount")
    need(all(shutil.which(tool, path=PATH) for tool in tools), f"needs {', '.join(tools)}")
    environment = os.environ | {INSIDE: "1", "PATH": PATH, "PYTEST_ADDOPTS": ""}
    trial = subprocess.run(
        [*UNSHARE, "nft", "list", "tables"], env=environment, capture_output=True
    )
    need(trial.returncode == 0, "needs root, or user namespaces")
    base = pyfuncitem.funcargs["tmp_path"] / "inside"
    pytest_again = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider"]
    inside = subprocess.run(
        [*UNSHARE, *pytest_again, f"--basetemp={base}", pyfuncitem.nodeid],
        cwd=pyfuncitem.config.rootpath,
        env=environment,
        capture_output=True,
        text=True,
    )
    if inside.returncode or "1 passed" not in inside.stdout:
        pytest.fail(inside.stdout + inside.stderr, pytrace=False)
    return True
