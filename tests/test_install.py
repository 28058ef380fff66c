"""The package works where users put it: outside the checkout, from a wheel or a git URL.

Its dependencies come from the environment that runs the tests, so nothing is downloaded.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests import certificates
from tests.processes import environment
from tests.support import need

ROOT = Path(__file__).parent.parent


def run(*command, cwd, **variables):
    done = subprocess.run(
        command, cwd=cwd, env=environment(variables), capture_output=True, text=True, timeout=300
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


def install(packaged, directory):
    """Returns the folder that it is installed in."""
    source, target = directory / "source", directory / "installed"
    shutil.copytree(ROOT / "gossipd", source / "gossipd", ignore=shutil.ignore_patterns("*.pyc"))
    for name in "pyproject.toml", "README.md", ".gitignore":
        shutil.copy(ROOT / name, source)
    flags = ["--no-deps", "--no-index", "--no-build-isolation", "--no-compile", "--target", target]
    run(sys.executable, "-m", "pip", "install", *flags, packaged(source), cwd=directory)
    expected, installed = (
        {path.relative_to(top) for path in top.glob("gossipd/**/*.*")} for top in (source, target)
    )
    shutil.rmtree(source)
    assert installed == expected
    return target


@pytest.fixture(scope="module")
def from_wheel(tmp_path_factory):
    return install(wheel, tmp_path_factory.mktemp("wheel"))


@pytest.fixture
def from_git_url(tmp_path):
    return install(git_url, tmp_path)


@pytest.mark.parametrize("installed", ["from_wheel", "from_git_url"])
@pytest.mark.slow
def test_the_demo_runs_once_installed(installed, request, tmp_path):
    target = request.getfixturevalue(installed)
    outside = {"cwd": tmp_path, "PYTHONPATH": str(target)}

    home = run(sys.executable, "-c", "import gossipd; print(gossipd.__file__)", **outside)
    assert home.startswith(str(target))
    assert "reached all 3 nodes" in run(target / "bin/gossipd", "demo", "--nodes=3", **outside)


def test_a_program_that_knows_only_the_public_names_works_on_the_wheel(from_wheel, tmp_path):
    program = shutil.copy(ROOT / "tests/interface_program.py", tmp_path)
    arguments = from_wheel / "bin/gossipd", *certificates.make(tmp_path)

    said = run(sys.executable, program, *arguments, cwd=tmp_path, PYTHONPATH=str(from_wheel))

    assert said.startswith(f"all is well with {from_wheel}")
