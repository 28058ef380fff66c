"""The commands of the tutorial and the README work as printed, on machines behind firewalls.

A line such as `# On b` says where the commands below it run, and a `text` block shows what the
commands before it print. Each machine is a network namespace with one shell and a home of its own.
"""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest

from tests.processes import environment
from tests.support import need, network_namespace, wait_until

pytestmark = pytest.mark.namespaces

ROOT = Path(__file__).parents[2]
ADDRESSES = {"a": "10.0.0.1", "b": "10.0.0.2", "c": "10.0.0.3"}
FIREWALL = """
table inet filter { chain input {
    type filter hook input priority 0; policy drop;
    iif lo accept; ct state established,related accept;
}; }
"""
# Nothing is downloaded: tests/test_install.py and tests/deploy/test_compose.py cover these.
INSTALLS = re.compile(r"^(make|pip install|docker compose) ", re.MULTILINE)
# Where the page says that something happens "within a few seconds", a reader would look again.
ONLY_LOOKS = re.compile(r"(gossipd (members|status)|curl|.*(showmigrations|dumpdata|SELECT)).*\n")
STAND_INS = """
sudo() { "$@"; }
scp() { local to=${!#}; cp "${@:1:$#-1}" "$HOME/../${to%%:*}/${to#*:}"; }
"""


class Shell:
    """Stays open, so that its directory and its jobs last from one block to the next."""

    def __init__(self, process, home):
        self._process, self.home = process, home
        self._output, self._status = home / ".output", home / ".status"

    def begin(self, commands):
        self._commands = commands
        self._status.write_text("")
        output, status = shlex.quote(str(self._output)), shlex.quote(str(self._status))
        self._output.unlink(missing_ok=True)  # a job of an earlier block may still write to it
        self._process.stdin.write(
            f"failed=0; trap 'failed=1' ERR\n{{ {commands}\n}} </dev/null >>{output} 2>&1\n"
            f"echo $failed >{status}\n"
        )
        self._process.stdin.flush()

    def finish(self):
        """Whether every command succeeded."""
        try:
            return wait_until(self._status.read_text, 90) == "0\n"
        except AssertionError:
            pytest.fail(self.transcript())

    def output(self):
        return self._output.read_text()

    def transcript(self):
        logs = "".join(path.read_text() for path in self.home.rglob("*.log"))
        return f"On {self.home.name}:\n{self._commands}\nprinted:\n{self.output()}\nlogs:\n{logs}"


@contextmanager
def machine(name, home):
    """Plugged into the bridge, with a firewall that drops all that it did not ask for."""
    home.mkdir()
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    variables = environment({"HOME": home, "PATH": path, "no_proxy": "*"})
    with network_namespace() as inside:
        namespace = inside[1].removeprefix("--net=")
        ip("link", "add", f"to-{name}", "type", "veth", "peer", "name", "eth0", "netns", namespace)
        ip("link", "set", f"to-{name}", "master", "switch", "up")
        ip("address", "add", f"{ADDRESSES[name]}/24", "dev", "eth0", inside=inside)
        ip("link", "set", "eth0", "up", inside=inside)
        subprocess.run([*inside, "nft", "-f", "-"], input=FIREWALL, text=True, check=True)
        options = {"cwd": home, "env": variables, "text": True, "start_new_session": True}
        with subprocess.Popen([*inside, "bash"], stdin=subprocess.PIPE, **options) as process:
            try:
                process.stdin.write(STAND_INS + "trap 'kill $(jobs -p) 2>&-; wait' EXIT\n")
                yield Shell(process, home)
            finally:
                process.stdin.close()
                with suppress(subprocess.TimeoutExpired):
                    process.wait(10)
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)


def ip(*arguments, inside=()):
    subprocess.run([*inside, "ip", *arguments], check=True)


@contextmanager
def machines(directory):
    ip("link", "add", "switch", "up", "type", "bridge")
    with ExitStack() as stack:
        yield {
            name: stack.enter_context(machine(name, directory / address))
            for name, address in ADDRESSES.items()
        }


def section(page, heading=None):
    text = (ROOT / page).read_text()
    return text.split(f"\n## {heading}\n")[1].split("\n## ")[0] if heading else text


def steps(text):
    """Each step is the machines' names, the commands, and the output that is shown, if any."""
    found = []
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language == "text":
            found[-1][2] = code
        elif language == "python":
            found.append(["a", f"python -c {shlex.quote(code)}", None])
        elif not INSTALLS.search(code):
            assert language == "sh", f"nothing checks this block:\n{code}"
            parts = re.split(r"^# On (every machine|\w)\b.*\n", code, flags=re.MULTILINE)
            for where, commands in zip(["a", *parts[1::2]], parts[::2], strict=True):
                if commands:
                    found.append([ADDRESSES if where == "every machine" else where, commands, None])
    assert found
    return found


def matches(shown, output):
    """`…` stands for any text, and a line with nothing else for any number of lines."""
    pattern = ".*".join(map(re.escape, re.split(r"^…\n|\n…$|…", shown.strip(), flags=re.MULTILINE)))
    return re.fullmatch(pattern, output.strip(), re.DOTALL)


def follow(text, shells):
    for names, commands, shown in steps(text):

        def mismatches(names=names, commands=commands, shown=shown):
            chosen = [shells[name] for name in names]
            for shell in chosen:
                shell.begin(commands)
            return [
                f"{shell.transcript()}\nthe page shows:\n{shown}"
                for shell in chosen
                if not shell.finish() or (shown and not matches(shown, shell.output()))
            ]

        if ONLY_LOOKS.fullmatch(commands):
            with suppress(AssertionError):
                wait_until(lambda: not mismatches())
                continue
        assert not (wrong := mismatches()), wrong[0]


def test_the_tutorial_and_then_a_django_app(tmp_path):
    need(shutil.which("curl"), "needs curl")
    with machines(tmp_path) as shells:
        follow(section("docs/tutorial.md"), shells)
        follow(section("docs/databases.md", "A Django app on three machines"), shells)


def test_the_readme(tmp_path):
    need(shutil.which("sqlite3"), "needs sqlite3")
    with machines(tmp_path) as shells:
        follow(section("docs/tutorial.md", "3. Open the firewall"), shells)
        follow(section("README.md"), shells)
