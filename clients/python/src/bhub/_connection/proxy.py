"""Chooses the HTTP proxy for each hub, from the program's options or the environment."""

import contextlib
import ipaddress
import os
import re
from dataclasses import dataclass, field
from urllib.parse import unquote_to_bytes

from .._errors import SetupError
from .location import Location, split_host

_SCHEME = re.compile(r"([A-Za-z0-9]*)://")


@dataclass(frozen=True)
class Proxy:
    location: Location
    login: bytes | None = field(repr=False)
    """`USER:PASSWORD`."""


def choose_proxies(hubs: list[Location], url: str | None, from_environment: bool) -> dict[Location, Proxy]:
    """The proxy of each hub that has one."""
    if url is not None and not isinstance(url, str):
        raise TypeError(f"proxy is a URL in text, not {type(url).__name__}")
    if url and url.strip():
        return dict.fromkeys(hubs, _parse(url, "proxy"))
    if not from_environment or not (url := _variable("https_proxy")):
        return {}
    exempt = _variable("no_proxy")
    return {hub: _parse(url, "https_proxy") for hub in hubs if hub.uses_tls and not _is_exempt(hub, exempt)}


def _variable(name: str) -> str:
    return os.environ.get(name, "").strip() or os.environ.get(name.upper(), "").strip()


def _parse(url: str, source: str) -> Proxy:
    """Only the host is needed. An error quotes none of the URL, since any part of a wrong one may be the password."""
    url = url.strip()
    if scheme := _SCHEME.match(url):
        if scheme[1].lower() != "http":
            raise SetupError(f"{source} cannot be used: its URL must start with http://")
        url = url[scheme.end() :]
    user, at, address = url.rpartition("@")
    with contextlib.suppress(SetupError, UnicodeError):
        host, port = split_host(address.rstrip("/"))
        login = unquote_to_bytes(user.encode(errors="surrogateescape")) + (b"" if ":" in user else b":")
        return Proxy(Location(host, port or 80, uses_tls=False), login if at else None)
    raise SetupError(f"{source} cannot be used: write http://HOST:PORT or http://USER:PASSWORD@HOST:PORT")


def _is_exempt(hub: Location, no_proxy: str) -> bool:
    """Whether the hub is on loopback, or is listed: by name, by a parent domain, by address or network, or as `*`."""
    host, address = hub.host.rstrip(".").lower(), _address(hub.host)

    def matches(entry: str) -> bool:
        with contextlib.suppress(ValueError):
            network = ipaddress.ip_network(entry, strict=False)
            return address is not None and address in network
        try:
            name, port = split_host(entry.lstrip("*."))
        except SetupError:
            return entry == "*"
        is_named = address == _address(name) if address else f".{host}".endswith(f".{name.rstrip('.').lower()}")
        return is_named and port in (None, hub.port)

    if address is not None and (address.is_loopback or address.is_unspecified):
        return True
    return any(map(matches, [*no_proxy.replace(",", " ").split(), "localhost"]))


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return None
    return (address.ipv4_mapped if isinstance(address, ipaddress.IPv6Address) else None) or address
