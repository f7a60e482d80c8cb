"""The hub behind a real nginx, set up as docs/websocket.md says."""

import re
import socket
import time

import cbor2
from conftest import ROOT, Site
from websockets.sync.client import connect

IDLE_SECONDS = 2


def test_an_idle_client_stays_connected_on_a_sub_path(site: Site) -> None:
    with socket.create_server(("127.0.0.1", 0)) as free:
        front = free.getsockname()[1]
    page = (ROOT / "docs/websocket.md").read_text().split("## Behind nginx")[1]
    config, location = re.findall(r"```\w+\n(.*?)```", page, re.DOTALL)[:2]
    config = config.replace("www.example.org:443", f"127.0.0.1:{front}")
    _, port = site.hub(f"{config}[limits]\ndead_peer_timeout = {IDLE_SECONDS}")

    scratch = "".join(f"{kind}_temp_path .;" for kind in ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"])
    (site.folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid pid; events {{}} http {{ access_log off; {scratch}"
        f"server {{ listen 127.0.0.1:{front}; proxy_read_timeout {IDLE_SECONDS}s; {location.replace('3080', str(port))} }} }}"
    )
    nginx = site.start("nginx", "-p", site.folder, "-e", "stderr", "-c", "nginx.conf")
    while nginx.poll() is None:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", front)) == 0:
                break
        time.sleep(0.01)

    url = f"ws://127.0.0.1:{front}/hub/"
    address = site.bhclient(url, "keygen", "me.key")
    with connect(
        url, ping_interval=None, proxy=None, additional_headers={"Origin": f"http://127.0.0.1:{front}"}
    ) as idle:
        time.sleep(2.5 * IDLE_SECONDS)
        assert site.bhclient(url, "--key", "me.key", "id") == address
        site.bhclient(url, "send", "1", "still there?")
        frame = idle.recv(timeout=30)
        assert isinstance(frame, bytes) and cbor2.loads(frame)["RI"]["msg"] == b"still there?"
