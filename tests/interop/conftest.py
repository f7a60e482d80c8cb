"""Starts the programs that `cargo build` made, or those in `$BHUB_PROGRAMS`, each in a folder of the test's own."""

import os
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target"))
PROGRAMS = Path(os.environ.get("BHUB_PROGRAMS") or TARGET / "debug").absolute()

# The tests seal with the code that makes the test vectors.
sys.path.append(str(ROOT / "tests/vectors"))


class Site:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.processes: list[subprocess.Popen[str]] = []

    def start(self, *command: str | Path) -> subprocess.Popen[str]:
        pipe = subprocess.PIPE
        environment = {"PATH": os.environ["PATH"], "XDG_RUNTIME_DIR": str(self.folder)}
        self.processes.append(
            subprocess.Popen(command, cwd=self.folder, env=environment, stdout=pipe, stderr=pipe, text=True)
        )
        return self.processes[-1]

    def nats(self, config: str = "") -> int:
        """Starts nats-server, and gives its port."""
        (self.folder / "nats.conf").write_text(config)
        server = self.start("nats-server", "-c", "nats.conf", "-a", "127.0.0.1", "-p", "-1")
        assert server.stderr
        for line in server.stderr:
            if found := re.search(r"client connections on 127\.0\.0\.1:(\d+)", line):
                return int(found[1])
        raise AssertionError("nats-server did not start")

    def hub(self, config: str, port: int = 0) -> tuple[subprocess.Popen[str], int]:
        """Starts bhd, and gives its first port."""
        hub, ports = self.hub_with_ports(config, port)
        return hub, ports[0]

    def hub_with_ports(self, config: str, port: int = 0) -> tuple[subprocess.Popen[str], list[int]]:
        name = f"bhub{len(self.processes)}.toml"
        (self.folder / name).write_text(config)
        hub = self.start(PROGRAMS / "bhd", "--config", name, "-p", str(port))
        assert hub.stderr
        for line in hub.stderr:
            if ports := re.findall(r"127\.0\.0\.1:(\d+)", line.partition("listening on ")[2]):
                return hub, [int(port) for port in ports]
        raise AssertionError("bhd did not start")

    def station(self, url: str, *arguments: str) -> tuple[subprocess.Popen[str], str]:
        """Starts a bhclient that stays connected, and gives its address."""
        client = self.start(PROGRAMS / "bhclient", "-s", url, *arguments)
        assert client.stderr
        return client, client.stderr.readline().strip()

    def bhclient(self, url: str, *arguments: str) -> str:
        client = self.start(PROGRAMS / "bhclient", "-s", url, *arguments)
        output, errors = client.communicate(timeout=30)
        assert client.returncode == 0, errors
        return output

    def stop(self) -> None:
        for process in self.processes:
            process.kill()
            process.wait()


@pytest.fixture
def site(tmp_path: Path) -> Iterator[Site]:
    site = Site(tmp_path)
    yield site
    site.stop()
