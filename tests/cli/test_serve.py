import base64
import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.processes import ANY_PORTS, GOSSIPD, environment, run
from tests.support import free_port, need, wait_until


def test_a_coordinator_and_a_node_run_quietly_and_stop_on_either_signal(daemons, tmp_path):
    key = run("keygen").stdout
    assert len(base64.b64decode(key)) == 32
    (tmp_path / "key").write_bytes(key)
    sealed = ("--key-file", tmp_path / "key")
    clock = daemons.start(*sealed, "--name", "clock", "--round-ms", "30", command="coordinator")
    node = daemons.start(*sealed, "--join", clock.address, "--data", tmp_path / "data")
    wait_until(lambda: node.status()["coordinator"] == "clock")
    assert node.status()["round_ms"] == 30
    assert node.call("PUT", "/v1/kv/k", b"v").status == 204
    assert node.stop(signal.SIGINT) == 0
    wait_until(lambda: clock.status()["members"]["left"] == 1)
    assert clock.stop(signal.SIGTERM) == 0
    for daemon in (clock, node):
        lines = daemon.log_path.read_text().splitlines()
        assert "error" not in {json.loads(line)["level"] for line in lines}
    again = daemons.start(*sealed, "--data", tmp_path / "data")
    assert again.call("GET", "/v1/kv/k").body == b"v"


def test_a_signal_during_the_start_stops_it_cleanly(daemons):
    need(Path("/proc/self/status").exists(), "seeing a process's handlers needs /proc")

    def handles_sigterm(daemon):
        status = Path(f"/proc/{daemon.process.pid}/status").read_text()
        return int(status.split("SigCgt:")[1].split()[0], 16) >> (signal.SIGTERM - 1) & 1

    with socket.create_server(("127.0.0.1", 0)) as seed:
        seed.settimeout(60)
        join = ("--join", f"127.0.0.1:{seed.getsockname()[1]}")
        importing = daemons.launch(*join)
        wait_until(lambda: handles_sigterm(importing))
        assert importing.stop() == 0
        joining = daemons.launch(*join)
        seed.accept()[0].close()
        joining.process.send_signal(signal.SIGINT)
        assert joining.stop() == 0
    assert "Traceback" not in importing.log_path.read_text() + joining.log_path.read_text()


def test_settings_come_from_flags_then_variables_then_the_file(daemons, tmp_path):
    config = tmp_path / "gossipd.toml"
    config.write_text('name = "file"\ncluster = "file"\nround-ms = 25\ndata = "state"\n')
    variables = {
        "GOSSIPD_CONFIG": config,
        "GOSSIPD_NAME": "variable",
        "GOSSIPD_CLUSTER": "variable",
        "GOSSIPD_JION": "secret-value",
        "GOSSIPD_SERVICE_HOST": "192.0.2.1",
        "GOSSIPD_API_PORT": "tcp://192.0.2.1:7951",
        "GOSSIPD_PORT_7950_UDP_PROTO": "udp",
    }
    node = daemons.start("--name", "flag", env=variables)
    status = node.status()
    assert (status["name"], status["cluster"], status["round_ms"]) == ("flag", "variable", 25)
    assert (tmp_path / "state").is_dir()
    [problem] = status["problems"]
    assert problem["message"].endswith("GOSSIPD_JION; did you mean GOSSIPD_JOIN?")
    assert [line["code"] for line in node.events(problem["message"])] == ["unknown_variable"]
    assert "secret-value" not in node.log_path.read_text()


@pytest.mark.parametrize(
    ("flags", "variables", "cause"),
    [
        (["--round-ms", "fast"], {}, "--round-ms: "),
        ([], {"GOSSIPD_JOIN": "127.0.0.1:1, a:b"}, "GOSSIPD_JOIN: 'a:b' is not an address"),
        (["--log-level", "loud"], {}, "--log-level: choose from"),
        (["--api", "0.0.0.0:0"], {}, "--api-token-file"),
    ],
)
def test_a_bad_setting_gets_one_line(flags, variables, cause):
    result = run("node", *flags, env=ANY_PORTS | variables)
    [line] = result.stderr.decode().splitlines()
    assert result.returncode == 2 and cause in line


def test_a_port_in_use_gets_one_line(daemons):
    result = run("node", "--api", daemons.start().api, env=ANY_PORTS)
    [line] = result.stderr.decode().splitlines()
    assert result.returncode == 1 and "in use" in line and "--api" in line


def test_the_log_level_silences_the_start_line(daemons):
    api = f"127.0.0.1:{free_port()}"
    node = daemons.launch("--log-level", "warning", "--api", api)
    wait_until(lambda: run("status", "--ready", "--api", api).returncode == 0)
    assert node.stop() == 0
    assert node.log_path.read_text() == ""


def test_on_a_terminal_the_log_is_for_people_and_names_cannot_steer_it():
    import pty

    screen, terminal = pty.openpty()
    variables = ANY_PORTS | {"NO_COLOR": "1", "GOSSIPD_\x1b[2J": "1"}
    command = [*GOSSIPD, "node", "--api", "off"]
    with subprocess.Popen(command, stderr=terminal, env=environment(variables)) as node:
        try:
            os.close(terminal)
            shown = b""
            while b"api=" not in shown or not shown.endswith(b"\n"):
                shown += os.read(screen, 4096)
        finally:
            node.kill()
            os.close(screen)
    assert b"started" in shown and b"api=None" in shown and b"{" not in shown
    assert rb"\x1b[2J" in shown and b"\x1b" not in shown


@pytest.mark.parametrize(
    ("code", "heavy"),
    [
        ("import gossipd.cli.data, gossipd.cli.cluster", "aiohttp pydantic asyncio structlog"),
        (
            "import gossipd.cli.daemon as d, gossipd.api.server; d.log_to_stderr(20)",
            "rich prometheus_client cryptography tqdm",
        ),
    ],
)
def test_commands_import_only_what_they_need(code, heavy):
    script = f"{code}; import sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "click" in loaded and not set(heavy.split()) & set(loaded)
