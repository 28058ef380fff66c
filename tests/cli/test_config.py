import os
from pathlib import Path

import pytest

from gossipd.cli.config import FLAGS, gather
from gossipd.errors import ConfigError
from gossipd.settings.model import Settings
from gossipd.settings.sources import node_options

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
    assert set(NO_FLAGS) == {*Settings.model_fields, "log_level", "exec"}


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


def embedded(path=None, **keywords):
    return Settings.checked(node_options(path, keywords))


def test_an_embedded_node_takes_the_file_then_variables_then_keywords(tmp_path, monkeypatch):
    (tmp_path / "c.toml").write_text(
        'name = "file"\nzone = "file"\ncluster = "file"\ndata = "state"\nretention-s = "2h"\n'
        'api = "off"\nlog_level = "debug"\nexec = "app --serve"\napi_ca_file = "ca.pem"\n'
    )
    monkeypatch.setenv("GOSSIPD_NAME", "variable")
    monkeypatch.setenv("GOSSIPD_ZONE", "variable")
    settings = embedded(str(tmp_path / "c.toml"), name="keyword")
    assert (settings.name, settings.zone, settings.cluster) == ("keyword", "variable", "file")
    assert (settings.data_dir, settings.retention_s) == (tmp_path / "state", 7200)
    assert settings.api is None
    monkeypatch.setenv("GOSSIPD_CONFIG", str(tmp_path / "c.toml"))
    assert embedded(data_dir=None).data_dir is None and embedded().cluster == "file"
    assert gather(None, {"api_ca_file": None})["api_ca_file"].value == tmp_path / "ca.pem"


def test_an_embedded_node_names_the_source_of_a_mistake(tmp_path, monkeypatch):
    (tmp_path / "c.toml").write_text('preset = "moon"')
    with pytest.raises(ConfigError, match=r"c\.toml: preset: .*'moon'"):
        embedded(tmp_path / "c.toml")
    monkeypatch.setenv("GOSSIPD_RETENTION_S", "soon")
    with pytest.raises(ConfigError, match=r"^GOSSIPD_RETENTION_S: 'soon' is not a duration"):
        embedded()
    with pytest.raises(ConfigError, match=r"^retention_s: 'never'"):
        embedded(retention_s="never")


def test_an_embedded_node_does_not_listen_where_its_clients_are_sent(monkeypatch):
    monkeypatch.setenv("GOSSIPD_API", "127.0.0.1:8000")
    assert embedded().api == "127.0.0.1:8000"
    monkeypatch.setenv("GOSSIPD_API", "https://127.0.0.1:8000")
    assert embedded().api is None and embedded(api="127.0.0.1:0").api == "127.0.0.1:0"


@pytest.mark.parametrize(
    ("text", "tags"),
    [
        ("role=web,dc=east", {"role": "web", "dc": "east"}),
        ("role=web dc=east,", {"role": "web", "dc": "east"}),
        ("role = web, dc = east", {"role": "web", "dc": "east"}),
        ("note=two words,q=a=b,ports=80,443", {"note": "two words", "q": "a=b", "ports": "80,443"}),
        ('args="a=1, b=2" empty= last=1', {"args": "a=1, b=2", "empty": "", "last": "1"}),
    ],
)
def test_a_variable_holds_several_tags(monkeypatch, text, tags):
    monkeypatch.setenv("GOSSIPD_TAG", text)
    assert embedded().tags == tags


@pytest.mark.parametrize(
    "text",
    [
        'tags = { note = "a b=c,d", port = 80 }',
        '[tag]\nnote = "a b=c,d"\nport = "80"',
        'tag = ["note=a b=c,d", "port=80"]',
    ],
)
def test_the_file_holds_tags_as_a_table_or_as_the_flags_do(tmp_path, text):
    (tmp_path / "c.toml").write_text(text)
    tags = {"note": "a b=c,d", "port": "80"}
    assert values(tmp_path / "c.toml") == values(tags=("note=a b=c,d", "port=80")) == {"tags": tags}


def test_a_tags_key_may_have_dots_without_quotes(tmp_path):
    (tmp_path / "c.toml").write_text('[tags]\napp.example.tier = "web"\napp.port = 80')
    assert embedded(tmp_path / "c.toml").tags == {"app.example.tier": "web", "app.port": "80"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('tag = "web"', "'web' is not KEY=VALUE"),
        ('tag = ["a=1", "a=2"]', "two values"),
        ('tag = "=x"', "is empty"),
        ("tags.version = 1.10", "put it in quotes"),
        (f'tags.long = "{"x" * 600}"', "at most 512 bytes"),
        ("exec = 5", "not a command"),
        ('tags = { a.b = "1", "a.b" = "2" }', "'a.b' is given two values"),
        (r'data = "C:\new\table"', "data: .*Windows path in 'single quotes'"),
        ('name\xa0= "a"', r"line 1.*U\+00A0 \(no-break space\)"),
        ('zone = "a"\n\u200bname = "a"', r"line 2.*zero width space"),
        ("name = “a”", "left double quotation mark"),
        ('name = "a\u200bb"', "zero width space"),
        ('cluster = "a\xa0"', "no-break space"),
        ('zone = "a\u202eb"', "right-to-left override"),
        ('join = "node\xa0a:1"', "no-break space"),
        ('bind = "127.0.0.1：7950"', "fullwidth colon"),
    ],
)
def test_a_bad_tag_or_a_hidden_character_is_named(tmp_path, text, cause):
    (tmp_path / "c.toml").write_text(text, encoding="utf-8")
    with pytest.raises(ConfigError, match=f"c.toml.*{cause}"):
        embedded(tmp_path / "c.toml")


@pytest.mark.parametrize("name", ["web\xa0one", "👩\u200d💻", "می\u200cروم", "東京\u3000一", "🫩"])
def test_names_may_hold_any_space_and_joined_emoji(name):
    settings = embedded(name=name, cluster=name, zone=name)
    assert settings.name == settings.cluster == settings.zone == name
