"""A new clone works, whatever git and Python its machine has."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import need

ROOT = Path(__file__).parent.parent
# Answers `-c` and `--version` as Python 3.9 would, and makes a .venv that does so too.
OLD_PYTHON = f"""#!{sys.executable}
import os, shutil, sys
if sys.argv[1] == "--version":
    print("Python 3.9.2")
elif sys.argv[1] == "-c":
    sys.version_info = (3, 9, 2)
    exec(sys.argv[2])
else:
    os.makedirs(".venv/bin")
    for name in "python", "pip":
        shutil.copy(__file__, ".venv/bin/" + name)
"""
# Makes a .venv whose pip only notes what it was asked, so that nothing is downloaded.
NEW_PYTHON = f"""#!/bin/sh
[ "$1" = -m ] || exec {sys.executable} "$@"
{sys.executable} "$@" --without-pip
mkdir "$(echo .venv/lib/*/site-packages)/pip"
printf '#!/bin/sh\\necho "$1" >>.venv/asked\\n' >.venv/bin/pip
chmod +x .venv/bin/pip
"""


def test_a_clone_with_windows_line_ends_has_the_same_bytes(tmp_path):
    need(shutil.which("git") and (ROOT / ".git").exists(), "needs git and a clone")
    export = ["git", "-c", "core.autocrlf=true", "checkout-index", "--all", f"--prefix={tmp_path}/"]
    subprocess.run(export, cwd=ROOT, check=True)
    assert (tmp_path / "deploy/compose-start.sh").read_bytes().startswith(b"#!/bin/bash\n")
    files = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    assert not [path for path, data in files.items() if b"\r\n" in data and b"\0" not in data]


@pytest.fixture
def make(tmp_path):
    need(shutil.which("make"), "needs make")
    for name in "Makefile", "pyproject.toml":
        shutil.copy(ROOT / name, tmp_path)
    for name, script in {"old": OLD_PYTHON, "new": NEW_PYTHON}.items():
        (tmp_path / name).write_text(script)
        (tmp_path / name).chmod(0o755)

    def make(python):
        command = ["make", ".venv/.installed", f"PYTHON=./{python}"]
        environment = {"PATH": os.environ["PATH"]}
        return subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )

    return make


@pytest.mark.parametrize(("python", "found"), [("old", "Python 3.9.2"), ("absent", "not found")])
def test_make_names_the_python_that_it_needs_and_then_works_with_it(make, tmp_path, python, found):
    refused = make(python)
    assert refused.returncode
    assert f"needs Python 3.11 or later, and ./{python} is {found}" in refused.stderr
    assert make("new").returncode == 0
    assert make(python).returncode == 0  # the .venv is good now, and is kept
    assert (tmp_path / ".venv/asked").read_text() == "install\n"


@pytest.mark.parametrize("maker", ["./old", sys.executable], ids=["old", "without pip"])
def test_make_replaces_a_venv_that_cannot_work(make, tmp_path, maker):
    subprocess.run([maker, "-m", "venv", "--without-pip", ".venv"], cwd=tmp_path, check=True)
    (tmp_path / ".venv/.installed").touch()
    assert make("new").returncode == 0
    assert (tmp_path / ".venv/asked").read_text() == "install\n"
