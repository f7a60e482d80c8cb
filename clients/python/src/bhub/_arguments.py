"""Checks what the program passes in: addresses, names, times and payloads."""

import re
from typing import NamedTuple

from ._errors import SetupError, quoted

Payload = bytes | bytearray | memoryview | str

LONGEST_WAIT = 3600.0
"""The most seconds that the hub lets a message wait for room, or for its response."""

LONGEST_TIMEOUT = 10 * 366 * 86400.0

_HUB = r"[A-Za-z0-9_-]{1,63}"
_HASH = r"[A-Za-z0-9_-]{42}[AEIMQUYcgkosw048]"
_KEY = re.compile(rf"k\.(?:{_HUB}\.)?({_HASH})")
_CONNECTION = re.compile(rf"(?:c\.{_HUB}\.)?[0-9]{{1,19}}")
_GROUP = re.compile(r"[A-Za-z0-9_.@-]{1,64}")
_ENDPOINT = re.compile(r"[A-Za-z0-9_.@/:-]{0,128}")


class Address(NamedTuple):
    text: str
    key: str | None
    is_group: bool
    endpoint: str

    @property
    def is_connection(self) -> bool:
        return self.key is None and not self.is_group


def parse_address(address: str | int) -> Address:
    if not isinstance(address, str | int):
        raise TypeError(f"an address is text or a connection's number, not {type(address).__name__}")
    recipient, _, endpoint = str(address).strip().partition("/")
    key, is_group = parse_key(recipient), recipient.startswith("g.")
    if is_group:
        check_group(recipient[2:])
    elif key is None and not _CONNECTION.fullmatch(recipient):
        forms = "42, c.HUB.42, k.HASH or g.NAME, and perhaps /endpoint"
        raise SetupError(f"{quoted(str(address))} is not an address: {forms}")
    check_endpoint(endpoint)
    return Address((key or recipient) + (f"/{endpoint}" if endpoint else ""), key, is_group, endpoint)


def parse_key(text: str) -> str | None:
    """The `k.` address that the text spells, if it spells one."""
    found = _KEY.fullmatch(text)
    return f"k.{found[1]}" if found else None


def check_group(name: str) -> None:
    if name.startswith("g."):
        raise SetupError(f"{quoted(name)} is not a group's name, but its address; leave out the g.")
    if not _GROUP.fullmatch(name):
        raise SetupError(f"{quoted(name)} is not a group's name: 1 to 64 letters, digits and - _ . @")


def check_endpoint(name: str) -> None:
    if not _ENDPOINT.fullmatch(name):
        raise SetupError(f"{quoted(name)} is not an endpoint: up to 128 letters, digits and - _ . @ / :")


def seconds(name: str, value: float, most: float = LONGEST_TIMEOUT) -> float:
    if not value >= 0:
        raise SetupError(f"{name} is a number of seconds, and cannot be {value}")
    return min(value, most)


def as_bytes(payload: Payload) -> bytes:
    """A copy that the caller can no longer change. Text becomes UTF-8."""
    if isinstance(payload, str):
        return payload.encode()
    if isinstance(payload, bytes | bytearray | memoryview):
        return bytes(payload)
    raise TypeError(f"a payload is bytes or text, not {type(payload).__name__}; encode it first, as json.dumps does")
