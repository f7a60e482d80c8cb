"""Keys, certificates, tokens, and connections that fail or are lost."""

import asyncio
import codecs
import os
import signal
import socket
import ssl
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import pytest
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import BestAvailableEncryption, Encoding, NoEncryption, PrivateFormat
from hubs import Hub, Proxy, connect, next_event

import bhub

TOKENS_ONLY = "access = { anonymous = false, allow = [] }"


async def test_key_files_are_those_of_bhclient(hub: Hub) -> None:
    hub.start()
    assert hub.bhclient("keygen", "rust.key") == bhub.Key.load(hub.folder / "rust.key").address
    p256 = ec.generate_private_key(ec.SECP256R1())
    for number, key in enumerate(
        [
            bhub.Key.generate(),
            bhub.Key.from_pem(p256.private_bytes(Encoding.PEM, PrivateFormat.TraditionalOpenSSL, NoEncryption())),
        ]
    ):
        path = hub.folder / f"{number}.key"
        key.save(path)
        assert path.stat().st_mode & 0o777 == 0o600
        assert key.address in hub.bhclient("--key", str(path), "id")
        client = await hub.connect(key=path)
        inbox = await client.inbox()
        await asyncio.to_thread(hub.bhclient, "send", key.address, "from Rust")
        assert (await inbox.recv()).payload == b"from Rust"
    with pytest.raises(bhub.SetupError, match="exists"):
        key.save(path)


def test_a_key_loads_however_it_was_saved(tmp_path: Path) -> None:
    key, path = bhub.Key.generate(), tmp_path / "me.key"
    pem = key.to_pem()
    for content in [
        codecs.BOM_UTF8 + pem.encode(),
        pem.replace("\n", "\r\n").encode("utf-16"),
        pem.encode("utf-16-le"),
        pem.encode("utf-16-be"),
        pem.replace("\n", "\r").encode(),
        textwrap.indent(pem, "  ").replace("\n", " \n").encode(),
        pem.replace("\n", " ").encode(),
        pem.replace("\n", "\\n").encode(),
        b"Bag Attributes\n" + pem.encode(),
    ]:
        path.write_bytes(content)
        assert bhub.Key.load(path).address == key.address
    reading, writing = os.pipe()
    os.write(writing, pem.encode())
    os.close(writing)
    assert bhub.Key.load(f"/dev/fd/{reading}").address == key.address
    os.close(reading)


def test_a_bad_key_is_explained_and_never_shown(tmp_path: Path) -> None:
    key = bhub.Key.generate()
    pem, private = key.to_pem(), key._private
    secret = pem.splitlines()[1]
    other_kind = rsa.generate_private_key(65537, 2048)
    cases: list[tuple[str | bytes, str]] = [
        ("", "it is empty"),
        (secret, "not PEM"),
        (pem[:-30], "cut short"),
        (pem.replace(secret, secret[:-3] + "!"), "base64"),
        (pem.replace(secret, secret[:-8]), "damaged"),
        (pem.replace("PRIVATE", "PUBLIC"), "no private key"),
        (private.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, BestAvailableEncryption(b"x")), "encrypted"),
        (private.private_bytes(Encoding.PEM, PrivateFormat.OpenSSH, NoEncryption()), "SSH key"),
        (other_kind.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()), "not an Ed25519 or P-256"),
    ]
    for content, why in cases:
        with pytest.raises(bhub.SetupError, match=why) as error:
            bhub.Key.from_pem(content)
        assert secret[-20:-10] not in str(error.value)
    for path, why in [(tmp_path / "absent", "no such file"), (tmp_path, "directory"), (Path("/dev/zero"), "4 MiB")]:
        with pytest.raises(bhub.SetupError, match=why):
            bhub.Key.load(path)
    with pytest.raises(bhub.SetupError) as error:
        bhub.Key.load(secret)
    assert secret not in str(error.value) + repr(key)


async def test_the_hubs_certificate_is_checked(hub: Hub, tmp_path: Path) -> None:
    hub.start()
    for trusted in (hub.ca.read_text(), hub.ca.read_text().encode("utf-16"), hub.folder / "certs/server.pem"):
        assert await (await hub.connect(ca=trusted)).ping() > 0
    with pytest.raises(bhub.CertificateError, match="give ca= the hub's ca.pem"):
        await hub.connect(ca=None)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(hub.folder / "certs/server.pem", hub.folder / "certs/server.key")
    async with await asyncio.start_server(lambda _, writer: writer.close(), "127.0.0.2", 0, ssl=context) as server:
        with pytest.raises(bhub.CertificateError, match="is not for 127.0.0.2"):
            await connect(f"127.0.0.2:{server.sockets[0].getsockname()[1]}", ca=hub.ca)
    with pytest.raises(bhub.SetupError, match="holds no certificate"):
        await hub.connect(ca=hub.folder / "certs/ca.key")
    (tmp_path / "other").mkdir()
    other = Hub(tmp_path / "other").start()
    other.stop()
    with pytest.raises(bhub.CertificateError, match="not signed by the given CA"):
        await hub.connect(ca=other.ca)


async def test_a_wrong_address_is_explained(hub: Hub) -> None:
    hub.start()
    with pytest.raises(bhub.ProtocolError, match="expects TLS"):
        await connect(f"tcp://127.0.0.1:{hub.port}")
    hub.stop()
    with pytest.raises(bhub.UnreachableError, match=f"cannot connect to 127.0.0.1:{hub.port}: .* is bhd running"):
        await hub.connect()
    hub.start(listener="tls = false")
    with pytest.raises((bhub.TlsError, bhub.UnreachableError), match="tcp://"):
        await connect(f"127.0.0.1:{hub.port}", ca=hub.ca)
    for url, why in [
        ("wss://localhost", "speaks tls://"),
        ("localhost:0", "port"),
        ("", "HOST"),
        ("a:pw@b", "no user"),
    ]:
        with pytest.raises(bhub.SetupError, match=why):
            await connect(url)


async def test_several_hubs_are_tried_in_turn_and_one_can_be_waited_for(hub: Hub) -> None:
    hub.start().stop()
    waiting = asyncio.create_task(hub.connect(wait_for_hub=True))
    with pytest.raises(bhub.UnreachableError):
        await hub.connect()
    hub.resume()
    assert (await waiting).connection_state == "connected"
    assert await (await connect(f"tcp://127.0.0.1:{hub.port}, {hub.url}", ca=hub.ca)).ping() > 0


async def test_a_client_certificate_gives_an_address_a_name_and_roles(hub: Hub) -> None:
    hub.start(tls='client_ca = "certs/ca.pem"')
    hub.bhd("cert", "issue", "ann", "--role", "operator")
    certificate, key = hub.folder / "certs/ann.pem", hub.folder / "certs/ann.key"
    first = await hub.connect(certificate=certificate, key=key)
    second = await hub.connect(certificate=(certificate.read_text() + key.read_text()).encode("utf-16"))
    inbox = await first.inbox()
    await second.send(first.address, "hi")
    message = await inbox.recv()
    assert first.address == message.sealed_by == bhub.Key.load(key).address
    assert (message.sender_name, message.sender_roles) == ("ann", ("operator",))
    with pytest.raises(bhub.DeniedError, match="only clients with a certificate"):
        await hub.connect()
    with pytest.raises(bhub.SetupError, match="not the certificate of that key"):
        await hub.connect(certificate=certificate, key=bhub.Key.generate())
    with pytest.raises(bhub.SetupError, match="holds no private key"):
        await hub.connect(certificate=certificate)


async def test_a_token_admits_its_bearer_and_nobody_else(hub: Hub) -> None:
    hub.configure(TOKENS_ONLY)
    token = hub.bhd("token", "issue", "ann")
    hub.resume()
    (hub.folder / "token").write_text(f"Bearer {token}\r\n", "utf-16")
    for given in (token, hub.folder / "token", str(hub.folder / "token"), lambda: token):
        assert await (await hub.connect(token=given)).ping() > 0
    refused: list[dict[str, Any]] = [{}, {"key": bhub.Key.generate()}, {"token": token[:-6] + "AAAAAA"}]
    for options in refused:
        with pytest.raises(bhub.DeniedError) as error:
            await hub.connect(**options)
        assert token[:40] not in str(error.value)


async def test_a_token_is_renewed_though_its_callback_fails_at_first(hub: Hub) -> None:
    hub.configure(TOKENS_ONLY, listener="tls = false")
    long = hub.bhd("token", "issue", "ann")
    short = hub.resume().bhd("token", "issue", "ann", "--for", "5s")
    answers, proxy, renewed = [long, None, short], Proxy(), asyncio.Event()

    async def fetch() -> str:
        return answers.pop() or str(1 / 0)

    client = await proxy.connect(hub, token=fetch)
    proxy.on_request = lambda frame: renewed.set() if frame.get("tk") == {"jwt": long} else None
    assert "ZeroDivisionError" in str((await next_event(client.events(), "token_not_renewed")).error)
    await renewed.wait()
    await client.ping()
    assert client.id == 1 and any(frame.get("OK", {}).get("ttl", 0) > 60_000 for frame in proxy.from_hub)


async def test_everything_is_restored_after_a_restart(hub: Hub) -> None:
    worker, boss = await hub.start().connect_with_key(), await hub.connect()
    requests, watch, events = await worker.serve("work"), await worker.watch("team"), worker.events()
    await worker.join("team")
    await worker.join("old")
    await boss.send(f"{worker.address}/work", "before")
    asking = asyncio.create_task(boss.request(f"{worker.address}/work", "lost"))
    assert [(await requests.recv()).payload for _ in range(2)] == [b"before", b"lost"]
    assert [(await watch.recv()).kind for _ in range(2)] == ["snapshot", "joined"]

    hub.stop()
    with pytest.raises(bhub.DisconnectedError) as lost:
        await asking
    assert lost.value.may_have_arrived
    await next_event(events, "disconnected")
    with pytest.raises(bhub.DisconnectedError) as unsent:
        await worker.send(worker.address, "")
    assert not unsent.value.may_have_arrived and worker.connection_state == "reconnecting"
    with pytest.raises(bhub.DisconnectedError):
        await worker.leave("old")
    with pytest.raises(bhub.DisconnectedError):
        await worker.send(1, "a number is never held", wait_for_connection=30)
    held = asyncio.create_task(worker.send(f"{worker.address}/work", "held", wait_for_connection=30))

    hub.resume()
    await next_event(events, "reconnected")
    await held
    await boss.connected()
    await boss.send("g.team/work", "after")
    assert [(await requests.recv()).payload for _ in range(2)] == [b"held", b"after"]
    assert await watch.recv() == bhub.Presence("snapshot", (bhub.Contact(worker.id, worker.address),))
    assert await boss.members("old") == []


async def test_a_request_is_answered_while_the_rest_is_still_being_restored(hub: Hub) -> None:
    proxy = Proxy()
    hub.start(listener=f"tls = false\ndialled_as = {[proxy.name]}")
    worker, boss = await proxy.connect(hub), await hub.connect()
    requests, watch = await worker.serve("work"), await boss.watch("team")
    await worker.join("team")
    proxy.trick = lambda frame: [] if "OK" in frame and "jn" in proxy.to_hub[-1] else [frame]
    proxy.upstream.abort()
    assert sorted([(await watch.recv()).kind for _ in range(4)]) == ["joined", "joined", "left", "snapshot"]
    asking = asyncio.create_task(boss.request("g.team/work", "question"))
    request = await requests.recv()
    assert worker.connection_state == "reconnecting"
    await request.reply("answer")
    assert await asking == b"answer"


async def test_a_recipient_that_restarts_is_followed_to_its_new_card(hub: Hub) -> None:
    alice, key = await hub.start().connect(), bhub.Key.generate()
    for payload in (b"first run", b"second run"):
        async with bhub.connect(hub.url, ca=hub.ca, key=key) as bob, bob.inbox() as inbox:
            try:
                await alice.send(key.address, payload)
            except bhub.RefusedError as error:
                # The old card is trusted for 10 ms after its last use.
                assert error.status == bhub.Status.STALE_CARD
                await alice.send(key.address, payload)
            assert (await inbox.recv()).payload == payload


async def test_a_hub_that_hangs_is_given_up(hub: Hub) -> None:
    client = await hub.start('limits = { dead_peer_timeout = "1s" }').connect()
    events = client.events()
    assert hub.process
    hub.process.send_signal(signal.SIGSTOP)
    assert "silent" in str((await next_event(events, "disconnected")).error)
    hub.process.send_signal(signal.SIGCONT)
    await next_event(events, "reconnected")


async def test_a_client_that_is_kicked_or_may_not_reconnect_ends(hub: Hub) -> None:
    kicked, once = await hub.start().connect(), await hub.connect(reconnect=False)
    inbox = await kicked.inbox()
    hub.bhd("kick", kicked.address)
    with pytest.raises(bhub.DeniedError):
        await anext(inbox)
    assert [event.kind async for event in kicked.events()] == ["closed"]
    hub.stop()
    assert isinstance(await once.closed(), bhub.DisconnectedError)


async def test_a_cancelled_connect_leaves_nothing_running(hub: Hub) -> None:
    hub.start().stop()
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(hub.connect(wait_for_hub=True), 0.1)
    others = asyncio.all_tasks() - {asyncio.current_task()}
    await asyncio.gather(*others, return_exceptions=True)
    assert len(asyncio.all_tasks()) == 1


async def test_a_client_connects_while_the_program_uses_all_of_asyncios_threads(hub: Hub) -> None:
    hub.configure(TOKENS_ONLY)
    token, finished, loop = hub.bhd("token", "issue", "ann"), threading.Event(), asyncio.get_running_loop()
    loop.set_default_executor(ThreadPoolExecutor(1))
    job = loop.run_in_executor(None, finished.wait)
    try:
        async with asyncio.timeout(10):
            await connect(f"localhost:{hub.resume().port}", ca=hub.ca, token=lambda: token)
    finally:
        finished.set()
        await job


async def test_each_address_of_a_name_is_tried(hub: Hub, monkeypatch: pytest.MonkeyPatch) -> None:
    with socket.socket() as refusing, socket.create_server(("127.0.0.1", 0), backlog=0) as full:
        refusing.bind(("127.0.0.1", 0))
        addresses = [refusing.getsockname(), full.getsockname(), ("127.0.0.1", hub.start().port)]
        with socket.create_connection(full.getsockname()):
            found = [(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP, "", each) for each in addresses]
            monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: found)
            client = await connect("localhost", ca=hub.ca)
    assert client._calls.stream
    assert client._calls.stream.transport.get_extra_info("socket").getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


async def test_files_are_found_again_after_a_change_of_folder(hub: Hub, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.chdir(hub.start().folder)
    events = (await hub.connect(ca="certs/ca.pem")).events()
    monkeypatch.chdir("certs")
    hub.stop()
    hub.resume()
    assert [(await anext(events)).kind for _ in range(2)] == ["disconnected", "reconnected"]


async def test_a_token_callback_that_has_run_out_says_so(hub: Hub) -> None:
    with pytest.raises(bhub.UnreachableError, match="cannot get a token: .*StopIteration"):
        await hub.start().connect(token=iter([]).__next__)


def test_a_key_that_cannot_be_saved_leaves_no_file(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    def fail(_: int) -> None:
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(bhub.SetupError, match="No space"):
        bhub.Key.generate().save(tmp_path / "me.key")
    assert not list(tmp_path.iterdir())


async def test_a_client_outlasts_a_shortage_of_threads(hub: Hub, monkeypatch: pytest.MonkeyPatch) -> None:
    def fail(_: threading.Thread) -> None:
        raise RuntimeError("can't start new thread")

    events = (await hub.start().connect()).events()
    hub.stop()
    hub.resume()
    with monkeypatch.context() as patch:
        patch.setattr(threading.Thread, "start", fail)
        await anext(events)
        assert "thread" in str((await next_event(events, "disconnected")).error)
    await next_event(events, "reconnected")
