"""With the same seed, every protocol takes the rounds, messages and bytes of the last release."""

import json

import pytest

from tests import release
from tests.processes import run


@pytest.fixture(scope="module")
def last(tmp_path_factory):
    return release.export(tmp_path_factory.mktemp("release"))


def counts(flags, version=None):
    done = run("sim", "--protocol=all", "--json", "--jobs=1", *flags.split(), env=version)
    assert done.returncode == 0, done.stderr
    return {each["protocol"]: each for each in map(json.loads, done.stdout.splitlines())}


@pytest.mark.parametrize(
    "flags",
    [
        "--nodes=48 --trials=4",
        "--nodes=21 --trials=3 --seed=2 --rumors=5 --size=2000 --loss=0.1 --crash=0.1",
    ],
    ids=["one rumor", "several, with faults"],
)
def test_every_protocol_gives_the_counts_of_the_last_release(last, flags):
    released, now = counts(flags, last), counts(flags)
    assert len(released) == 11
    for name, figures in released.items():
        assert figures["messages"]
        assert {field: now[name][field] for field in figures} == figures
