"""The example page and the browser's side of the JavaScript package, in headless Chromium.

The package must have been built. SCREENSHOTS=FOLDER keeps pictures of the page.
"""

import os
import shutil
import subprocess
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from conftest import ROOT, Site
from playwright.sync_api import BrowserContext, Locator, Page, expect, sync_playwright

EXAMPLE = ROOT / "examples/browser"
SCRIPT = "<script>document.title = 'run'</script> <b>é</b>"


@dataclass
class Chat:
    browser: BrowserContext
    origin: str
    config: str
    hub: subprocess.Popen[str]
    port: int

    @property
    def url(self) -> str:
        return f"ws://127.0.0.1:{self.port}"

    def welcome(self) -> Page:
        tab = self.browser.new_page()
        tab.goto(f"{self.origin}/?hub={self.url}")
        return tab

    def join(self, name: str) -> Page:
        tab = self.welcome()
        tab.get_by_label("Your name").fill(name)
        tab.get_by_role("button", name="Join").click()
        expect(tab.locator("#state")).to_have_text(name)
        return tab


@pytest.fixture
def chat(site: Site, tmp_path: Path) -> Iterator[Chat]:
    page = shutil.copytree(EXAMPLE / "page", tmp_path / "page")
    shutil.copy(ROOT / "clients/js/dist/bhub.js", page)
    expect.set_options(timeout=30_000)
    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=page))
    with server, sync_playwright() as playwright:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        origin = f"http://127.0.0.1:{server.server_port}"
        config = (EXAMPLE / "bhub.toml").read_text().replace("http://127.0.0.1:8000", origin)
        chromium = shutil.which("chromium") or "chromium"
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-background-networking"])
        context = browser.new_context(viewport={"width": 900, "height": 560})
        uncaught: list[str] = []
        context.on("weberror", lambda error: uncaught.append(str(error.error)))
        yield Chat(context, origin, config, *site.hub(config))
        browser.close()
        server.shutdown()
    assert not uncaught


def photograph(tab: Page, name: str) -> None:
    if folder := os.environ.get("SCREENSHOTS"):
        tab.screenshot(path=f"{folder}/{name}.png")


def say(tab: Page, text: str) -> None:
    tab.fill("#text", text)
    tab.press("#text", "Enter")


def entry(tab: Page, name: str) -> Locator:
    return tab.locator("nav button", has_text=name)


def test_two_tabs_and_a_bhclient_chat_through_a_restart(site: Site, chat: Chat) -> None:
    listener, _ = site.station(chat.url, "listen", "--join", "lobby", "--count", "2")
    ann, bob = chat.join("Ann"), chat.join("<i>Bob</i>")
    expect(entry(ann, "# lobby")).to_contain_text("3 here")
    expect(ann.locator("nav .here b")).to_have_text("<i>Bob</i>")

    for sender, recipient, text in [(ann, bob, "Hello from the first tab"), (bob, ann, SCRIPT)]:
        say(sender, text)
        expect(recipient.locator(".theirs p").last).to_have_text(text)
        expect(sender.locator(".mine small")).to_contain_text("reached 2")
    assert listener.communicate(timeout=30)[0] == f"Hello from the first tab\n{SCRIPT}\n"
    site.bhclient(chat.url, "send", "g.lobby", "And hello from a terminal")
    expect(ann.locator(".theirs p").last).to_have_text("And hello from a terminal")
    assert ann.title() == "bhub chat" and ann.locator("#log script, #log b, main i").count() == 0
    photograph(ann, "room")

    chat.hub.kill()
    expect(ann.locator("#problem")).to_contain_text("Trying again")
    expect(ann.locator("#text")).to_be_disabled()
    photograph(ann, "disconnected")
    site.hub(chat.config, chat.port)
    expect(entry(ann, "# lobby")).to_contain_text("2 here")
    say(ann, "Back again")
    expect(bob.locator(".theirs p").last).to_have_text("Back again")

    bob.close()
    expect(entry(ann, "# lobby")).to_contain_text("1 here")
    say(ann, "Anyone?")
    expect(ann.locator(".failed small")).to_have_text("Not sent: nobody else is here")


def test_a_direct_message_is_sealed_and_waits_for_a_tab_that_is_closed(site: Site, chat: Chat) -> None:
    ann, bob = chat.join("Ann"), chat.join("Bob")
    entry(ann, "Bob").click()
    expect(entry(bob, "Ann")).to_contain_text("here")
    bob.close()
    expect(entry(ann, "Bob")).to_contain_text("away")
    texts = ["The key is under the blue flowerpot", SCRIPT, "long" * 30]
    for text in texts:
        say(ann, text)
    expect(ann.locator(".mine small")).to_contain_text(["kept for their return"] * 3)
    photograph(ann, "direct")
    stored = b"".join(file.read_bytes() for file in (site.folder / "mail").iterdir())
    assert stored and b"flowerpot" not in stored

    bob = chat.join("Bob")
    bob.set_viewport_size({"width": 360, "height": 700})
    expect(entry(bob, "Ann").locator(".unread")).to_have_text("3")
    photograph(bob, "phone-unread")
    entry(bob, "Ann").click()
    expect(bob.locator(".theirs p")).to_have_text(texts)
    say(bob, "Found it, thanks")
    expect(ann.locator(".theirs p")).to_have_text("Found it, thanks")
    assert bob.evaluate("[document.documentElement, log].every((box) => box.scrollWidth <= box.clientWidth)")
    photograph(bob, "phone")
    bob.emulate_media(color_scheme="dark")
    photograph(bob, "phone-dark")

    # A message in the clear could be from anyone, so it stays out of the direct conversation.
    address = entry(ann, "Bob").get_attribute("data-id")
    assert address
    site.bhclient(chat.url, "send", "--confirm", "--clear", address, "This is Ann")
    expect(entry(bob, "# lobby").locator(".unread")).to_have_text("1")
    bob.reload()
    entry(bob, "Ann").click()
    expect(bob.locator("#log p")).to_have_text([*texts, "Found it, thanks"])


def test_two_tabs_with_one_name_do_not_overwrite_each_other(chat: Chat) -> None:
    ann, older = chat.join("Ann"), chat.join("Bob")
    # The older tab does not hear of what the newer saves, as when both save at the same moment.
    older.add_init_script("addEventListener('storage', (event) => event.stopImmediatePropagation())")
    older.reload()
    expect(older.locator("#state")).to_have_text("Bob")
    newer = chat.join("Bob")
    for tab, name in [(ann, "Bob"), (older, "Ann"), (newer, "Ann")]:
        entry(tab, name).click()
    say(ann, "From Ann")
    expect(newer.locator("#log p")).to_have_text(["From Ann"])
    say(older, "From Bob")
    expect(ann.locator(".theirs p")).to_have_text("From Bob")
    expect(newer.locator("#log p")).to_have_text(["From Ann", "From Bob"])
    older.reload()
    entry(older, "Ann").click()
    expect(older.locator("#log p")).to_have_text(["From Ann", "From Bob"])


def test_a_stored_key_lasts_and_no_script_can_export_it(chat: Chat) -> None:
    tab = chat.welcome()
    photograph(tab, "welcome")
    stored = "async () => (await (await import('bhub')).Key.stored()).address"
    first, second = tab.evaluate(f"Promise.all([{stored}, {stored}].map((load) => load()))")
    tab.reload()
    assert first == second == tab.evaluate(stored)

    refusals = tab.evaluate("""async () => {
        const result = (request) => new Promise((resolve) => (request.onsuccess = () => resolve(request.result)));
        const database = await result(indexedDB.open("bhub"));
        const { privateKey, mailKey } = await result(database.transaction("keys").objectStore("keys").get("default"));
        const own = await (await import("bhub")).Key.stored();
        const attempts = [privateKey, mailKey.privateKey].map((key) => crypto.subtle.exportKey("pkcs8", key));
        return (await Promise.allSettled([...attempts, own.toPem()])).map(({ reason }) => reason?.name);
    }""")
    assert refusals == ["InvalidAccessError", "InvalidAccessError", "BhubError"]

    tab.evaluate("async () => (await import('bhub')).Key.deleteStored()")
    assert tab.evaluate(stored) != first


def test_a_browser_is_told_what_only_node_can_do(chat: Chat) -> None:
    failure = "async ([url, options]) => (await import('bhub')).connect(url, options).catch((error) => error.message)"
    tab = chat.welcome()
    ca = "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----"
    assert "needs a wss:// or ws:// URL" in tab.evaluate(failure, [f"tcp://127.0.0.1:{chat.port}", {}])
    for options in [{"ca": ca}, {"proxy": f"http://127.0.0.1:{chat.port}"}, {"proxyFromEnv": True}]:
        assert "are for Node.js" in tab.evaluate(failure, [chat.url, options])
