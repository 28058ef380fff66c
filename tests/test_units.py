from datetime import timedelta

import pytest

from gossipd.errors import ConfigError
from gossipd.settings.model import Settings
from gossipd.settings.units import parse_duration, parse_milliseconds, parse_size

DURATIONS = {"30s": 30, "500ms": 0.5, "5m": 300, "2h": 7200, "7d": 604800, "1h30m": 5400}
DURATIONS |= {"90": 90, "1e3": 1000, ".5s": 0.5, " 1 h\xa030 min ": 5400, "2W": 1209600, "0": 0}
SIZES = {"1GiB": 1 << 30, "500MB": 500_000_000, "1.5 kib": 1536, "64Mi": 64 << 20, "2G": 2 * 10**9}
SIZES |= {"4096": 4096, "1_000_000": 10**6, "2048B": 2048}


def test_durations_and_sizes_are_read_as_people_write_them():
    assert {text: parse_duration(text) for text in DURATIONS} == DURATIONS
    assert {text: parse_size(text) for text in SIZES} == SIZES
    assert [parse_milliseconds(text) for text in ("50", "50ms", "1.5s")] == [50, 50, 1500]


@pytest.mark.parametrize(
    "text", ["", "s", "-5", "-5s", "nan", "inf", "1,5h", "1h30", "1.2.3s", "3x", "9" * 400 + "d"]
)
def test_anything_else_is_refused_with_examples(text):
    with pytest.raises(ConfigError, match=r"not a duration.*30s"):
        parse_duration(text)
    with pytest.raises(ConfigError, match=r"not a size.*GiB"):
        parse_size(text)


def test_a_capital_m_is_not_taken_for_minutes():
    with pytest.raises(ConfigError, match="not a duration"):
        parse_duration("6M")


def test_settings_take_units_and_lists_with_commas():
    settings = Settings.checked(
        {
            "retention_s": "7d",
            "tombstone_grace_s": timedelta(hours=1),
            "retention_bytes": "1GiB",
            "round_ms": "0.1s",
            "join": ["a:1, b:2,", "[::1]:3"],
            "api_hosts": "a.example,*.example",
        }
    )
    assert (settings.retention_s, settings.tombstone_grace_s) == (604800, 3600)
    assert (settings.retention_bytes, settings.round_ms) == (1 << 30, 100)
    assert settings.join == ("a:1", "b:2", "[::1]:3")
    assert settings.api_hosts == ("a.example", "*.example")


@pytest.mark.parametrize(
    ("setting", "value"),
    [("retention_s", "0s"), ("round_ms", "2m"), ("retention_bytes", "1B"), ("join", ",")],
)
def test_the_limits_of_settings_hold_with_units_too(setting, value):
    with pytest.raises(ConfigError, match=f"^{setting}: "):
        Settings.checked({setting: value})
