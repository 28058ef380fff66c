"""`gossipd forget`, its route and its Python methods."""

from urllib.parse import quote

import pytest

import gossipd
from tests import release
from tests.support import wait_until

NAME = "rack 1/../é?%41"


def states(node):
    return {each["name"]: each["state"] for each in node.call("GET", "/v1/members").json()}


def keys(node):
    return node.call("GET", "/v1/kv").json()["keys"]


def test_a_forgotten_member_leaves_every_list_and_comes_back_with_its_data(daemons, tmp_path):
    first, second = others = daemons.cluster(2)
    flags = ["--name", NAME, "--data", tmp_path / "data"]
    alone = daemons.start(*flags)
    alone.call("PUT", "/v1/kv/old", b"")
    alone.stop()
    gone = daemons.start(*flags, "--join", first.address)
    everyone = dict.fromkeys(["n0", "n1", NAME], "alive")
    wait_until(lambda: all(states(each) == everyone for each in (*others, gone)))

    for name, status, cause in (NAME, 400, "is a live member"), ("n9", 404, "no member is named"):
        result = first.run("forget", name)
        assert result.returncode and result.stderr.count(b"\n") == 1
        assert cause.encode() in result.stderr
        assert first.call("DELETE", f"/v1/members/{quote(name, safe='')}").status == status
    for odd in "", "%FF", "%0A":
        assert "no member is named" in first.call("DELETE", f"/v1/members/{odd}").json()["error"]
    assert states(first) == states(second) == everyone

    gone.kill()
    wait_until(lambda: all(states(each)[NAME] == "dead" for each in others))
    assert [each["code"] for each in second.status()["problems"]] == ["member_dead"]
    assert first.run("forget", NAME).returncode == 0
    wait_until(lambda: all(list(states(each)) == ["n0", "n1"] for each in others))
    assert first.status()["problems"] == second.status()["problems"] == []

    second.call("PUT", "/v1/kv/while-away", b"")
    back = daemons.start(*flags)  # it remembers its peers
    back.call("PUT", "/v1/kv/new", b"")
    for each in *others, back:
        wait_until(lambda each=each: states(each) == everyone)
        wait_until(lambda each=each: keys(each) == ["new", "old", "while-away"])


def test_a_program_forgets_a_member_that_left():
    with gossipd.BlockingNode(name="stays") as node:
        with gossipd.BlockingNode(name="goes", join=[node.address]):
            wait_until(lambda: len(node.members()) == 2)
            with pytest.raises(gossipd.ConfigError, match="live member"):
                node.forget("goes")
        wait_until(lambda: node.members()[0].state == "left")
        with pytest.raises(TypeError, match="not Member"):
            node.forget(node.members()[0])
        node.forget("goes")
        assert [member.name for member in node.members()] == ["stays"]
        with pytest.raises(gossipd.UnknownMemberError):
            node.forget("goes")
    with pytest.raises(gossipd.ClosedError):
        node.forget("goes")


def test_the_new_commands_say_that_a_released_node_is_too_old(daemons, tmp_path):
    old = daemons.start(env=release.export(tmp_path, release.FIRST))
    for command in "forget", "backup":
        assert f"too old for `{command}`".encode() in old.run(command, tmp_path / "x").stderr
    assert old.run("status").stdout.startswith(b"name ")
