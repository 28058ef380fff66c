"""The other tests of tables use the SQLite that Python came with, which may be years old."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.tables.programs import current, shell

HERE = Path(__file__).parent
# The quick ones that depend most on what SQLite does.
NAMED = ["apply", "format", "layout", "pitfalls", "values"]
WHOLE = ["format", "joining", "keys", "schema", "tools", "virtual_tables"]


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_tables_pass_their_tests_when_apps_and_nodes_have_a_current_sqlite():
    library = current("lib/libsqlite3.so")
    path = f"{current('bin')}{os.pathsep}{os.environ['PATH']}"
    env = os.environ | {"LD_PRELOAD": str(library), "PATH": path}
    asking = [sys.executable, "-c", "import sqlite3; print(sqlite3.sqlite_version)"]
    version = subprocess.check_output(asking, env=env, text=True).split()
    assert version == shell(":memory:", "SELECT sqlite_version()")

    tests = [HERE / f"test_{name}.py" for name in NAMED]
    tests += [HERE / "database" / f"test_{name}.py" for name in WHOLE]
    command = [sys.executable, "-m", "pytest", "-q", "-m", "not slow", *tests]
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
