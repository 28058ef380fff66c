"""A release's own code, for tests that run it beside the checkout or in its place.

old = release.export(tmp_path)
daemons.start(env=old)  # one node
daemons.env = old  # every node from now on
run("status", env=old)  # a command
"""

import shutil
import subprocess
import sys
from pathlib import Path

from tests.processes import environment
from tests.support import need

FIRST, LAST = "78f41d6", "7cc5915"  # 0.1.0 and 0.2.0
CHECKOUT = Path(__file__).parent.parent


def export(directory, commit=LAST):
    """Unpack the release there. Returns the variables under which Python imports it."""
    _need(commit)
    archive = _git("archive", commit, "gossipd", check=True).stdout
    subprocess.run(["tar", "-x", "-C", directory], input=archive, check=True)
    return importing_from(directory)


def read(path, commit=LAST):
    _need(commit)
    return _git("show", f"{commit}:{path}", check=True).stdout.decode()


def importing_from(directory):
    # Without a safe path, `python -m` looks first in the current directory, which is the checkout.
    variables = {"PYTHONPATH": str(directory), "PYTHONSAFEPATH": "1"}
    imported = _imported_under(variables)
    assert imported.is_relative_to(directory), f"Python imports {imported}, not the release"
    return variables


def _need(commit):
    need(shutil.which("git"), "needs git")
    need(_git("cat-file", "-e", commit).returncode == 0, f"needs commit {commit} in the clone")


def _git(*arguments, check=False):
    return subprocess.run(["git", *arguments], cwd=CHECKOUT, capture_output=True, check=check)


def _imported_under(variables):
    command = [sys.executable, "-c", "import gossipd.cli; print(gossipd.cli.__file__)"]
    output = subprocess.check_output(command, env=environment(variables), cwd=CHECKOUT, text=True)
    return Path(output.strip())
