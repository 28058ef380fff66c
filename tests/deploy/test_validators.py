"""Each deployment file passes its own validator, and its settings are ones that gossipd takes."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from gossipd.cli.config import FLAGS, gather
from gossipd.settings.model import Settings
from tests import certificates
from tests.deploy.compose import ROOT, output
from tests.processes import Daemons, environment
from tests.support import free_port, need, wait_until

DEPLOY = ROOT / "deploy"
BIN = Path(sys.executable).parent
NO_FLAGS = dict.fromkeys(flag.setting for flag in FLAGS)


def tool(name):
    need(path := shutil.which(name, path=f"{BIN}{os.pathsep}{os.environ['PATH']}"), f"needs {name}")
    return path


def settings(config=None):
    return Settings.checked({name: each.value for name, each in gather(config, NO_FLAGS).items()})


def pod_environment():
    """What gossipd gets in the pod gossipd-0 of the namespace `shop`."""
    *_, stateful = yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())
    [container] = stateful["spec"]["template"]["spec"]["containers"]
    fields, values = {"metadata.name": "gossipd-0", "metadata.namespace": "shop"}, {}
    for each in container["env"]:
        text = each.get("value") or fields[each["valueFrom"]["fieldRef"]["fieldPath"]]
        values[each["name"]] = re.sub(r"\$\((\w+)\)", lambda used: values[used[1]], text)
    values.pop("NAMESPACE", None)
    return values


def test_the_dockerfile_passes_hadolint_and_compose_has_its_default_base():
    output(tool("hadolint"), DEPLOY / "Dockerfile")
    [base] = re.findall(r"ARG BASE_IMAGE=(.*)", (DEPLOY / "Dockerfile").read_text())
    assert f"${{BASE_IMAGE:-{base}}}" in (ROOT / "docker-compose.yml").read_text()


def test_the_scripts_pass_shellcheck():
    output(
        tool("shellcheck"),
        *DEPLOY.glob("*.sh"),
        *ROOT.glob("tests/deploy/*/*.sh"),
        *(ROOT / ".ci").iterdir(),
    )


def test_the_kubernetes_manifest_fits_the_schemas_and_gossipd(monkeypatch):
    manifest = DEPLOY / "kubernetes.yaml"
    assert output(tool("kubernetes-validate"), "--strict", manifest).count(" passed ") == 4
    peers, *_ = yaml.safe_load_all(manifest.read_text())
    for name, value in pod_environment().items():
        assert name in [flag.variable for flag in FLAGS]
        monkeypatch.setenv(name, value)
    assert settings().join == (f"{peers['metadata']['name']}:7950",)
    assert settings().key_file and settings().api_token_file


def test_a_pod_answers_to_every_name_that_kubernetes_gives_it(tmp_path):
    (token := tmp_path / "api.token").write_text("secret")
    variables = {"GOSSIPD_API_HOST": pod_environment()["GOSSIPD_API_HOST"]}
    with Daemons(tmp_path) as daemons:
        node = daemons.start(env=variables | {"GOSSIPD_API_TOKEN_FILE": str(token)})

        def status(host):
            headers = {"Host": f"{host}:7951", "Authorization": "Bearer secret"}
            return node.call("GET", "/v1/kv", None, headers).status

        for name in "gossipd", "gossipd-peers", "gossipd-0.gossipd-peers":
            for domain in "", ".shop", ".shop.svc", ".shop.svc.cluster.local":
                assert status(name + domain) == 200, name + domain
        assert status("rebound.shop") == status("gossipd.example") == 403


def test_the_sample_settings_and_the_manual_say_the_same_of_join():
    [advice] = re.findall(r"# (.*)\njoin = ", (DEPLOY / "gossipd.toml").read_text())
    assert advice in (ROOT / "docs/operations.md").read_text()


def test_the_systemd_unit_verifies_and_its_settings_load(tmp_path):
    unit = tmp_path / "gossipd.service"
    unit.write_text((DEPLOY / unit.name).read_text().replace("/opt/gossipd/bin", str(BIN)))
    verify = '"$0" verify --man=no "$1" 2>&1'  # it only warns of most mistakes
    assert unit.name not in output("sh", "-c", verify, tool("systemd-analyze"), unit)
    assert settings(DEPLOY / "gossipd.toml").key_file == DEPLOY / "cluster.key"


def test_the_systemd_unit_takes_the_status_of_a_stopped_command_for_success(daemons):
    node = daemons.start("--exec", "sleep 600")
    wait_until(lambda: node.events("command started"))
    assert f"\nSuccessExitStatus={node.stop()}\n" in (DEPLOY / "gossipd.service").read_text()


@pytest.mark.parametrize("has_tls", [False, True])
def test_the_image_s_health_check_passes_only_for_a_ready_node(daemons, tmp_path, has_tls):
    def passes(api):
        variables = environment({"GOSSIPD_API": api, "PATH": f"{BIN}:{os.environ['PATH']}"})
        return subprocess.call(["bash", DEPLOY / "ready.sh"], env=variables, timeout=60) == 0

    tls = certificates.make(tmp_path, hosts=["node.example"]).flags if has_tls else []
    ready, lost = daemons.launch(*tls), daemons.launch(*tls, "--join", f"127.0.0.1:{free_port()}")
    wait_until(lambda: passes(ready.await_start().api))
    assert not passes(lost.await_start().api)


def test_the_prometheus_files_pass_promtool():
    output(
        tool("promtool"), "check", "config", "--syntax-only", DEPLOY / "prometheus/prometheus.yml"
    )
    output(tool("promtool"), "check", "rules", DEPLOY / "prometheus/alerts.yml")


def test_the_alerts_use_only_metrics_that_a_node_has(tmp_path):
    with Daemons(tmp_path) as daemons:
        metrics = daemons.start().call("GET", "/metrics").body.decode()
    used = set(re.findall(r"gossipd_\w+", (DEPLOY / "prometheus/alerts.yml").read_text()))
    assert len(used) > 5
    assert used <= set(re.findall(r"gossipd_\w+", metrics))


@pytest.mark.parametrize(
    ("alert", "series", "healthy", "unhealthy"),
    [
        ("Down", "up{}", "1x40", "0x40"),
        ("Split", "gossipd_is_coordinator{}", "1x40", "2x40"),
        ("PacketsRefused", 'gossipd_drops_total{reason="key"}', "0 9x39", "0+5x40"),
    ],
)
def test_an_alert_fires_only_when_it_should(tmp_path, alert, series, healthy, unhealthy):
    def case(values, firing):
        query = f'count(ALERTS{{alertname="Gossipd{alert}", alertstate="firing"}})'
        return {
            "interval": "1m",
            "input_series": [{"series": series.replace("{", '{job="gossipd",'), "values": values}],
            "promql_expr_test": [
                {"expr": query, "eval_time": "30m", "exp_samples": [{"value": 1}] * firing}
            ],
        }

    check_rules(tmp_path, case(healthy, 0), case(unhealthy, 1))


@pytest.mark.parametrize(
    ("code", "alert", "instances"),
    [
        ("disk_stalled", "StoreFailing", ["a", "b"]),
        ("store_failing", "StoreFailing", ["a", "b"]),
        ("member_dead", "MemberDead", [""]),
        ("clock_wrong", "ClockWrong", [""]),
        ("keys_differ", "Problem", ["a", "b"]),
        ("table_assigns_keys", "", []),
    ],
)
def test_a_problem_fires_one_rule_that_names_its_subject_and_clears(
    tmp_path, code, alert, instances
):
    """Nodes a and b report it of c, for half an hour."""
    series = 'gossipd_problems{{job="gossipd",instance="{}",code="{}",subject="c"}}'
    query = 'count by (alertname, instance, subject) (ALERTS{alertstate="firing",subject!=""})'
    firing = [
        {"labels": f'{{alertname="Gossipd{alert}",subject="c"{where}}}', "value": 1}
        for where in (each and f',instance="{each}"' for each in instances)
    ]
    case = {
        "interval": "1m",
        "input_series": [{"series": series.format(n, code), "values": "1x30 stale"} for n in "ab"],
        "promql_expr_test": [
            {"expr": query, "eval_time": "30m", "exp_samples": firing},
            {"expr": query, "eval_time": "32m", "exp_samples": []},
        ],
    }
    check_rules(tmp_path, case)


def check_rules(directory, *cases):
    rules = [str(DEPLOY / "prometheus/alerts.yml")]
    (directory / "cases.yml").write_text(
        yaml.safe_dump({"rule_files": rules, "tests": list(cases)})
    )
    output(tool("promtool"), "test", "rules", directory / "cases.yml")
