"""The hubs that the tests talk to: the real `bhd`, a proxy that makes it dishonest, and one that only says a script."""

import asyncio
import contextlib
import os
import re
import socket
import subprocess
import threading
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import Any, cast

import cbor2

import bhub
from bhub._connection.frames import Scanner

ROOT = Path(__file__).parents[3]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR") or ROOT / "target")
PROGRAMS = Path(os.environ.get("BHUB_PROGRAMS") or TARGET / "debug").absolute()

MAILBOXES = 'mailbox = { dir = "mail" }\n'

Frame = dict[str, Any]
Trick = Callable[[Frame], list[Frame]]

cleanups: list[Callable[[], Awaitable[None]]] = []
"""What runs at the end of the present async test, last first."""


async def connect(url: str, **options: Any) -> bhub.Client:
    client = await bhub.connect(url, **options)
    cleanups.append(client.close)
    return client


async def next_event(events: AsyncIterator[bhub.Event], kind: str) -> bhub.Event:
    async for event in events:
        if event.kind == kind:
            return event
    raise AssertionError(f"the client ended with no {kind} event")


class Hub:
    """A `bhd` with throwaway certificates, in a folder of the test's own."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.ca, self.port = folder, folder / "certs/ca.pem", 0
        self.environment = {"PATH": os.environ["PATH"], "XDG_RUNTIME_DIR": str(folder), "BHUB_CA": str(self.ca)}
        self.process: subprocess.Popen[str] | None = None

    def configure(self, config: str = "", *, listener: str = "", tls: str = "") -> None:
        self.scheme = "tcp" if "tls = false" in listener else "tls"
        (self.folder / "bhub.toml").write_text(
            f'{config}\n[[listen]]\naddress = "127.0.0.1:0"\n{listener}\n'
            f'[tls]\ncert = "certs/server.pem"\nkey = "certs/server.key"\ngenerate = true\n{tls}\n'
        )

    def start(self, config: str = "", *, listener: str = "", tls: str = "") -> "Hub":
        self.configure(config, listener=listener, tls=tls)
        return self.resume()

    def resume(self) -> "Hub":
        """Starts it with the config that it had, on the port that it had."""
        command = [*self._bhd(), "-p", str(self.port)]
        self.process = subprocess.Popen(
            command, cwd=self.folder, env=self.environment, stderr=subprocess.PIPE, text=True
        )
        log, seen = self.process.stderr, ""
        assert log
        for line in log:
            seen += line
            if found := re.search(r"listening on 127\.0\.0\.1:(\d+)", line):
                self.port = int(found[1])
                self._log_reader = threading.Thread(target=lambda: (log.read(), log.close()))
                self._log_reader.start()
                return self
        raise AssertionError(f"bhd did not start: {seen}")

    def stop(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.wait()

    @property
    def url(self) -> str:
        return f"{self.scheme}://127.0.0.1:{self.port}"

    async def connect(self, **options: Any) -> bhub.Client:
        return await connect(self.url, **({"ca": self.ca} | options))

    async def connect_with_key(self, **options: Any) -> bhub.Client:
        return await self.connect(key=bhub.Key.generate(), **options)

    def bhd(self, *arguments: str) -> str:
        return self._run(*self._bhd(), *arguments)

    def bhclient(self, *arguments: str) -> str:
        return self._run(str(PROGRAMS / "bhclient"), "-s", self.url, *arguments)

    def _bhd(self) -> list[str]:
        return [str(PROGRAMS / "bhd"), "--config", "bhub.toml", "--admin-socket", "admin"]

    def _run(self, *command: str) -> str:
        ran = subprocess.run(command, cwd=self.folder, env=self.environment, capture_output=True, text=True, timeout=30)
        assert ran.returncode == 0, ran.stderr
        return ran.stdout.strip()


async def read_frames(reader: asyncio.StreamReader) -> AsyncIterator[Frame]:
    data, scanner = b"", Scanner()
    while chunk := await reader.read(1 << 20):
        data += chunk
        while scanner.advance(data, 0, 1 << 30, 1 << 30):
            yield cbor2.loads(data[: scanner.needed])
            data, scanner = data[scanner.needed :], Scanner()


def listening_socket() -> tuple[socket.socket, str]:
    listener = socket.create_server(("127.0.0.1", 0))
    return listener, f"127.0.0.1:{listener.getsockname()[1]}"


async def serve(
    listener: socket.socket, handle: Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None]]
) -> None:
    async def run(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError, asyncio.CancelledError), contextlib.closing(writer):
            await handle(reader, writer)

    async def stop() -> None:
        server.close()

    server = await asyncio.start_server(run, sock=listener)
    cleanups.append(stop)


class Proxy:
    """Stands between one client and a hub with no TLS, and does to the hub's frames what `trick` says."""

    def __init__(self) -> None:
        self.listener, self.name = listening_socket()
        self.trick: Trick = lambda frame: [frame]
        self.from_hub: list[Frame] = []
        self.on_request: Callable[[Frame], object] = lambda frame: None
        self.to_hub: list[Frame] = []
        self.upstream: asyncio.Transport
        self.writer: asyncio.StreamWriter

    async def connect(self, hub: Hub, **options: Any) -> bhub.Client:
        async def handle(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            hub_reader, hub_writer = await asyncio.open_connection("127.0.0.1", hub.port)
            self.writer, self.upstream = writer, cast(asyncio.Transport, hub_writer.transport)

            async def forward() -> None:
                with contextlib.suppress(OSError):
                    async for frame in read_frames(reader):
                        self.on_request(frame)
                        self.to_hub.append(frame)
                        hub_writer.write(cbor2.dumps(frame))
                    hub_writer.write_eof()

            forwarding = asyncio.create_task(forward())
            try:
                async for frame in read_frames(hub_reader):
                    self.from_hub.append(cbor2.loads(cbor2.dumps(frame)))
                    writer.write(b"".join(map(cbor2.dumps, self.trick(frame))))
            finally:
                forwarding.cancel()
                hub_writer.close()

        await serve(self.listener, handle)
        return await connect(f"tcp://{self.name}", **options)

    def change(self, command: str, **fields: object) -> None:
        """Sets these fields in every frame with that command."""
        self.trick = lambda frame: [frame | {command: frame[command] | fields} if command in frame else frame]

    def replace(self, command: str, other: str, body: Frame) -> None:
        self.trick = lambda frame: [{"bhubver": 1, "id": frame["id"], other: body} if command in frame else frame]

    def inject(self, command: str, body: Frame) -> None:
        self.writer.write(cbor2.dumps({"bhubver": 1, "id": 0, command: body}))

    def last(self, command: str) -> Frame:
        body: Frame = next(frame[command] for frame in reversed(self.from_hub) if command in frame)
        return body


HELLO: Frame = {"hub": "hub", "id": 1, "adm": True, "rnd": bytes(32), "max": 1 << 20, "idl": 600_000, "cmd": ["hi"]}


async def scripted_hub(script: Callable[[Frame, asyncio.StreamWriter], Awaitable[None]]) -> str:
    """A hub that calls `script` for each frame from its client. Gives its URL."""

    async def handle(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        async for frame in read_frames(reader):
            await script(frame, writer)

    listener, name = listening_socket()
    await serve(listener, handle)
    return f"tcp://{name}"


def response(request: Frame, command: str, body: Frame) -> bytes:
    return cbor2.dumps({"bhubver": 1, "id": request["id"], command: body})
