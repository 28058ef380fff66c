"""Programs and protocols that were written for a release work with this checkout."""

import json
import re
import shutil
import subprocess
import sys
from pkgutil import resolve_name

import pytest

import gossipd
from tests import release
from tests.processes import PATIENCE_S, environment, run
from tests.support import wait_until

RELEASES = pytest.mark.parametrize("commit", [release.FIRST, release.LAST])
# What `docs/adding-a-protocol.md` has named, in its example or in its text.
FOR_PROTOCOLS = {
    "gossipd.errors": "MalformedError",
    "gossipd.protocols.aged": "AgedProtocol",
    "gossipd.protocols.base": "Message Param Protocol Sends",
    "gossipd.protocols.papers.aged": "AgedProtocol",
    "gossipd.protocols.papers.push": "Push",
    "gossipd.protocols.partners": "Seat",
    "gossipd.protocols.push": "Push",
}
# Prints each public class and its members, with the ways in which their arguments may be passed.
DESCRIBE = """
import inspect, json, gossipd, gossipd.node

def arguments(function):
    for at, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD):
            yield f"argument {at}"
        if each.kind in (each.KEYWORD_ONLY, each.POSITIONAL_OR_KEYWORD):
            yield f"{each.name}="
        if each.default is not each.empty:
            yield f"without {each.name}"

def describe(title, thing):
    yield title
    yield from (f"{title} is {base.__name__}" for base in getattr(thing, "__mro__", ())
                if base.__name__ in gossipd.__all__ or issubclass(base, BaseException))
    for name in {*dir(thing), *getattr(thing, "__annotations__", ())}:
        if not name.startswith("_"):
            yield f"{title}.{name}"
            if inspect.isfunction(member := inspect.getattr_static(thing, name, None)):
                yield from (f"{title}.{name}: {each}" for each in arguments(member))

things = {name: getattr(gossipd, name) for name in gossipd.__all__}
for name in {"Node", "BlockingNode", "Client", "BlockingClient"} & things.keys():
    things[f"{name}.kv"] = type(things[name](*["127.0.0.1:1"] * ("Client" in name)).kv)
found = [line for title, thing in things.items() for line in describe(title, thing)]
print(json.dumps(found + [f"Node: {name}=" for name in gossipd.node.Options.__annotations__]))
"""


def interface(variables=None):
    command = [sys.executable, "-c", DESCRIBE]
    return set(json.loads(subprocess.check_output(command, env=environment(variables))))


@RELEASES
def test_every_class_method_and_argument_of_a_release_is_still_there(commit, tmp_path):
    released = interface(release.export(tmp_path, commit))
    assert {"Node.kv.put: key=", "Node: data_dir=", "Update.cursor"} <= released
    assert released - interface() == set()


@pytest.mark.parametrize("module", FOR_PROTOCOLS)
def test_the_names_for_writing_a_protocol_stay_where_they_were(module):
    assert all(resolve_name(f"{module}:{name}") for name in FOR_PROTOCOLS[module].split())


@pytest.mark.parametrize(
    ("commit", "entry"), [(release.FIRST, "brief:Brief"), (release.LAST, "papers.brief:Brief")]
)
@pytest.mark.slow
def test_the_protocol_of_a_releases_manual_still_runs(commit, entry, daemons, tmp_path):
    """The file goes where that manual says, and into the registry as since 0.2.0."""
    page = release.read("docs/adding-a-protocol.md", commit)
    path, code = re.search(r"Save this as\s`(.*?)`:\s+```python\n(.*?)```", page, re.S).groups()
    command, shown = re.search(r"\$ gossipd (sim .*?)\n(.*?)…", page, re.S).groups()
    shutil.copytree(release.CHECKOUT / "gossipd", tmp_path / "gossipd")
    (tmp_path / path).write_text(code)
    registry, opening = tmp_path / "gossipd/protocols/__init__.py", "_REGISTERED = {"
    registry.write_text(registry.read_text().replace(opening, f'{opening} "brief": "{entry}",'))
    daemons.env = release.importing_from(tmp_path)

    done = run(*command.split(), "--jobs=1", env=daemons.env)
    assert done.returncode == 0, done.stderr
    printed = [line.split() for line in done.stdout.decode().splitlines()]
    for name, *figures in map(str.split, shown.splitlines()[1:]):
        assert set(figures) <= set(next(row for row in printed if row[:1] == [name]))

    writer, reader = daemons.cluster(2, "--protocol", "brief")

    def gossip_has_delivered():
        assert writer.call("POST", "/v1/publish", b"hello").status == 204
        status = reader.status()
        return status["updates_received"] > status["updates_repaired"]

    wait_until(gossip_has_delivered, PATIENCE_S)
    assert reader.status()["protocol"] == "brief"


def test_every_name_that_is_imported_on_first_use_exists():
    assert [getattr(gossipd, name).__name__ for name in gossipd.__all__] == gossipd.__all__
