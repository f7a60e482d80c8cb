"""Pebble, the ACME server for tests, with a name server that leads every name to loopback."""

import json
import socket
import ssl
import subprocess
import time
import urllib.request
from collections.abc import Callable
from typing import TypeVar

from conftest import Site

T = TypeVar("T")


def free_port() -> int:
    """For a program that cannot be given port 0."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


def eventually(attempt: Callable[[], T | None]) -> T:
    deadline = time.monotonic() + 60
    while not (result := attempt()):
        assert time.monotonic() < deadline, "it did not happen within a minute"
        time.sleep(0.1)
    return result


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Pebble:
    """It checks challenges at `tls_port` and `http_port`, and its root is in root.pem once it has started."""

    def __init__(self, site: Site, **settings: object) -> None:
        self.site, self.settings = site, settings
        self.port, self.management, self.dns = free_port(), free_port(), free_port()
        self.tls_port, self.http_port = free_port(), free_port()
        self.directory = f"https://localhost:{self.port}/dir"
        own = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout pebble.key -out pebble.pem -subj /CN=pebble"
        names = ["-addext", "subjectAltName=DNS:localhost"]
        subprocess.run(["openssl", "req", "-x509", *own.split(), *names], cwd=site.folder, check=True)
        unused = ["-http01", "", "-https01", "", "-tlsalpn01", "", "-defaultIPv6", ""]
        management = f"127.0.0.1:{free_port()}"
        site.start("pebble-challtestsrv", "-dns01", f"127.0.0.1:{self.dns}", "-management", management, *unused)

    def start(self) -> None:
        config = {
            "listenAddress": f"127.0.0.1:{self.port}",
            "managementListenAddress": f"127.0.0.1:{self.management}",
            "certificate": "pebble.pem",
            "privateKey": "pebble.key",
            "httpPort": self.http_port,
            "tlsPort": self.tls_port,
        }
        (self.site.folder / "pebble.json").write_text(json.dumps({"pebble": config | self.settings}))
        options = "PEBBLE_VA_NOSLEEP=1 PEBBLE_AUTHZREUSE=0 PEBBLE_WFE_NONCEREJECT=0"
        command = f"exec env {options} pebble -config pebble.json -dnsserver 127.0.0.1:{self.dns} >>pebble.log 2>&1"
        self.process = self.site.start("sh", "-c", command)
        eventually(lambda: all(map(is_listening, [self.port, self.management, self.dns])))
        (self.site.folder / "root.pem").write_bytes(self.fetch(f"https://localhost:{self.management}/roots/0"))

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()

    def fetch(self, url: str) -> bytes:
        trust = ssl.create_default_context(cafile=self.site.folder / "pebble.pem")
        opener = urllib.request.build_opener(
            urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=trust)
        )
        with opener.open(url, timeout=10) as response:
            return bytes(response.read())

    def orders(self) -> int:
        return (self.site.folder / "pebble.log").read_text().count("Added order")
