"""The agent for the JavaScript package in a browser: js_agent.mjs, in a page of headless Chromium.

README.md has the contract. The page's origin is http://127.0.0.1 with a free port, so the hub needs `origins = ["*"]`.
"""

import asyncio
import json
import shutil
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from playwright.async_api import async_playwright

ROOT = Path(__file__).resolve().parents[3]
AGENT = "/tests/interop/agents/js_agent.mjs"
SCRIPTS = [AGENT, "/clients/js/dist/bhub.js"]
CHROMIUM_FLAGS = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]

START = f"""async () => {{
    const {{ execute }} = await import("{AGENT}");
    window.start = (line) => void execute(JSON.parse(line)).then(window.answer);
}}"""


class Files(BaseHTTPRequestHandler):
    """Serves the two scripts, and an empty page at any other path."""

    def do_GET(self) -> None:
        is_script = self.path in SCRIPTS
        self.send_response(200)
        self.send_header("Content-Type", "text/javascript" if is_script else "text/html")
        self.end_headers()
        self.wfile.write((ROOT / self.path[1:]).read_bytes() if is_script else b"<!doctype html><title>agent</title>")

    def log_message(self, format: str, *args: object) -> None:
        """Requests are not logged."""


async def run(origin: str) -> None:
    async with async_playwright() as playwright:
        chromium = shutil.which("chromium") or "chromium"
        browser = await playwright.chromium.launch(executable_path=chromium, args=CHROMIUM_FLAGS)
        page = await browser.new_page()
        page.on("pageerror", lambda error: print(f"uncaught in the page: {error}", file=sys.stderr))
        await page.expose_function("answer", lambda line: print(line, flush=True))
        await page.goto(origin)
        await page.evaluate(START)
        while line := await asyncio.to_thread(sys.stdin.readline):
            command = json.loads(line)
            command.pop("ca", None)
            if command.get("key"):
                command["key"] = Path(command["key"]).read_text()
            # This returns once the command has started, so commands start in order and then run side by side.
            await page.evaluate("line => start(line)", json.dumps(command))
        await browser.close()


def main() -> None:
    with ThreadingHTTPServer(("127.0.0.1", 0), Files) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        asyncio.run(run(f"http://127.0.0.1:{server.server_port}"))


if __name__ == "__main__":
    main()
