"""The live page, in Chromium."""

import shutil
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from playwright.sync_api import expect, sync_playwright

from fairmesh import Instance, generate
from support.command import linked_agents
from support.remote import require
from support.web import TOKEN, capacity, listening, token_file

HOSTILE = "<img src=x onerror=alert(1)></script>\"'&amp; __proto__"
# How many of the canvas's pixels have this colour.
COUNT_PIXELS = """([red, green, blue]) => {
    const map = document.getElementById("map");
    const { data } = map.getContext("2d").getImageData(0, 0, map.width || 1, map.height || 1);
    let count = 0;
    for (let i = 0; i < data.length; i += 4)
        count += data[i] === red && data[i + 1] === green && data[i + 2] === blue;
    return count;
}"""
FULL, PATCHED = [189, 0, 38], [181, 123, 238]

expect.set_options(timeout=60_000)


@contextmanager
def browsing(url):
    """The page may ask nothing of another server, and raise no error or dialog."""
    require("chromium")
    offline = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=offline)
        page, faults = browser.new_page(), []
        page.urls = []
        page.on("request", lambda request: page.urls.append(request.url))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: faults.append(dialog))
        page.on(
            "console", lambda said: "Content Security" in said.text and faults.append(said.text)
        )
        page.goto(url)
        yield page
        browser.close()
    assert not faults


def wait_for_pixels(page, colour, least):
    for _ in range(600):
        if page.evaluate(COUNT_PIXELS, colour) >= least:
            return
        page.wait_for_timeout(100)
    raise AssertionError(f"the map has fewer than {least} pixels of {colour}")


def test_operator_logs_in_finds_a_link_cuts_it_and_sees_a_loss(tmp_path):
    """Two flows share the hostile link of 10, and a third has the other link to itself."""
    resources = {
        HOSTILE: {"capacity": 10, "agents": {"a": 1, "b": 1}},
        "spur": {"capacity": 30, "agents": {"c": 1}},
    }
    parties = {f"{agent} {HOSTILE}": {"agents": {agent: 1}} for agent in "abc"}
    nodes = {HOSTILE: [0, 0], "hub": [1000, 0], "end": [1000, 1000]}
    topology = {"nodes": nodes, "links": {HOSTILE: [HOSTILE, "hub"], "spur": ["hub", "end"]}}
    Instance(resources, parties, topology=topology).save(path := tmp_path / "net.json")
    command = ("serve", path, "--mode", "processes", "--token-file", token_file(tmp_path))
    with listening(*command) as site, browsing(site.url) as page:
        for token in ("wrong", TOKEN):
            page.get_by_label("Token").fill(token)
            page.keyboard.press("Enter")
            expect(page.locator("#login-note")).to_contain_text("not the token")
        expect(page.locator("#omega")).to_have_text("5")
        expect(page.locator("#worst tr").nth(1).locator("td").last).to_have_text(HOSTILE)
        wait_for_pixels(page, FULL, 1000)

        page.get_by_label("Find by name").fill(HOSTILE.upper())
        page.keyboard.press("Enter")
        for amount, outcome in (("1e300", "Refused"), ("4", "Accepted as revision 1")):
            page.get_by_label("New capacity").fill(amount)
            page.get_by_text("Apply").click()
            expect(page.locator("#outcome")).to_contain_text(outcome)
        expect(page.locator("#patches")).to_contain_text(f"{HOSTILE}: capacity 10 → 4")
        expect(page.locator("#moved td")).to_contain_text(["5 → 2", "5 → 2"])
        wait_for_pixels(page, PATCHED, 1000)

        page.locator("#worst .name", has_text="c <").click()
        page.get_by_label("New demand").fill("30")
        page.keyboard.press("Enter")
        expect(page.locator("#omega")).to_have_text("1")
        box = page.locator("#map").bounding_box()  # The spur is the square's right side.
        page.mouse.click(box["width"] / 2 + box["height"] / 2 - 44, box["y"] + box["height"] / 2)
        expect(page.locator("#details")).to_contain_text("hub and end")

        page.get_by_label("Find by name").fill("end hub")
        expect(page.locator("#found .name")).to_have_text(["spur"])

        linked_agents(site.process, 2)[0].kill()
        expect(page.locator("#lost")).to_contain_text("1 agent lost")
        page.reload()
        expect(page.locator("#worst")).to_contain_text("the loss of its agent")
        assert page.locator("img").count() == 0
        site.process.terminate()
        expect(page.locator("#standing")).to_contain_text("No answer")
    assert all(url.startswith(site.url) and TOKEN not in url for url in page.urls)


def test_large_network_is_drawn_searched_and_patched(tmp_path):
    (instance := generate.grid((120, 120))).save(path := tmp_path / "grid.json")
    name = instance.resources.names[5000]
    with listening("serve", path, "--algorithm", "safe") as site, browsing(site.url) as page:
        wait_for_pixels(page, FULL, 50_000)
        assert page.locator("*").count() < 300
        page.get_by_label("Find by name").fill(name)
        page.keyboard.press("Enter")
        expect(page.locator("#chosen-name")).to_have_text(f"resource {name}")
        site.patch(capacity(0, name))
        expect(page.locator("#details")).to_contain_text("it is down")
        wait_for_pixels(page, PATCHED, 50)
    assert sum(url.endswith("/map/layout") for url in page.urls) == 1


@pytest.fixture
def other_site(tmp_path):
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


def test_page_of_another_site_gets_nothing_but_may_link_to_ours(site, other_site):
    attempts = """async (url) => {
        const headers = { "Content-Type": "application/merge-patch+json" };
        const patch = { method: "PATCH", headers, body: '{"resources":{"uplink":{"capacity":1}}}' };
        const tries = [fetch(url + "result"), fetch(url + "instance", patch)];
        return (await Promise.allSettled(tries)).map((each) => each.status);
    }"""
    with browsing(other_site) as page:
        assert page.evaluate(attempts, site.url) == ["rejected", "rejected"]
        page.evaluate("url => { location = url; }", site.url)
        expect(page.locator("#revision")).to_have_text("0")
