import os
from pathlib import Path

import pytest

from gossipd.cli.config import FLAGS, gather
from gossipd.errors import ConfigError
from gossipd.settings import Settings

NO_FLAGS = dict.fromkeys(flag.setting for flag in FLAGS)
FILE = """\
# nœud
name = "café"
join = ["a:1", "b:2"]
key-file = "keys/cluster.key"
data_dir = "/var/lib/gossipd"
insecure = true

[param]
c = 2
"""


@pytest.fixture(autouse=True)
def no_variables(monkeypatch):
    for name in [name for name in os.environ if name.startswith("GOSSIPD_")]:
        monkeypatch.delenv(name)


def values(config=None, **flags):
    return {name: each.value for name, each in gather(config, NO_FLAGS | flags).items()}


def test_a_path_with_a_nul_is_refused_from_python_too():
    with pytest.raises(ConfigError, match="data_dir: a path cannot hold a NUL"):
        Settings.checked({"data_dir": "a\0b"})


def test_every_setting_has_a_flag():
    assert set(NO_FLAGS) == {*Settings.model_fields, "log_level"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_the_file_is_read_however_it_was_saved(tmp_path, encoding, line_end):
    (tmp_path / "c.toml").write_bytes(FILE.replace("\n", line_end).encode(encoding))
    assert values(tmp_path / "c.toml") == {
        "name": "café",
        "join": ["a:1", "b:2"],
        "key_file": tmp_path / "keys/cluster.key",
        "data_dir": Path("/var/lib/gossipd"),
        "insecure": True,
        "params": {"c": 2},
    }


def test_variables_hold_lists_and_an_empty_one_is_unset(monkeypatch):
    monkeypatch.setenv("GOSSIPD_JOIN", "a:1, b:2 c:3,")
    monkeypatch.setenv("GOSSIPD_PARAM", "a=1,b=0.5")
    monkeypatch.setenv("GOSSIPD_NAME", "two words")
    monkeypatch.setenv("GOSSIPD_DATA", "")
    assert values() == {
        "join": ["a:1", "b:2", "c:3"],
        "params": {"a": 1, "b": 0.5},
        "name": "two words",
    }


def test_a_flag_replaces_a_list_and_turns_a_switch_off(monkeypatch):
    monkeypatch.setenv("GOSSIPD_JOIN", "a:1")
    monkeypatch.setenv("GOSSIPD_INSECURE", "1")
    assert values(join=("b:2",), insecure=False) == {"join": ("b:2",), "insecure": False}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name = unquoted", "is not TOML.*line 1"),
        ('jion = "a"', "did you mean join"),
        ('[node]\nname = "a"', r"no \[section\]"),
        ('data = "a"\ndata_dir = "b"', "set twice"),
        ("data = 5", "data: 5 is not a path"),
        ("api = 7951", "api: 7951 is not text"),
        ("api = false", 'write "off"'),
        ("round_ms = true", "give a number"),
        pytest.param("round_ms = " + "9" * 5000, "is not TOML", id="huge"),
        pytest.param("join = " + "[" * 5000, "is not TOML", id="deep"),
        ('param = ["c"]', "not NAME=NUMBER"),
        (None, "cannot read"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(tmp_path, text, cause):
    if text:
        (tmp_path / "c.toml").write_text(text)
    with pytest.raises(ConfigError, match=cause) as refusal:
        values(tmp_path / "c.toml")
    assert "c.toml" in str(refusal.value)
