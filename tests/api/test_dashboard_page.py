"""Drives the dashboard in headless Chromium, against real processes."""

import re
import shutil
from urllib.parse import quote

import pytest
from playwright.sync_api import expect, sync_playwright

from gossipd.runtime.key_file import new_key
from tests.processes import Daemons
from tests.support import need

NAME = "<img src=x onerror=alert(1)>"
KEY = '"><script>alert(2)</script>'
VALUE = "<b>bold</b> &amp; <svg onload=alert(3)>"
SLIP = "GOSSIPD_<b>SLIP"


@pytest.fixture
def page():
    need(chromium := shutil.which("chromium"), "needs Debian's chromium")
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        yield browser.new_page(viewport={"width": 1280, "height": 900})
        browser.close()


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
        writer.await_start().call("PUT", f"/v1/kv/{quote(KEY, safe='')}", VALUE.encode())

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

        expect(page.locator("#origin")).to_have_value("")
        page.locator("#origin").select_option(label=f"from {NAME}")
        page.get_by_role("button", name="Publish an update").click()
        expect(page.locator("#outcome")).to_contain_text("1 kB reached 2 of 2 other nodes")
        expect(page.locator("#outcome")).to_contain_text(re.compile(r"in 1 hop and [\d.]+ ms"))
        expect(page.locator(".node .badge")).to_have_text(["0", "1", "1"])
        expect(page.locator(".node.origin title")).to_have_text(f"{NAME}: alive")
        expect(page.locator(".node.reached")).to_have_count(2)
        expect(page.locator(".hop")).to_have_count(2)
        expect(page.locator("#kinds .floor dd")).to_have_text("2.08 kB")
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


def test_members_are_grouped_by_zone(page, daemons):
    first = daemons.start("--name", "a", "--zone", "west")
    for name, zone in ("b", ["--zone", NAME]), ("c", ["--zone", "west"]), ("d", []):
        daemons.launch("--name", name, "--join", first.address, "--api", "off", *zone)

    page.goto(f"http://{first.api}/")

    expect(page.locator("#members tr > :first-child")).to_have_text(
        ["No zone · 1 member", "d", f"{NAME} · 1 member", "b", "west · 2 members", "a", "c"]
    )
    assert page.locator("main img").count() == 0
    assert first.run("members").stdout.split(b"\n")[1].split()[-1] == b"west"
