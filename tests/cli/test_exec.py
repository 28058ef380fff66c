"""`gossipd node --exec`, with real commands, signals and terminals."""

import fcntl
import json
import os
import pty
import resource
import shlex
import signal
import subprocess
import sys
import termios
from contextlib import ExitStack
from pathlib import Path

import pytest

from gossipd.cli.execution import process_table
from gossipd.cli.execution.command import checked_words
from gossipd.cli.execution.process_group import Inheritance, ProcessGroup
from gossipd.cli.execution.signals import PASSED_ON
from gossipd.cli.execution.variables import environment as variables_for
from gossipd.errors import ConfigError
from gossipd.settings.model import Settings
from gossipd.settings.sources import Given
from tests import certificates
from tests.processes import ANY_PORTS, GOSSIPD, environment, run
from tests.support import eventually, free_port, need, wait_until

# It notes each signal, and ends with the status that it is given on standard input.
RECORDER = """
import os, signal, sys
for number in map(int, sys.argv[2:]):
    signal.signal(number, lambda number, _: os.write(notes, b"%d\\n" % number))
notes = os.open(sys.argv[1], os.O_WRONLY | os.O_CREAT)
sys.exit(int(input()))
"""

# As above, with a worker that any signal would end. It writes both pids, and ends when told to.
SERVER = """
import os, signal, subprocess, sys, time
worker = subprocess.Popen(["sleep", "120"])
notes = os.open("notes", os.O_WRONLY | os.O_CREAT)
for number in signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGQUIT, signal.SIGUSR1:
    signal.signal(number, lambda number, _: os.write(notes, b"%d\\n" % number))
with open("new", "w") as file:
    print(os.getpid(), worker.pid, file=file)
os.rename("new", "pids")
while not os.path.exists("finish") and worker.poll() is None:
    time.sleep(0.01)
"""


def python(code, *arguments):
    return shlex.join([sys.executable, "-c", code, *map(str, arguments)])


def recorder(notes):
    return python(RECORDER, notes, *map(int, PASSED_ON))


def noted(notes):
    return list(map(int, notes.read_text().split()))


def take_terminal():
    fcntl.ioctl(0, termios.TIOCSCTTY, 0)


def is_running(pid):
    try:
        return "zombie" not in Path(f"/proc/{pid}/status").read_text()
    except OSError:
        return False


@pytest.fixture
def launch():
    started = []

    def launch(*flags, **options):
        command = [*GOSSIPD, "node", *flags]
        started.append(subprocess.Popen(command, env=environment(ANY_PORTS), **options))
        return started[-1]

    yield launch
    for node in started:
        with node:
            node.kill()


def test_the_command_finds_a_ready_node_and_its_writes_outlive_both(daemons, tmp_path):
    seed = daemons.start()
    seed.call("PUT", "/v1/kv/old", b"there")
    (tmp_path / "token").write_text("secret")
    made = certificates.make(tmp_path, hosts=["localhost"])
    client = shlex.join(GOSSIPD)
    script = f"cd / && {client} get old && {client} put new written; exit 7"
    flags = ["--join", seed.address, "--api-token-file", "token", *made.flags]
    variables = ANY_PORTS | {"GOSSIPD_EXEC": shlex.join(["sh", "-c", script])}
    done = run("node", *flags, "--api", "https://127.0.0.1:0", env=variables, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (7, b"there"), done.stderr
    assert seed.call("GET", "/v1/kv/new").body == b"written"
    wait_until(lambda: seed.status()["members"]["left"] == 1)


def test_the_command_inherits_nothing_that_is_the_daemon_s_own(tmp_path):
    need(sys.platform == "linux", "needs /proc")

    def as_under_nohup():
        resource.setrlimit(resource.RLIMIT_NOFILE, (300, 2000))
        signal.signal(signal.SIGHUP, signal.SIG_IGN)

    command = "cat /proc/self/status /proc/self/limits /proc/self/environ"
    variables = ANY_PORTS | {"GOSSIPD_API": "off", "GOSSIPD_EXEC": command}
    flags = ["--sqlite", tmp_path / "app.db", "--data", tmp_path / "data"]
    done = run("node", *flags, env=variables, preexec_fn=as_under_nohup)
    shown = " ".join(done.stdout.decode(errors="replace").split())
    assert done.returncode == 0 and "Max open files 300 2000" in shown
    assert int(shown.split("SigBlk: ")[1][:16], 16) == 0
    assert int(shown.split("SigIgn: ")[1][9:16], 16) == 1 << signal.SIGHUP - 1
    assert "GOSSIPD_BIND" in shown and "GOSSIPD_EXEC" not in shown and "GOSSIPD_API" not in shown


def test_each_signal_arrives_once_and_the_node_serves_until_the_command_ends(launch, tmp_path):
    notes, api = tmp_path / "notes", f"127.0.0.1:{free_port()}"
    node = launch(
        "--api", api, "--exec", recorder(notes), stdin=subprocess.PIPE, start_new_session=True
    )
    wait_until(notes.exists)
    for number in PASSED_ON:
        os.killpg(node.pid, number)
        wait_until(lambda number=number: number in noted(notes))
    assert run("status", "--ready", "--api", api).returncode == 0
    node.communicate(b"3\n", timeout=60)
    assert node.returncode == 3 and noted(notes) == list(PASSED_ON)


def test_on_a_terminal_the_command_reads_the_keys_and_gets_ctrl_c_once(launch, tmp_path):
    need(sys.platform == "linux", "only Linux tells who sent a signal")
    notes = tmp_path / "notes"
    keyboard, terminal = pty.openpty()
    with open(keyboard, "wb", buffering=0) as keys, open(terminal, "rb") as stdin:
        node = launch(
            *("--exec", recorder(notes)),
            stdin=stdin,
            start_new_session=True,
            preexec_fn=take_terminal,
        )
        wait_until(notes.exists)
        node.send_signal(signal.SIGSTOP)  # so that a second copy could not merge with the first
        keys.write(b"\x03")
        wait_until(lambda: noted(notes))
        node.send_signal(signal.SIGCONT)
        node.send_signal(signal.SIGQUIT)
        wait_until(lambda: signal.SIGQUIT in noted(notes))
        keys.write(b"4\n")
        assert node.wait(60) == 4 and noted(notes) == [signal.SIGINT, signal.SIGQUIT]


def test_a_command_that_a_signal_ends_leaves_nothing_behind(launch, tmp_path):
    need(sys.platform == "linux", "needs /proc")
    command = "sh -c 'sleep 600 & echo $! > new; mv new pid; wait'"
    node = launch("--exec", command, cwd=tmp_path, start_new_session=True)
    wait_until((tmp_path / "pid").exists)
    node.terminate()
    assert node.wait(60) == 128 + signal.SIGTERM
    wait_until(lambda: not is_running(int((tmp_path / "pid").read_text())))


@pytest.fixture
def serve(launch, tmp_path):
    """Runs SERVER in a shell script. Gives the node, its API, and the pids that SERVER wrote."""
    need(sys.platform == "linux", "needs /proc")
    (tmp_path / "server.py").write_text(SERVER)

    def serve(script, shell="sh", on_terminal=False):
        api, options = f"127.0.0.1:{free_port()}", {}
        if on_terminal:
            keyboard, terminal = pty.openpty()
            undo.callback(os.close, keyboard)
            undo.callback(os.close, terminal)
            options = {"stdin": terminal, "preexec_fn": take_terminal}
        script = script.replace("SERVER", shlex.join([sys.executable, "server.py"]))
        flags = "--api", api, "--exec", shlex.join([shell, "-c", script])
        node = launch(*flags, cwd=tmp_path, start_new_session=True, **options)
        wait_until((tmp_path / "pids").exists)
        pids = list(map(int, (tmp_path / "pids").read_text().split()))
        undo.callback(lambda: [os.kill(pid, signal.SIGKILL) for pid in pids if is_running(pid)])
        return node, api, *pids

    with ExitStack() as undo:
        yield serve


@pytest.mark.parametrize(
    ("script", "shell", "on_terminal"),
    [
        ("true && SERVER", "sh", False),
        ("true && SERVER", "sh", True),
        ("(SERVER; touch next) | cat; touch next", "bash", False),
    ],
)
def test_a_server_under_a_shell_reloads_and_drains_beside_its_node(
    serve, tmp_path, script, shell, on_terminal
):
    node, api, server, worker = serve(script, shell, on_terminal)
    sent = []
    for number in signal.SIGHUP, signal.SIGUSR1, signal.SIGQUIT, signal.SIGTERM, signal.SIGINT:
        node.send_signal(number)
        sent.append(number)
        wait_until(lambda: noted(tmp_path / "notes") == sent, 10)
    assert run("put", "last", "words", "--api", api).returncode == 0
    assert is_running(server) and is_running(worker) and node.poll() is None
    (tmp_path / "finish").touch()
    assert node.wait(60) == 128 + signal.SIGTERM
    assert not (is_running(server) or is_running(worker) or (tmp_path / "next").exists())
    assert noted(tmp_path / "notes") == sent


def test_int_reaches_a_server_under_a_shell_and_ends_the_script(serve, tmp_path):
    node, *_ = serve("SERVER; touch next")
    node.send_signal(signal.SIGINT)
    assert wait_until(lambda: noted(tmp_path / "notes"), 10) == [signal.SIGINT]
    (tmp_path / "finish").touch()
    assert node.wait(60) == 128 + signal.SIGINT and not (tmp_path / "next").exists()


def test_a_shell_with_a_trap_gets_the_signal_itself(serve, tmp_path):
    node, *_ = serve("trap 'kill -USR1 $!' HUP; SERVER & wait; wait")
    node.send_signal(signal.SIGHUP)
    wait_until(lambda: noted(tmp_path / "notes"), 10)
    (tmp_path / "finish").touch()
    assert node.wait(60) == 0 and noted(tmp_path / "notes") == [signal.SIGUSR1]


async def test_what_a_command_leaves_behind_is_killed_if_it_ignores_term(tmp_path):
    script = f"trap '' TERM; sleep 120 & echo $! > {tmp_path}/pid; read _ < {tmp_path}/go; exit 5"
    os.mkfifo(tmp_path / "go")
    group = ProcessGroup(["sh", "-c", script], dict(os.environ), Inheritance.now())
    await eventually(lambda: len(group.members()) == 2)
    (tmp_path / "go").write_text("\n")
    await eventually(lambda: group.wait(1))
    assert [each.pid for each in group.members()] == [int((tmp_path / "pid").read_text())]
    await group.stop(grace_s=0.1)
    assert group.status == 5 and not group.members()


def test_ps_and_proc_list_the_same_processes():
    need(sys.platform == "linux" and os.path.exists("/bin/ps"), "needs /proc and ps")

    def listed(source):
        return sorted((each.pid, each.parent, each.is_shell) for each in source(shell.pid))

    with subprocess.Popen(
        ["sh", "-c", "cat; true"], stdin=subprocess.PIPE, process_group=0
    ) as shell:
        wait_until(lambda: sum(not each[2] for each in listed(process_table._from_proc)) == 1)
        assert listed(process_table._from_ps) == listed(process_table._from_proc)


def test_the_command_dies_with_a_node_that_is_killed(daemons):
    need(sys.platform == "linux", "only Linux ends a child with its parent")
    node = daemons.start("--exec", "sleep 600")
    [line] = wait_until(lambda: node.events("command started"))
    assert is_running(line["pid"])
    node.kill()
    wait_until(lambda: not is_running(line["pid"]))


def test_the_command_is_ended_if_the_node_fails():
    script = """
import asyncio, contextlib, gossipd
from gossipd.cli.execution.supervisor import Supervisor
from gossipd.settings.sources import Given

supervisor = Supervisor(Given("sleep 600", "--exec"), None)

async def fail(node):
    while not supervisor._group:
        await asyncio.sleep(0.01)
    await node.stop()

@contextlib.asynccontextmanager
async def running():
    async with gossipd.Node() as node:
        failing = asyncio.create_task(fail(node))
        yield node

with contextlib.suppress(gossipd.ClosedError):
    asyncio.run(supervisor.run(running(), []))
print(supervisor._group.status)
"""
    assert int(subprocess.check_output([sys.executable, "-c", script], timeout=60)) == 143


def test_it_says_why_it_waits_and_a_signal_then_forestalls_the_command(daemons, tmp_path):
    node = daemons.launch("--join", f"127.0.0.1:{free_port()}", "--exec", f"touch {tmp_path}/ran")
    line, *_ = wait_until(lambda: node.events("the command waits for the node"))
    assert "not joined" in line["reason"]
    node.process.send_signal(signal.SIGUSR1)
    assert node.stop() == 128 + signal.SIGTERM
    assert not (tmp_path / "ran").exists()


def test_a_worker_s_own_node_does_not_take_the_address_of_the_api():
    worker = """
import json, gossipd
with gossipd.BlockingNode.from_config() as node:
    print(json.dumps(node.api_address))
"""
    done = run("node", "--exec", python(worker), env=ANY_PORTS)
    assert done.returncode == 0 and json.loads(done.stdout) is None, done.stderr


@pytest.mark.parametrize(
    ("api", "listening", "hosts", "expected"),
    [
        ("0.0.0.0:0", "0.0.0.0:81", None, "127.0.0.1:81"),
        ("[::]:0", "[::]:81", None, "[::1]:81"),
        ("0.0.0.0:81", "0.0.0.0:81", ["127.0.0.1"], "https://127.0.0.1:81"),
        ("a.example:81", "192.0.2.1:81", ["*.example"], "https://a.example:81"),
    ],
)
def test_the_address_is_one_that_a_client_can_use(tmp_path, api, listening, hosts, expected):
    tls = certificates.make(tmp_path, hosts=hosts).options if hosts else {}
    variables = variables_for(Settings(api=api, **tls), listening, tmp_path / "ca")
    assert variables["GOSSIPD_API"] == expected
    assert variables.get("GOSSIPD_API_CA_FILE") == (str(tmp_path / "ca") if hosts else None)


def test_a_missing_command_is_refused_before_anything_is_written(tmp_path):
    done = run("node", "--data", tmp_path / "data", "--exec", "no-such-app -v", env=ANY_PORTS)
    [line] = done.stderr.decode().splitlines()
    assert done.returncode == 2 and "--exec: the command 'no-such-app' is not found" in line
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("command", "script", "cause"),
    [
        (" ", None, "is empty"),
        ([], None, "is empty"),
        ("true && true", None, "'&&'.*sh -c"),
        ("true|true", None, r"'\|'.*sh -c"),
        ("true > log", None, "'>'"),
        ("true 'open", None, "open quote"),
        ("DEBUG=1 true", None, "put `env` first"),
        ("./nothing", None, "not found"),
        ("./", None, "is a directory"),
        ("plain", None, r"write \./plain"),
        ("./plain", None, "chmod"),
        ("./app", b"#!/no/such/python\n", "needs '/no/such/python'"),
        ("./app", b"#!/bin/sh\r\ntrue\r\n", "Windows line ends"),
        ("./app", b"true\n", "#!/bin/sh"),
    ],
)
def test_a_command_that_cannot_run_is_refused(tmp_path, monkeypatch, command, script, cause):
    monkeypatch.chdir(tmp_path)
    Path("plain").touch()
    Path("app").write_bytes(script or b"")
    Path("app").chmod(0o755)
    with pytest.raises(ConfigError, match=f"^--exec: .*{cause}"):
        checked_words(Given(command, "--exec"))


def test_the_command_is_split_as_a_shell_would():
    text = 'env \'a && b\' "c | \\"d" \\\n  e\\;f app:make()'
    assert checked_words(Given(text, "")) == ["env", "a && b", 'c | "d', "e;f", "app:make()"]
    assert checked_words(Given(["env", "a b", "|"], "")) == ["env", "a b", "|"]
