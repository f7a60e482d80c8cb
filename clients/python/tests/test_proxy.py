"""Reaching a hub through an HTTP proxy."""

import asyncio
import base64
import contextlib
import os
import socket
import traceback
from typing import Any

import pytest
from hubs import Hub, connect, listening_socket, next_event, serve

import bhub
from bhub._connection.location import parse_locations
from bhub._connection.proxy import choose_proxies

NAMED = 'names = ["hub.test", "127.0.0.1"]'
LOGIN = base64.b64encode(b"ann:secret")


@pytest.fixture(autouse=True)
def no_outside_world(monkeypatch: pytest.MonkeyPatch) -> None:
    """The machine's own proxy settings do not apply, and no name is looked up."""
    resolve = socket.getaddrinfo

    def look_up(host: str, *arguments: Any, **options: Any) -> Any:
        if host != "127.0.0.1":
            raise socket.gaierror(socket.EAI_NONAME, "it was dialled directly")
        return resolve(host, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


class HttpProxy:
    """Answers each request with `answer`, in pieces, and then joins it to the hub whatever name it asked for."""

    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._listener, self.name = listening_socket()
        self.answer = [b"HTTP/1.1 200 Connection established\r\n\r\n"]
        self.requests: list[list[bytes]] = []
        self.client: asyncio.StreamWriter

    async def start(self) -> "HttpProxy":
        await serve(self._listener, self._handle)
        return self

    async def _handle(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.requests.append((await reader.readuntil(b"\r\n\r\n")).strip().splitlines())
        self.client = writer
        for piece in self.answer:
            if not piece:
                return
            writer.write(piece)
            await asyncio.sleep(0.001)
        hub_reader, hub_writer = await asyncio.open_connection("127.0.0.1", self._hub.port)
        with contextlib.closing(hub_writer):
            await asyncio.gather(copy(reader, hub_writer), copy(hub_reader, writer))


async def copy(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with contextlib.suppress(OSError):
        while data := await reader.read(1 << 16):
            writer.write(data)
    with contextlib.suppress(OSError):
        writer.write_eof()


def chosen(hub: str, url: str | None = None, *, from_environment: bool = True) -> str | None:
    proxies = choose_proxies(parse_locations(hub), url, from_environment)
    return next((str(proxy.location) for proxy in proxies.values()), None)


@pytest.mark.parametrize("listener", ["", "tls = false"])
async def test_every_connection_is_tunnelled(hub: Hub, listener: str) -> None:
    proxy = await HttpProxy(hub.start(listener=listener)).start()
    client = await hub.connect_with_key(proxy=f"http://ann:secret@{proxy.name}")
    inbox, events = await client.inbox(), client.events()
    proxy.answer = [bytes([byte]) for byte in b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.0 200\nVia: x\n\n"]
    proxy.client.close()
    await next_event(events, "reconnected")
    await client.send(client.address, bytes(1 << 20))
    assert len((await inbox.recv()).payload) == 1 << 20
    name = b"127.0.0.1:%d" % hub.port
    assert proxy.requests == 2 * [
        [b"CONNECT %b HTTP/1.1" % name, b"Host: " + name, b"Proxy-Authorization: Basic " + LOGIN]
    ]


async def test_the_blocking_client_takes_the_same_options(hub: Hub, monkeypatch: pytest.MonkeyPatch) -> None:
    proxy = await HttpProxy(hub.start(tls=NAMED)).start()
    monkeypatch.setenv("https_proxy", proxy.name)

    def ping(**options: Any) -> None:
        with bhub.blocking.connect(f"hub.test:{hub.port}", ca=hub.ca, **options) as client:
            client.ping()

    await asyncio.to_thread(ping, proxy=proxy.name)
    await asyncio.to_thread(ping, proxy_from_env=True)
    assert [len(request) for request in proxy.requests] == [2, 2]


async def test_the_certificate_is_checked_against_the_hubs_name_and_not_the_proxys(hub: Hub) -> None:
    proxy = await HttpProxy(hub.start(tls=NAMED)).start()
    await connect(f"hub.test:{hub.port}", ca=hub.ca, key=bhub.Key.generate(), proxy=proxy.name)
    with pytest.raises(bhub.CertificateError, match="is not for other.test"):
        await connect(f"other.test:{hub.port}", ca=hub.ca, proxy=proxy.name)
    with pytest.raises(bhub.CertificateError, match="not signed"):
        await hub.connect(ca=None, proxy=proxy.name)


async def test_a_proxy_that_fails_is_explained_and_the_hub_is_not_dialled_directly(hub: Hub) -> None:
    proxy = await HttpProxy(hub.start()).start()
    url = f"http://ann:secret@{proxy.name}"
    for answer, given, why in [
        (b"HTTP/1.1 407 Who\r\n\r\n", proxy.name, "asks for a password"),
        (b"HTTP/1.1 407 Who\r\n\r\n", url, "refused the user name or password"),
        (b"HTTP/1.1 403 No\r\n\r\n", url, "refused with 403; many proxies allow only port 443"),
        (b"HTTP/1.1 502 Bad \x1b[2J\r\n\r\n<html>", url, r"answered 502 Bad \\x1b"),
        (b"HTTP/1.1 400 Bad login ann:secret\r\n\r\n", url, "answered 400$"),
        (b"HTTP/1.1 400 Bad login %b\r\n\r\n" % LOGIN, url, "answered 400$"),
        (b"HTTP/1.1 200 OK\r\n\r\n<html>", url, "answered with a page"),
        (b"HTTP/1.1 200 OK\r\n" + b"Via: x\r\n" * 20_000, url, "does not speak HTTP"),
        (b"SSH-2.0\r\n", url, "does not speak HTTP"),
        (b"", url, "hung up"),
    ]:
        proxy.answer = [answer]
        with pytest.raises(bhub.UnreachableError, match=f"the proxy {proxy.name} {why}") as error:
            await hub.connect(proxy=given)
        assert "secret" not in "".join(traceback.format_exception(error.value))
    proxy.answer = []
    with pytest.raises(bhub.TimeoutError, match=f"the proxy {proxy.name} did not answer"):
        await hub.connect(proxy=url, timeout=0.2)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(bhub.UnreachableError, match="the proxy .* cannot be reached: connection refused"):
            await hub.connect(proxy=f"127.0.0.1:{unused.getsockname()[1]}")


async def test_the_environment_is_read_only_when_asked(hub: Hub, monkeypatch: pytest.MonkeyPatch) -> None:
    proxy, url = await HttpProxy(hub.start(tls=NAMED)).start(), f"hub.test:{hub.port}"
    monkeypatch.setenv("HTTPS_PROXY", f"http://{proxy.name}")
    for none in (None, ""):
        with pytest.raises(bhub.UnreachableError, match="dialled directly"):
            await connect(url, ca=hub.ca, proxy=none)
    await hub.connect(proxy_from_env=True)
    assert not proxy.requests
    await connect(url, ca=hub.ca, proxy_from_env=True)
    assert len(proxy.requests) == 1


def test_the_environment_applies_to_tls_and_not_to_loopback_or_what_is_listed(monkeypatch: pytest.MonkeyPatch) -> None:
    assert chosen("hub.test") is None
    monkeypatch.setenv("HTTPS_PROXY", "upper.test")
    monkeypatch.setenv("https_proxy", " ")
    assert (chosen("hub.test"), chosen("tcp://hub.test")) == ("upper.test:80", None)
    monkeypatch.setenv("https_proxy", "lower.test:8")
    monkeypatch.setenv("NO_PROXY", "Corp.Test, .lan,*.home  other.test:443,10.0.0.0/8,fd00::1,[fd00::2]:9,0.1,")
    for hub in "localhost a.localhost 127.0.0.9 ::1 ::ffff:127.0.0.1 0.0.0.0 corp.test a.b.CORP.test. x.lan".split():
        assert chosen(hub) is None, hub
    for hub in "x.home other.test:443 10.1.2.3 [fd00::1]:9 [fd00:0::2]:9".split():
        assert chosen(hub) is None, hub
    for hub in "notcorp.test test other.test 11.0.0.1 localhost.test fd00::2".split():
        assert chosen(hub) == "lower.test:8", hub
    monkeypatch.setenv("no_proxy", "*")
    assert (chosen("hub.test"), chosen("localhost", "given.test")) == (None, "given.test:80")
    monkeypatch.setenv("https_proxy", "socks5://lower.test")
    assert chosen("hub.test") is None
    monkeypatch.delenv("no_proxy")
    with pytest.raises(bhub.SetupError, match="https_proxy cannot be used"):
        chosen("hub.test")


def test_every_form_of_url_is_read_and_nothing_shows_the_password() -> None:
    hubs = parse_locations("hub.test")
    for url, location, login in [
        (" HTTP://proxy.test:3128/ ", "proxy.test:3128", None),
        ("http://ann@[::1]:8", "[::1]:8", b"ann:"),
        ("ann:secret%40/w@rd://é\udcff@proxy.test", "proxy.test:80", b"ann:secret@/w@rd://\xc3\xa9\xff"),
    ]:
        proxy = choose_proxies(hubs, url, False)[hubs[0]]
        assert (str(proxy.location), proxy.login) == (location, login) and "secret" not in repr(proxy)
    for url in ["socks5://a:secret@b", "https://b", "http://a:secret", "http://a:secret@", "a:secret\ud800@b"]:
        with pytest.raises(bhub.SetupError, match="http://") as error:
            choose_proxies(hubs, url, False)
        assert "secret" not in repr((error.value, error.value.__context__))


def test_a_hubs_address_cannot_add_to_the_request() -> None:
    assert parse_locations("[fe80::1%eth0]:9")[0].host == "fe80::1%eth0"
    with pytest.raises(bhub.SetupError):
        parse_locations("[fe80::1%x\r\nVia: y]:9")
