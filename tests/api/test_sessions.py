import shutil
from http.cookies import SimpleCookie

from playwright.async_api import async_playwright

from gossipd.api import sessions
from tests import certificates
from tests.api.served import BEARER, TOKEN
from tests.support import eventually, free_port, need

FOLLOW = """async (token) => {
  await fetch("/v1/session", { method: "POST", headers: { Authorization: `Bearer ${token}` } });
  const source = new EventSource("/v1/watch?topic=a&after=now");
  window.seen = [];
  source.onmessage = (event) => seen.push(event.data && JSON.parse(event.data).data);
  await new Promise((onopen, onerror) => Object.assign(source, { onopen, onerror }));
}"""
STATUS_OF = "async (method) => (await fetch('/v1/kv/k', { method })).status"


async def begin(served, headers=None):
    answer = await served.call("POST", "/v1/session", None, BEARER | (headers or {}))
    assert answer.status == 204
    [cookie] = SimpleCookie(answer.headers["Set-Cookie"]).values()
    return cookie


def sending(cookie, value=None):
    return {"Cookie": f"other=1; {cookie.key}={cookie.value if value is None else value}"}


async def test_a_session_may_only_read_and_only_from_the_apis_own_origin(serve, token_file):
    served = await serve(api_token_file=token_file)
    cookie = await begin(served)
    assert TOKEN not in cookie.value
    assert (cookie["httponly"], cookie["samesite"], cookie["secure"]) == (True, "Strict", "")
    for route, headers, status in [
        ("GET /v1/kv", {}, 200),
        ("HEAD /v1/kv/k", {}, 404),
        ("PUT /v1/kv/k", {}, 401),
        ("DELETE /v1/kv/k", {}, 401),
        ("POST /v1/publish", {}, 401),
        ("POST /v1/session", {}, 401),
        ("GET /v1/kv", {"Authorization": "Bearer wrong"}, 401),
        ("GET /v1/kv", {"Origin": "http://127.0.0.1:1"}, 403),
        ("GET /v1/kv", {"Host": "rebound.example"}, 403),
    ]:
        answer = await served.call(*route.split(), None, sending(cookie) | headers)
        assert answer.status == status, route
    ended = await served.call("DELETE", "/v1/session", None, sending(cookie))
    assert SimpleCookie(ended.headers["Set-Cookie"])[cookie.key]["max-age"] == "0"


async def test_a_cookie_that_is_changed_old_or_of_another_token_is_refused(
    serve, token_file, monkeypatch
):
    served = await serve(api_token_file=token_file)
    cookie = await begin(served)
    monkeypatch.setattr(sessions, "LIFETIME_S", -1)
    old = await begin(served)
    for value in ["", "é", TOKEN, "9" + cookie.value, cookie.value[:-1], "9" * 5000, old.value]:
        assert (await served.call("GET", "/v1/kv", None, sending(cookie, value))).status == 401
    token_file.write_text("another-token")
    other = await serve(api_token_file=token_file)
    headers = sending(cookie) | {"Host": served.api}
    assert (await other.call("GET", "/v1/kv", None, headers)).status == 401


async def test_cookies_are_secure_under_tls_and_named_by_port(serve, token_file, tmp_path):
    direct = await begin(
        await serve(api_token_file=token_file, certificate=certificates.make(tmp_path))
    )
    proxy = {"Host": "localhost:8443", "Origin": "https://localhost:8443"}
    proxied = await begin(await serve(api_token_file=token_file), proxy)
    assert direct["secure"] and proxied["secure"]
    assert direct.key != proxied.key == "gossipd_session_8443"


async def test_without_a_token_there_is_no_cookie(served):
    answer = await served.call("POST", "/v1/session")
    assert answer.status == 204 and "Set-Cookie" not in answer.headers


async def test_a_browsers_event_source_gets_in_and_outlives_a_restart(serve, token_file, tmp_path):
    need(chromium := shutil.which("chromium"), "needs Debian's chromium")
    options = {"api": f"127.0.0.1:{free_port()}", "api_token_file": token_file}
    options |= {"data_dir": tmp_path / "data", "certificate": certificates.make(tmp_path)}
    served = await serve(**options)
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium)
        page = await browser.new_page(ignore_https_errors=True)
        await page.goto(f"{served.url}/healthz")
        assert await page.evaluate(STATUS_OF, "GET") == 401
        await page.evaluate(FOLLOW, TOKEN)
        assert await page.evaluate("document.cookie") == ""
        await served.node.stop()

        served = await serve(**options)
        await served.node.publish(b"while it was away", topic="a")
        assert await eventually(lambda: page.evaluate("seen")) == ["while it was away"]
        assert [await page.evaluate(STATUS_OF, method) for method in ("GET", "PUT")] == [404, 401]
        await page.evaluate("fetch('/v1/session', { method: 'DELETE' }).then(() => null)")
        assert await page.evaluate(STATUS_OF, "GET") == 401
        await browser.close()
