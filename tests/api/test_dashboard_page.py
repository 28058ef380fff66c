"""Drives the dashboard in headless Chromium, against real processes."""

import json
import re
import shutil
from urllib.parse import quote

import pytest
from playwright.sync_api import expect, sync_playwright

from gossipd.runtime.key_file import new_key
from tests.processes import Daemons
from tests.support import need, wait_until

pytestmark = pytest.mark.slow

NAME = "<img src=x onerror=alert(1)>"
KEY = '"><script>alert(2)</script>'
VALUE = "<b>bold</b> &amp; <svg onload=alert(3)>"
SLIP = "GOSSIPD_<b>SLIP"
ODD_KEYS = [".", "..", "a/../b", "%", "%2e", "?x=1&y#z", "a+b c", " ", "two\nlines", "👩‍💻", KEY]
CONTROLS = ":is(button, input, select, summary):visible"
PHONE = {"viewport": {"width": 375, "height": 667}, "is_mobile": True, "has_touch": True}


@pytest.fixture(scope="module")
def browser():
    need(chromium := shutil.which("chromium"), "needs Debian's chromium")
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        yield browser
        browser.close()


@pytest.fixture
def page(browser):
    with browser.new_context(viewport={"width": 1280, "height": 900}) as context:
        yield context.new_page()


def put(node, key, value, query=""):
    assert node.call("PUT", f"/v1/kv/{quote(key, safe='')}{query}", value).status == 204


def test_the_page_shows_a_cluster_and_keeps_its_names_as_text(page, tmp_path):
    (tmp_path / "token").write_text(token := new_key())
    requests, faults = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("dialog", lambda dialog: faults.append(dialog.message))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda line: "401" in line.text or faults.append(line.text))

    with Daemons(tmp_path) as daemons:
        flags = ["--name", "clock", "--api-token-file", tmp_path / "token"]
        clock = daemons.start(*flags, command="coordinator", token=token)
        writer = daemons.launch("--name", "writer", "--join", clock.address)
        quiet = daemons.launch("--name", "quiet", "--join", clock.address, "--api", "off")
        daemons.launch("--name", NAME, "--join", clock.address, "--api", "off", env={SLIP: "1"})
        put(writer.await_start(), KEY, VALUE.encode())

        page.goto(f"http://{clock.api}/")
        for attempt, outcome in ("wröng☃", "That token is wrong."), (token, ""):
            page.get_by_label("API token").fill(attempt)
            page.get_by_role("button", name="Open").click()
            expect(page.locator("#problem")).to_have_text(outcome)

        expect(page.locator("#members td:first-child")).to_have_text(
            [NAME, "clock", "quiet", "writer"]
        )
        expect(page.locator("#members .state")).to_have_text(["alive"] * 4)
        expect(page.locator("#keys td")).to_have_text([KEY, VALUE, f"{len(VALUE)} B"])
        expect(page.locator("#problems code")).to_have_text(["unknown_variable"])
        expect(page.locator("#problems small")).to_have_text(f"reported by {NAME}")
        expect(page.locator("#problems p")).to_contain_text(SLIP)
        expect(page.locator("#coordinator")).to_have_text("clock")
        expect(page.locator("#agreement")).to_have_text(re.compile("the same.*3 nodes"))
        expect(page.locator("#round")).not_to_have_text(page.locator("#round").text_content())

        expect(page.locator("#idle")).to_have_text(re.compile(r"^[\d.]+ B/ssent by each node$"))
        expect(page.locator("#origin")).to_have_value("")
        page.locator("#origin").select_option(label=f"from {NAME}")
        page.get_by_role("button", name="Publish an update").click()
        expect(page.locator("#outcome")).to_contain_text("1 kB reached 2 of 2 other nodes")
        expect(page.locator("#outcome")).to_contain_text(re.compile(r"in 1 hop and [\d.]+ ms"))
        expect(page.locator(".node .badge")).to_have_text(["0", "1", "1"])
        expect(page.locator(".node.origin title")).to_have_text(f"{NAME}: alive")
        expect(page.locator(".node.reached")).to_have_count(2)
        expect(page.locator(".hop")).to_have_count(2)
        cost = re.compile(r"^1\.\d+ bytes sentfor each byte delivered.* 2(\.08)? kB delivered$")
        expect(page.locator("#cost")).to_have_text(cost)
        page.screenshot(path=tmp_path / "dashboard.png")
        assert page.locator("main img, main script, main b, td svg").count() == 0

        quiet.kill()
        expect(page.locator("#members .state")).to_have_text(["alive", "alive", "dead", "alive"])
        assert faults == []
        assert all(url.startswith(f"http://{clock.api}/") for url in requests)
        assert not any(quote(token[:8]) in url for url in requests)

        clock.kill()
        expect(page.locator("#problem")).to_contain_text("does not answer")


@pytest.mark.parametrize(
    ("flag", "took", "note"),
    [
        ("--param=paced=1", r"1 hop, \d+ rounds? and [\d.]+ ms", r"round \d+ · [\d.]+ ms"),
        ("--lockstep", r"1 hop and \d+ rounds?", r"round \d+"),
    ],
)
def test_the_page_shows_rounds_where_the_protocol_waits_for_them(page, daemons, flag, took, note):
    first, _ = daemons.cluster(2, flag)
    page.goto(f"http://{first.api}/")
    expect(page.locator("#protocol")).to_contain_text("by rounds")
    page.get_by_role("button", name="Publish an update").click()
    expect(page.locator("#outcome")).to_contain_text(re.compile(rf"1 other node in {took}\."))
    expect(page.locator(".node.reached .delay")).to_have_text(re.compile(f"^{note}$"))


def test_members_are_grouped_by_zone_and_show_their_tags(page, daemons):
    first = daemons.start("--name", "a", "--zone", "west")
    for name, zone in ("b", ["--zone", NAME]), ("c", ["--zone", "west"]), ("d", []):
        daemons.launch("--name", name, "--join", first.address, "--api", "off", *zone)

    page.goto(f"http://{first.api}/")

    expect(page.locator("#members tr > :first-child")).to_have_text(
        [
            *("No zone · 1 member", "d"),
            *(f"Zone {NAME} · 1 member", "b"),
            *("Zone west · 2 members", "a", "c"),
        ]
    )
    assert b"west" in first.run("members").stdout.split(b"\n")[1].split()
    assert first.call("PUT", "/v1/tags", json.dumps({"role": "web", KEY: NAME})).status == 204
    tags = page.get_by_role("list", name="Tags of a").get_by_role("listitem")
    expect(tags).to_have_text([f"{KEY}={NAME}", "role=web"])
    assert page.locator("main img, main script").count() == 0


def test_any_key_can_be_found_and_viewed_by_keyboard(page, daemons, tmp_path):
    (tmp_path / "token").write_text(token := new_key())
    node = daemons.start("--api-token-file", tmp_path / "token", token=token)
    for key in ODD_KEYS:
        put(node, key, f"{VALUE} of {key!a}".encode())
    for index in range(15):
        put(node, f"user/{index:02}", b"")
    put(node, "binary", b"\x00\xff", "?ttl_s=36000")
    put(node, "large", large := b"0123456789abcdef" * 2**20)
    page.goto(f"http://{node.api}/")
    page.get_by_label("API token").fill(token)
    page.keyboard.press("Enter")
    search, listed = page.get_by_label("Keys that start with"), page.locator("#keys button")
    viewer = page.get_by_role("dialog")

    def view(key):
        page.keyboard.press("Escape")
        search.fill("")
        search.fill(key[:3])
        wait_until(lambda: listed.all_text_contents()[:1] == [key])
        page.keyboard.press("Tab")
        page.keyboard.press("Enter")

    for key in ODD_KEYS:
        view(key)
        expect(viewer.get_by_label("The value")).to_have_text(f"{VALUE} of {key!a}")
    assert page.locator("dialog script, dialog b, dialog svg").count() == 0
    expect(viewer).to_contain_text("does not expire")
    view("binary")
    expect(viewer.get_by_label("The value")).to_have_text("00 ff")
    expect(viewer).to_contain_text("expires in 10 hours")

    view("large")
    expect(viewer).to_contain_text("Only the first 16 kB are shown")
    sizes = page.evaluate("performance.getEntriesByType('resource').map((e) => e.transferSize)")
    assert 16_000 < max(sizes) < 50_000
    with page.expect_download() as download:
        viewer.get_by_role("button", name="Download 16.8 MB").press("Enter")
    assert download.value.path().read_bytes() == large

    view("user/00")
    expect(viewer).to_contain_text("The value is empty")
    node.call("DELETE", "/v1/kv/user/00")
    expect(viewer).to_contain_text("This key is gone")
    page.keyboard.press("Escape")
    expect(listed).to_have_text([f"user/{index:02}" for index in range(1, 13)])
    expect(listed.first).to_be_focused()
    page.get_by_role("button", name="Next page").press("Enter")
    expect(listed).to_have_text(["user/13", "user/14"])
    page.get_by_role("button", name="Previous page").press("Enter")
    expect(listed).to_have_count(12)
    search.fill("none")
    expect(page.locator("#found")).to_have_text("No key starts with that.")


def test_the_page_fits_a_phone(browser, daemons):
    node = daemons.start("--name", "n" * 200, "--zone", "z" * 60, "--tag", "t=" + "x" * 400)
    for index in range(13):
        put(node, f"{index:02}{'k' * 300}", b"v" * 5000)

    def check_layout(within):
        assert page.evaluate("document.documentElement.scrollWidth") == 375
        assert within.evaluate("(each) => each.scrollWidth <= each.clientWidth")
        boxes = [each.bounding_box() for each in within.locator(CONTROLS).all()]
        assert boxes and all(min(box["width"], box["height"]) >= 44 for box in boxes)

    with browser.new_context(**PHONE) as context:
        page = context.new_page()
        page.goto(f"http://{node.api}/")
        expect(page.locator("#keys button")).to_have_count(12)
        check_layout(page.locator("main"))
        for picture in "#ring", "#chart":  # their text is not scaled down
            assert page.locator(picture).evaluate("(each) => each.getScreenCTM().a") > 0.99
        page.locator("#keys button").first.tap()
        expect(page.get_by_label("The value")).to_have_text("v" * 5000)
        check_layout(page.get_by_role("dialog"))
