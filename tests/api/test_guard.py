import logging

import pytest

from gossipd import ConfigError, Node
from tests.api.served import BEARER, TOKEN, status_of


async def test_beyond_loopback_it_needs_a_token():
    with pytest.raises(ConfigError, match=r"--api-token-file.*--insecure"):
        await Node(api="0.0.0.0:0").start()


@pytest.mark.parametrize("text", ["", "# nothing\n", "two\nlines", "with space", "sécret"])
async def test_a_bad_token_file_is_refused(tmp_path, text):
    (tmp_path / "token").write_text(text)
    with pytest.raises(ConfigError, match="must hold one token"):
        await Node(api="127.0.0.1:0", api_token_file=tmp_path / "token").start()


async def test_all_but_the_health_checks_and_the_page_need_the_token(serve, token_file):
    served = await serve(api_token_file=token_file)
    for route in [
        *("GET /v1/status", "GET /v1/members", "GET /metrics", "GET /v1/watch", "GET /v1/kv"),
        *("GET /v1/kv/k", "PUT /v1/kv/k", "DELETE /v1/kv/k", "POST /v1/publish", "POST /healthz"),
        *("GET /v1/export", "POST /v1/import", "GET /v1/kv/../../healthz"),
        *("GET /v1/dashboard/cluster", "GET /static/../v1/status"),
        *("GET /v1/backup", "DELETE /v1/members/a", "GET /v1/members/watch"),
        *("GET /v1/tags", "PUT /v1/tags", "PATCH /v1/tags", "POST /v1/session"),
    ]:
        answer = await served.call(*route.split())
        assert (answer.status, answer.headers["WWW-Authenticate"]) == (401, "Bearer"), route
    for wrong in ["Bearer", f"Bearer {TOKEN[:-1]}", f"Bearer {TOKEN}x", TOKEN, "Bearer \xe9"]:
        assert (await served.call("PUT", "/v1/kv/k", b"", {"Authorization": wrong})).status == 401
    assert await served.node.kv.list() == []
    assert (await served.call("PUT", "/v1/kv/k", b"", BEARER)).status == 204
    for path in ("/healthz", "/readyz", "/openapi.json", "/", "/static/index.html"):
        assert (await served.call("GET", path)).status == 200


async def test_a_name_that_is_not_the_nodes_is_refused(serve):
    served = await serve(api_hosts=["Node.Example", "*.svc.example"])
    for host, status in {
        "localhost:7951": 200,
        "[::1]:7951": 200,
        "192.0.2.1": 200,
        "node.example.:80": 200,
        "a.b.svc.example": 200,
        "rebound.example": 403,
        "localhost.rebound.example": 403,
        "127.0.0.1.rebound.example": 403,
        "xsvc.example": 403,
        "service": 403,
        "rebound.example@localhost": 400,
    }.items():
        headers = {"Host": host, "Origin": f"http://{host}"}
        assert (await served.call("GET", "/v1/kv", None, headers)).status == status, host


async def test_with_a_token_a_name_without_dots_is_accepted(serve, token_file):
    served = await serve(api_token_file=token_file)
    assert (await served.call("GET", "/v1/kv", None, BEARER | {"Host": "node:1"})).status == 200
    refused = await served.call("GET", "/v1/kv", None, BEARER | {"Host": "node.example"})
    assert refused.status == 403 and "--api-host" in refused.json()["error"]


async def test_a_foreign_page_can_neither_read_nor_write(served):
    for headers in [
        {"Origin": "https://foreign.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "script"},
        {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "iframe"},
    ]:
        for method, path in [("POST", "/v1/publish"), ("GET", "/v1/kv"), ("OPTIONS", "/v1/kv/k")]:
            answer = await served.call(method, path, None, headers)
            assert answer.status == 403 and "Access-Control-Allow-Origin" not in answer.headers
    assert (await served.node.status())["updates_written"] == 0
    own = {"Origin": f"http://{served.api}", "Sec-Fetch-Site": "same-origin"}
    assert (await served.call("POST", "/v1/publish", b"", own)).status == 204
    link = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}
    assert (await served.call("GET", "/v1/status", None, link)).status == 200


async def test_a_stored_value_is_never_served_as_a_page(served):
    await served.call("PUT", "/v1/kv/page.html", b"<script>", {"Content-Type": "text/html"})
    headers = (await served.call("GET", "/v1/kv/page.html")).headers
    assert headers["Content-Type"] == "application/octet-stream"
    assert headers["X-Content-Type-Options"] == "nosniff"


async def test_secrets_stay_out_of_logs_status_and_metrics(serve, token_file, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    key = "A" * 43 + "="
    (tmp_path / "key").write_text(key)
    served = await serve(api_token_file=token_file, key_file=tmp_path / "key")
    await served.call("PUT", "/v1/kv/private-name", b"", BEARER)
    reader, _ = await served.begin("GET", "/v1/status", f"Authorization : Bearer {TOKEN}")
    assert await status_of(reader) == 400
    answers = [await served.call("GET", path, None, BEARER) for path in ("/v1/status", "/metrics")]
    assert [answer.status for answer in answers] == [200, 200]
    shown = caplog.text + b"".join(answer.body for answer in answers).decode()
    assert not [secret for secret in (TOKEN, key, "private-name") if secret in shown]
