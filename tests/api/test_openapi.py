import json
import re
import subprocess
import sys
from importlib import metadata

import pytest
import schemathesis
from jsonschema_rs import Draft202012Validator

from gossipd.api import server
from gossipd.api.openapi import document
from tests import processes
from tests.api.served import TOKEN

DOCUMENT = document(needs_token=True)
OPERATIONS = {
    (method.upper(), path): operation
    for path, methods in DOCUMENT["paths"].items()
    for method, operation in methods.items()
}
OF_THE_DASHBOARD = re.compile(r"/|/static/.*|/v1/dashboard/.*")
# They ignore parameters that they do not know, so they cannot be asked which they take.
LENIENT = {"/v1/members": {"tag"}} | {
    path: set() for path in ("/v1/status", "/metrics", "/healthz", "/readyz", "/openapi.json")
}
CHECKS = [
    *("not_a_server_error", "status_code_conformance", "content_type_conformance"),
    *("response_headers_conformance", "response_schema_conformance", "ignored_auth"),
]
# A wait for more nodes than there are, or for a microsecond, rightly ends in 504.
FUZZING = '[parameters]\n"query.wait" = "all"\n"query.timeout_s" = 60\n'


def example_of(path):
    return re.sub(r"{\w+}", "x", path)


def fits(schema, value):
    root = {"$ref": f"#/components/schemas/{schema}", "components": DOCUMENT["components"]}
    known = DOCUMENT["components"]["schemas"][schema]["properties"]
    return Draft202012Validator(root).is_valid(value) and value.keys() <= known.keys()


async def test_it_is_valid_and_has_the_packages_version(serve, token_file):
    found = (await (await serve(api_token_file=token_file)).call("GET", "/openapi.json")).json()
    assert found == DOCUMENT and found["info"]["version"] == metadata.version("gossipd")
    schemathesis.openapi.from_dict(found).validate()
    assert len({each["operationId"] for each in OPERATIONS.values()}) == len(OPERATIONS)


async def test_it_has_exactly_the_routers_routes(serve, monkeypatch):
    apps = []
    monkeypatch.setattr(server, "ROUTES", [*server.ROUTES, lambda app, _: apps.append(app)])
    await serve()
    routes = {(route.method, route.resource.canonical) for route in apps[0].router.routes()}
    assert OPERATIONS.keys() == {
        ("GET" if method == "HEAD" else method, path)
        for method, path in routes
        if not OF_THE_DASHBOARD.fullmatch(path)
    }


async def test_it_has_exactly_the_parameters_that_each_route_takes(served):
    for (method, path), operation in OPERATIONS.items():
        described = {p["name"] for p in operation.get("parameters", []) if p["in"] == "query"}
        answer = await served.call(method, f"{example_of(path)}?unheard_of=1")
        if path in LENIENT:
            assert (answer.status, described) == (200, LENIENT[path])
        else:
            taken = answer.json()["error"].partition("this route takes ")[2].split(", ")
            assert set(taken) == (described or {"none"}), (method, path)


async def test_it_says_which_routes_need_the_token(serve, token_file):
    served = await serve(api_token_file=token_file)
    for (method, path), operation in OPERATIONS.items():
        status = (await served.call(method, example_of(path))).status
        assert (status == 401) == bool(operation["security"]) == ("401" in operation["responses"])


async def test_streams_follow_their_schemas(serve):
    served = await serve(tags={"role": "web"})
    await served.node.publish(b"\xff", topic="a")
    await served.node.kv.put("stays", b"\xff", ttl_s=3600)
    await served.node.kv.put("goes", b"v", ttl_s=0.01)
    assert all(fits("Update", each) for each in await (await served.watch()).take(4))
    assert fits("Member", *await (await served.watch(route="/v1/members/watch")).members(1))
    assert fits("Entry", json.loads((await served.call("GET", "/v1/export")).body))


@pytest.mark.slow
def test_generated_requests_get_the_answers_that_it_describes(daemons, token_file, tmp_path):
    files = ["--data", tmp_path / "data", "--sqlite", tmp_path / "app.db"]
    node = daemons.start("--api-token-file", token_file, *files)
    (tmp_path / "schemathesis.toml").write_text(FUZZING)
    command = [
        *(sys.executable, "-m", "schemathesis.cli", "run", f"http://{node.api}/openapi.json"),
        *("--header", f"Authorization: Bearer {TOKEN}", "--checks", ",".join(CHECKS)),
        *("--phases", "examples,fuzzing", "--seed", "1", "--max-examples", "5"),
        *("--exclude-path-regex", "/watch$"),  # these never end
        *("--suppress-health-check", "all"),
    ]
    environment = processes.environment({"no_proxy": "*"})
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert f"Tested: {len(OPERATIONS) - 3}" in done.stdout  # all but the watches and the document
    assert not node.events("request failed")
