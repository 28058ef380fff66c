"""A wall clock that is a day ahead, for one process alone."""

import os

from prometheus_client.parser import text_string_to_metric_families

from tests.support import wait_until

SKEW = """
import os, time
true_time = time.time
time.time = lambda: true_time() + 86_400 * os.path.exists({flag!r})
"""


def series(node):
    families = text_string_to_metric_families(node.call("GET", "/metrics").body.decode())
    return [s.labels for each in families if each.name == "gossipd_problems" for s in each.samples]


def test_every_node_names_the_member_whose_clock_is_wrong_until_it_is_set(daemons, tmp_path):
    """tests/deploy/test_validators.py takes this series on to its alert."""
    (flag := tmp_path / "ahead").touch()
    (tmp_path / "sitecustomize.py").write_text(SKEW.format(flag=str(flag)))
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    first, second = daemons.cluster(2)
    name = 'fast "one" \\'
    fast = daemons.start("--name", name, "--join", first.address, env={"PYTHONPATH": path})
    nodes = [first, second, fast]
    fast.call("PUT", "/v1/kv/from-tomorrow?wait=all", b"")

    wrong = [{"code": "clock_wrong", "subject": name}]
    wait_until(lambda: all(series(node) == wrong for node in nodes))
    assert f" the clock of {name} is 86,".encode() in second.run("status").stdout
    assert fast.call("GET", "/readyz").status == 200

    flag.unlink()
    wait_until(lambda: not any(map(series, nodes)))
    logged = [
        (line["level"], line["code"]) for line in first.events() if line.get("subject") == name
    ]
    assert logged == [("warning", "clock_wrong"), ("info", "clock_wrong")]
