"""The example page, in headless Chromium. SCREENSHOTS=FOLDER keeps pictures of it."""

import os
import shutil
import threading
from collections.abc import Iterator
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from conftest import ROOT, Site
from playwright.sync_api import Page, expect, sync_playwright

EXAMPLE = ROOT / "examples/browser"
SCRIPT = "<script>document.title = 'run'</script> <b>é</b>"


@pytest.fixture
def origin() -> Iterator[str]:
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=EXAMPLE)) as server:
        threading.Thread(target=server.serve_forever).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def photograph(page: Page, name: str) -> None:
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=f"{folder}/{name}.png")


def test_two_tabs_and_a_bhclient_chat_through_a_restart(site: Site, origin: str) -> None:
    config = (EXAMPLE / "bhub.toml").read_text().replace("http://127.0.0.1:8000", origin)
    hub, port = site.hub(config)
    url = f"ws://127.0.0.1:{port}"
    listener, _ = site.station(url, "listen", "--join", "lobby", "--count", "2")
    expect.set_options(timeout=30_000)

    with sync_playwright() as playwright:
        chromium = shutil.which("chromium") or "chromium"
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-background-networking"])
        one, two = (browser.new_page(viewport={"width": 900, "height": 560}) for _ in range(2))
        for tab, count in [(one, "2"), (two, "3")]:
            tab.goto(f"{origin}/?hub={url}")
            expect(tab.locator("#count")).to_have_text(count)
        expect(one.locator("#state")).to_have_text("Connected as 2")
        expect(one.locator("#members li")).to_have_text(["1", "2 (you)", "3"])

        for sender, recipient, text in [(one, two, "Hello from the first tab"), (two, one, SCRIPT)]:
            sender.fill("#text", text)
            sender.press("#text", "Enter")
            expect(recipient.locator(".theirs p").last).to_have_text(text)
        assert listener.communicate(timeout=30)[0] == f"Hello from the first tab\n{SCRIPT}\n"
        site.bhclient(url, "send", "g.lobby", "And hello from a terminal")
        site.bhclient(url, "send", "--confirm", "2", "This one is confirmed")
        expect(two.locator(".theirs p").last).to_have_text("And hello from a terminal")
        assert one.title() == "bhub chat" and one.locator("#log script, #log b").count() == 0
        photograph(one, "connected")

        hub.kill()
        expect(one.locator("#problem")).to_contain_text("Disconnected")
        expect(one.locator("#text")).to_be_disabled()
        photograph(one, "disconnected")
        site.hub(config, port)
        expect(one.locator("#count")).to_have_text("2")
        browser.close()
