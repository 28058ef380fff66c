"""The package works where users put it: outside the checkout, from a wheel or a git URL.

Its dependencies come from the environment that runs the tests, so nothing is downloaded.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import need

ROOT = Path(__file__).parent.parent


def run(*command, cwd, **environment):
    done = subprocess.run(
        command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def wheel(source):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=source)
    return next(source.glob("dist/*.whl"))


def git_url(source):
    need(shutil.which("git"), "needs git")
    settings = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
    for step in ["init"], ["add", "."], ["commit", "--message=Test"]:
        run("git", *settings, *step, cwd=source, GIT_CONFIG_GLOBAL=os.devnull)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("packaged", [wheel, git_url])
def test_the_demo_runs_once_installed(packaged, tmp_path):
    source, target = tmp_path / "source", tmp_path / "installed"
    shutil.copytree(ROOT / "gossipd", source / "gossipd", ignore=shutil.ignore_patterns("*.pyc"))
    for name in "pyproject.toml", "README.md", ".gitignore":
        shutil.copy(ROOT / name, source)
    flags = ["--no-deps", "--no-index", "--no-build-isolation", "--no-compile", "--target", target]
    run(sys.executable, "-m", "pip", "install", *flags, packaged(source), cwd=tmp_path)
    expected, installed = (
        {path.relative_to(top) for path in top.glob("gossipd/**/*.*")} for top in (source, target)
    )
    shutil.rmtree(source)
    outside = {"cwd": tmp_path, "PYTHONPATH": str(target)}

    assert installed == expected
    home = run(sys.executable, "-c", "import gossipd; print(gossipd.__file__)", **outside)
    assert home.startswith(str(target))
    assert "reached all 3 nodes" in run(target / "bin/gossipd", "demo", "--nodes=3", **outside)
