"""Every client against a dishonest hub whose frames are made to exhaust its memory or its stack.

Each case has a new agent, so that the peak of its memory is that case's.
"""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import cbor2
import pytest
from agent_process import LANGUAGES, PATIENCE, Agent, AgentError
from construction import CLEAR
from frame_vectors import ARRAY, BYTES, head
from mock_hub import HELLO, Fields, MockHub, frame

MIB = 1 << 20
MOST_GROWTH = 64 * MIB
MESSAGE: Fields = {"src": 2, "ept": "door", "flg": CLEAR}
EMPTY_TEXT, EMPTY_MAP = b"\x60", b"\xa0"


def with_field(command: str, fields: Fields, name: str, value: bytes, id: int = 0) -> bytes:
    """A frame in which one field has this encoded value."""
    mark = "the value goes here"
    return frame(command, fields | {name: mark}, id).replace(cbor2.dumps(mark), value)


def array_of(item: bytes, length: int) -> bytes:
    return head(ARRAY, length) + item * length


def indefinite_array_of(item: bytes, length: int) -> bytes:
    return b"\x9f" + item * length + b"\xff"


def nested(levels: int) -> bytes:
    return b"\x81" * levels + b"\x00"


def peaks(agent: Agent) -> dict[int, int]:
    """The peak resident size, in bytes, of each process in which the library may run."""
    statuses: dict[int, str] = {}
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            statuses[int(folder.name)] = (folder / "status").read_text()
    processes = [agent.process.pid]
    if agent.language == "chromium":
        for parent in processes:
            processes += [pid for pid, status in statuses.items() if f"\nPPid:\t{parent}\n" in status]
        # Playwright copies every WebSocket message through the other processes, which is no cost of the library's.
        processes = [pid for pid in processes if b"--type=renderer" in command_line(pid)]
    return {pid: int(found[1]) << 10 for pid in processes if (found := re.search(r"VmHWM:\s+(\d+)", statuses[pid]))}


def command_line(pid: int) -> bytes:
    try:
        return Path(f"/proc/{pid}/cmdline").read_bytes()
    except OSError:
        return b""


@contextmanager
def little_memory(agent: Agent) -> Iterator[None]:
    before = peaks(agent)
    yield
    growth = max(peak - before[pid] for pid, peak in peaks(agent).items() if pid in before)
    assert growth < MOST_GROWTH, f"it took {growth // MIB} MiB more"


@pytest.fixture(params=LANGUAGES)
def agent(request: pytest.FixtureRequest, tmp_path: Path) -> Iterator[Agent]:
    with Agent(request.param, tmp_path, None) as agent:
        yield agent


@pytest.fixture
def hub(agent: Agent, request: pytest.FixtureRequest) -> Iterator[MockHub]:
    with MockHub(websocket=getattr(request, "param", agent.language == "chromium")) as hub:
        yield hub


@pytest.fixture
def size(agent: Agent) -> int:
    """A browser holds a whole WebSocket message before a page sees any of it, so there the frame itself must fit."""
    return 4 * MIB if agent.language == "chromium" else 90 * MIB


@pytest.mark.parametrize(
    ("agent", "hub"),
    [
        *(pytest.param(name, False, id=f"{name}-stream") for name in ["rust", "python", "node"]),
        *(pytest.param(name, True, id=f"{name}-websocket") for name in ["rust", "node", "chromium"]),
    ],
    indirect=True,
)
def test_a_hello_full_of_empty_strings_is_a_quick_error(agent: Agent, hub: MockHub, size: int) -> None:
    def connect_fails(commands: bytes) -> None:
        hub.hello = lambda id: with_field("HI", HELLO, "cmd", commands, id)
        with pytest.raises(AgentError):
            agent.start_connecting(hub.url).result()

    # This also waits until the agent has started.
    connect_fails(array_of(EMPTY_TEXT, 65 << 10))
    with little_memory(agent):
        for array in [array_of, indefinite_array_of]:
            commands, start = array(EMPTY_TEXT, size), time.monotonic()
            connect_fails(commands)
            assert time.monotonic() - start < 4, "the client has waited for its timeout"

    hub.hello = lambda id: with_field("HI", HELLO, "cmd", array_of(EMPTY_TEXT, 100), id)
    assert agent.start_connecting(hub.url).result()["number"] == 1


def connect_and_take_honest_frames(agent: Agent, hub: MockHub) -> None:
    agent.start_connecting(hub.url).result()
    agent.call("listen", endpoint="door")
    hub.send_bytes(with_field("MI", MESSAGE | {"msg": bytes(MIB)}, "new", nested(16)))
    hub.send_bytes(with_field("MI", MESSAGE | {"msg": b"hi"}, "new", indefinite_array_of(EMPTY_MAP, 100)))
    assert [len(agent.receive("door")["payload"]) for _ in range(2)] == [MIB, 2]
    assert not hub.disconnected.is_set()


REFUSED: dict[str, Callable[[int], bytes]] = {
    "a payload of 90 MiB": lambda size: with_field("MI", MESSAGE, "msg", head(BYTES, 90 * MIB) + bytes(size)),
    "a page of members with no end": lambda size: with_field("MB", {}, "mem", indefinite_array_of(EMPTY_MAP, size)),
    "a snapshot of empty members": lambda size: with_field("PR", {"grp": "a"}, "all", array_of(EMPTY_MAP, 4 * MIB)),
    "half a million levels": lambda size: with_field("MI", MESSAGE | {"msg": b""}, "new", nested(500_000)),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_frame_past_the_limits_ends_the_connection_in_little_memory(
    agent: Agent, hub: MockHub, size: int, case: str
) -> None:
    connect_and_take_honest_frames(agent, hub)
    with little_memory(agent):
        hub.send_bytes(REFUSED[case](size))
        assert hub.disconnected.wait(PATIENCE / 1000)
        assert agent.has_nothing("door")


def test_an_unknown_field_of_millions_of_items_takes_little_memory(agent: Agent, hub: MockHub) -> None:
    connect_and_take_honest_frames(agent, hub)
    with little_memory(agent):
        hub.send_bytes(with_field("MI", MESSAGE | {"msg": b"hi"}, "new", array_of(EMPTY_MAP, 4 * MIB)))
        # The frame is within the size of a message, so a client may skip the field or refuse the frame.
        deadline = time.monotonic() + PATIENCE / 1000
        while agent.has_nothing("door", timeout=200) and not hub.disconnected.is_set():
            assert time.monotonic() < deadline
