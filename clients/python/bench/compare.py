"""Measures this package on bhd beside nats-py on nats-server, both with TLS, in interleaved rounds.

    pip install . nats-py  # and put nats-server on the PATH
    python bench/compare.py --bhd ../../target/release/bhd

The sender and the recipient are separate processes, and payloads have 128 bytes. A run of messages is timed from the
first send until the recipient has counted the last. The bhub sender also awaits a receipt for each, which NATS has
not. nats-py receives through a callback, which is its faster way. bhd's limit on messages a second is off, since
nats-server has none, and nats-py's limits on unread messages are raised so that it drops none.
"""

import argparse
import asyncio
import logging
import multiprocessing
import re
import ssl
import statistics
import subprocess
import sys
import tempfile
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path

import nats
from nats.aio.client import Client as NatsClient
from nats.aio.msg import Msg

import bhub

# asyncio warns of how nats-py handles the end of a TLS stream, at each close.
logging.getLogger("asyncio").setLevel(logging.ERROR)

PAYLOAD = bytes(128)
SYSTEMS = ("nats-py", "bhub clear", "bhub sealed")

# The name of each case, its count, and how many requests are under way at once; 0 is for one-way messages.
CASES = (("messages", 100_000, 0), ("requests, 1 at a time", 2_000, 1), ("requests, 64 at a time", 12_800, 64))

HUB_CONFIG = """
listen = [{ address = "127.0.0.1:0" }]
tls = { cert = "server.pem", key = "server.key", generate = true }
limits = { messages_per_second = 0 }
"""


@dataclass
class Run:
    system: str
    port: int
    ca: str
    count: int
    concurrency: int

    async def nats(self) -> NatsClient:
        return await nats.connect(f"tls://127.0.0.1:{self.port}", tls=ssl.create_default_context(cafile=self.ca))

    async def bhub(self) -> bhub.Client:
        return await bhub.connect(f"tls://127.0.0.1:{self.port}", ca=self.ca, key=bhub.Key.generate())


async def receive_with_nats(run: Run, report: Connection) -> None:
    client, left, finished = await run.nats(), run.count, asyncio.Event()

    async def take(message: Msg) -> None:
        nonlocal left
        if run.concurrency:
            await message.respond(message.data)
        left -= 1
        if not left:
            finished.set()

    await client.subscribe("bench", cb=take, pending_msgs_limit=run.count + 1, pending_bytes_limit=1 << 30)
    await client.flush()
    report.send("bench")
    await finished.wait()
    report.send(time.monotonic())
    await client.drain()


async def receive_with_bhub(run: Run, report: Connection) -> None:
    async with await run.bhub() as client:
        inbox, left = await client.serve("bench"), run.count
        report.send(f"{client.address}/bench")
        async for message in inbox:
            if run.concurrency:
                await message.reply(message.payload)
            left -= 1
            if not left:
                break
        report.send(time.monotonic())


def receive(run: Run, report: Connection) -> None:
    asyncio.run((receive_with_nats if run.system == "nats-py" else receive_with_bhub)(run, report))


async def in_parallel(run: Run, work: Callable[[int], Awaitable[None]]) -> None:
    await asyncio.gather(*(work(run.count // run.concurrency) for _ in range(run.concurrency)))


async def send_with_nats(run: Run, to: str) -> tuple[float, float]:
    client = await run.nats()

    async def ask(count: int) -> None:
        for _ in range(count):
            assert (await client.request(to, PAYLOAD, timeout=5)).data == PAYLOAD

    started = time.monotonic()
    if run.concurrency:
        await in_parallel(run, ask)
    else:
        for _ in range(run.count):
            await client.publish(to, PAYLOAD)
        await client.flush()
    ended = time.monotonic()
    await client.close()
    return started, ended


async def send_with_bhub(run: Run, to: str) -> tuple[float, float]:
    client, clear = await run.bhub(), run.system == "bhub clear"

    async def ask(count: int) -> None:
        for _ in range(count):
            assert await client.request(to, PAYLOAD, clear=clear) == PAYLOAD

    started = time.monotonic()
    if run.concurrency:
        await in_parallel(run, ask)
    else:
        under_way: deque[Awaitable[bhub.Receipt]] = deque()
        for _ in range(run.count):
            under_way.append(await client.start_send(to, PAYLOAD, clear=clear, wait_for_room=30))
            if len(under_way) > 1000:
                await under_way.popleft()
        for receipt in under_way:
            await receipt
    ended = time.monotonic()
    await client.close()
    return started, ended


def measure(run: Run) -> float:
    """Messages or requests a second."""
    processes = multiprocessing.get_context("spawn")
    reports, report = processes.Pipe()
    recipient = processes.Process(target=receive, args=(run, report), daemon=True)
    recipient.start()
    report.close()
    started, ended = asyncio.run((send_with_nats if run.system == "nats-py" else send_with_bhub)(run, reports.recv()))
    received: float = reports.recv()
    recipient.join()
    return run.count / (max(ended, received) - started)


@contextmanager
def server(folder: Path, *command: str | Path) -> Iterator[int]:
    """Runs a server, and gives the port that it logs."""
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True) as process:
        try:
            for line in process.stderr or ():
                if found := re.search(r"(?:listening|connections) on 127\.0\.0\.1:(\d+)", line):
                    yield int(found[1])
                    return
            raise SystemExit(f"{command[0]} did not start")
        finally:
            process.kill()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--bhd", type=Path, required=True, help="a release build of bhd")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    rates: dict[tuple[str, str], list[float]] = {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "bhub.toml").write_text(HUB_CONFIG)
        nats_options = "-a 127.0.0.1 -p -1 --tls --tlscert server.pem --tlskey server.key".split()
        with (
            server(folder, arguments.bhd.absolute(), "--config", "bhub.toml") as hub_port,
            server(folder, "nats-server", *nats_options) as nats_port,
        ):
            for round_number in range(arguments.rounds):
                first = round_number % len(SYSTEMS)
                for case, count, concurrency in CASES:
                    for system in SYSTEMS[first:] + SYSTEMS[:first]:
                        port = nats_port if system == "nats-py" else hub_port
                        run = Run(system, port, str(folder / "ca.pem"), count, concurrency)
                        rates.setdefault((case, system), []).append(measure(run))
                        print(f"{case}, {system}: {rates[case, system][-1]:,.0f}", file=sys.stderr)
    print(f"| A second: median (least to most) | {' | '.join(SYSTEMS)} |\n|---|--:|--:|--:|")
    for case, _, _ in CASES:
        cells = (rates[case, system] for system in SYSTEMS)
        figures = (f"{statistics.median(each):,.0f} ({min(each):,.0f} to {max(each):,.0f})" for each in cells)
        print(f"| {case} | {' | '.join(figures)} |")


if __name__ == "__main__":
    main()
