"""The key file, rotation, and where keys must never show."""

import asyncio
import base64
import logging
import os
import threading

import pytest

from gossipd import GossipError
from gossipd.api.access import read_token
from gossipd.runtime.key_file import KeyFile, new_key, read_keys
from tests.embedded import has_no_problem, problem_codes
from tests.processes import Daemons
from tests.security.taps import drops
from tests.support import eventually, wait_until

KEY = base64.b64encode(bytes(range(32))).decode()


@pytest.fixture(autouse=True)
def quick_reloads(monkeypatch, caplog):
    monkeypatch.setattr("gossipd.runtime.key_file.RELOAD_S", 0.05)
    caplog.set_level(logging.INFO, "gossipd")


def replace(path, *lines):
    draft = path.with_suffix(".new")
    draft.write_text("".join(f"{line}\n" for line in lines))
    draft.replace(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_key_file_may_be_saved_in_any_usual_way(key_file, encoding):
    key_file.write_bytes(f"# keys\r\n\r\n  {KEY}  # since May\r\n{KEY}".encode(encoding))
    assert read_keys(key_file) == [bytes(range(32))] * 2


@pytest.mark.parametrize(
    ("lines", "cause"),
    [([], "holds 0 keys"), ([KEY] * 9, "holds 9 keys"), ([KEY, KEY[:-2]], "line 2: not a key")],
)
def test_a_bad_key_file_is_explained_without_being_quoted(key_file, lines, cause):
    replace(key_file, *lines)
    with pytest.raises(GossipError, match=f"{cause}.*gossipd keygen") as caught:
        read_keys(key_file)
    assert KEY[:20] not in str(caught.value)


async def test_a_key_given_in_place_of_its_path_is_not_echoed(start):
    for key in KEY, base64.b64encode(b"\xff" * 32).decode():  # a path would fold its slashes
        with pytest.raises(GossipError, match="put it in a file") as caught:
            await start("node", key_file=key)
        assert key[-8:] not in str(caught.value)


@pytest.mark.parametrize("read", [read_keys, read_token])
def test_neither_a_key_nor_a_token_is_echoed_from_a_settings_file(tmp_path, read):
    with pytest.raises(GossipError, match="put it in a file") as caught:
        read(tmp_path / "conf.d" / KEY)  # its paths are taken from its directory
    assert KEY[-8:] not in str(caught.value)


@pytest.mark.parametrize("token", ["9f86d081884c7d65", "Tr0ub4dor&3", "eyJhbGci.eyJzdWIi.SflKxw"])
def test_a_home_made_token_given_in_place_of_its_path_is_not_echoed(tmp_path, token):
    with pytest.raises(GossipError, match="--api-token-file names no file") as caught:
        read_token(tmp_path / token)
    assert token not in str(caught.value)


@pytest.mark.parametrize("name", ["gossipd_api_token", "Node1.token"])
def test_a_missing_token_file_is_named(tmp_path, name):
    with pytest.raises(GossipError, match=f"cannot read .*{name}"):
        read_token(tmp_path / name)


@pytest.mark.timeout(30)
async def test_a_pipe_is_read_only_once(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=[KEY], daemon=True).start()
    await KeyFile(pipe, 1).keep_reloading()  # it has nothing to do, and so returns


async def test_keys_rotate_under_writes_and_no_packet_is_refused(start, tmp_path, caplog):
    old, new = new_key(), new_key()
    files, nodes = [tmp_path / f"{index}.key" for index in range(3)], []
    for path in files:
        replace(path, old)
        nodes.append(await start(path.stem, nodes[0] if nodes else None, key_file=path))
    await eventually(lambda: all(len(node.members()) == 3 for node in nodes))
    written = {}

    async def keep_writing():
        while True:
            count = len(written)
            value = written[f"key-{count}"] = os.urandom(5000 if count % 4 == 0 else 50)
            await asyncio.shield(nodes[count % 3].kv.put(f"key-{count}", value))
            await asyncio.sleep(0.005)

    async def change(path, keys):
        reloads = caplog.text.count("keys reloaded")
        replace(path, *keys)
        await eventually(lambda: caplog.text.count("keys reloaded") > reloads)
        for node in nodes:  # every pair talks in this mix of keys
            await node.publish(b"", wait=3)

    writer = asyncio.create_task(keep_writing())
    for keys in [old, new], [new, old], [new]:
        for path in files:
            await change(path, keys)
    writer.cancel()
    await asyncio.wait([writer])

    replace(files[0].with_name("late.key"), new)
    nodes.append(await start("late", nodes[0], key_file=tmp_path / "late.key"))

    async def all_have_everything():
        return [{k: v async for k, v in node.kv.items()} for node in nodes] == [written] * 4

    await eventually(all_have_everything)
    assert [await drops(node, "key", "replay") for node in nodes] == [0] * 4

    replace(tmp_path / "stale.key", old)
    stale = await start("stale", nodes[0], key_file=tmp_path / "stale.key")
    await eventually(lambda: drops(nodes[0], "key"))
    assert len(stale.members()) == 1


async def test_a_broken_key_file_leaves_the_old_keys_in_use(start, key_file, caplog):
    first = await start("first")
    second = await start("second", first)
    whole = key_file.read_text()
    replace(key_file, "half a k")
    await eventually(lambda: caplog.text.count("keeping the old keys") == 2)
    await first.kv.put("key", b"value", wait=2)
    assert await second.kv.get("key") == b"value"
    assert caplog.text.count("keeping the old keys") == 2
    assert await problem_codes(first) == ["key_file_unusable"]
    replace(key_file, whole)
    await eventually(lambda: has_no_problem(first))


async def test_a_rotation_that_skips_a_step_is_named(start, key_file, tmp_path, caplog):
    replace(hasty := tmp_path / "hasty.key", key_file.read_text())
    first = await start("first")
    second = await start("second", first, key_file=hasty)
    await second.kv.put("key", b"value", wait=2)
    replace(hasty, new_key())
    for path in hasty, key_file:
        await eventually(
            lambda path=path: any("wrong key" in m and str(path) in m for m in caplog.messages)
        )
    messages = {each["code"]: each["message"] for each in (await first.status())["problems"]}
    assert "packets of second" in messages["keys_differ"]
    replace(hasty, key_file.read_text())
    await eventually(lambda: has_no_problem(first))


def test_the_wrong_key_is_named_in_the_log_and_no_secret_shows_anywhere(tmp_path, key_file):
    key, wrong, token = key_file.read_text().strip(), new_key(), new_key()
    replace(tmp_path / "wrong.key", wrong)
    replace(tmp_path / "api.token", token)
    flags = ["--api-token-file", tmp_path / "api.token", "--log-level", "debug", "--key-file"]
    with Daemons(tmp_path) as daemons:
        member = daemons.start(*flags, key_file, token=token)
        outsider = daemons.start(
            *flags, tmp_path / "wrong.key", "--join", member.address, token=token
        )
        replace(key_file, key, second := new_key())
        wait_until(lambda: member.events("keys reloaded"))
        replace(key_file, key, second[:-2])
        wait_until(lambda: "key_file_unusable" in member.log_path.read_text())
        wait_until(lambda: "wrong key" in outsider.log_path.read_text())
        assert member.status()["messages"] == 0 < member.status()["drops"]["key"]

        shown = b""
        for node in member, outsider:
            for path in "/v1/status", "/v1/members", "/metrics", "/v1/dashboard/cluster":
                answer = node.call("GET", path)
                assert answer.status == 200
                shown += answer.body
            shown += node.call("GET", "/metrics", headers={"Authorization": f"Bearer {key}"}).body
            node.stop()
            shown += node.log_path.read_bytes()
    for secret in key, second, wrong, token:
        raw = base64.b64decode(secret)
        for form in secret[:20], raw.hex()[:20], repr(raw)[2:22]:
            assert form.encode() not in shown
