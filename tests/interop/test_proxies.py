"""The hub behind a real haproxy, and its clients behind a real tinyproxy."""

import json
import socket

import pytest
from conftest import PROGRAMS, Site
from pebble import eventually, free_port, is_listening

TLS = '[tls]\ncert = "server.pem"\nkey = "server.key"\ngenerate = true\n'
ASK = b'{"bhubver":1,"id":1,"ir":{}}\n'


def is_served(port: int, source: str, kept: list[socket.socket], header: bytes = b"") -> bool:
    kept.append(socket.create_connection(("127.0.0.1", port), 30, (source, 0)))
    try:
        kept[-1].sendall(header + ASK)
        return b'"IR"' in kept[-1].recv(100)
    except ConnectionError:
        return False


@pytest.mark.parametrize("version", ["send-proxy", "send-proxy-v2"])
def test_behind_haproxy_the_real_clients_are_counted_and_a_forged_header_is_refused(site: Site, version: str) -> None:
    listen = 'address = "127.0.0.1:0"\ntls = false\nproxy_protocol = true\ntrusted_proxies = ["127.0.0.9"]'
    _, port = site.hub(f"[[listen]]\n{listen}\n[limits]\nconnections_per_address = 2")
    config, public = f"bhub{len(site.processes) - 1}.toml", free_port()
    (site.folder / "haproxy.cfg").write_text(f"""
        listen hub
            mode tcp
            bind 127.0.0.1:{public}
            server hub 127.0.0.1:{port} source 127.0.0.9 check inter 100ms {version}\n""")
    site.start("haproxy", "-f", "haproxy.cfg")
    eventually(lambda: is_listening(public))

    kept: list[socket.socket] = []
    sources = ["127.0.0.2"] * 3 + ["127.0.0.3"] * 2
    assert [is_served(public, source, kept) for source in sources] == [True, True, False, True, True]
    assert not is_served(port, "127.0.0.4", kept, b"PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n")
    status = json.loads(site.start(PROGRAMS / "bhd", "-c", config, "-p", "0", "status", "--json").communicate()[0])
    peers = [client["peer"].split(":")[0] for client in status["clients"]]
    assert (peers.count("127.0.0.2"), peers.count("127.0.0.3")) == (2, 2)
    assert status["totals"]["rejections"]["untrusted_proxy"] == 1


def tinyproxy(site: Site) -> int:
    """It takes the user ann with the password secret, and logs to tinyproxy.log."""
    port = free_port()
    settings = f'Listen 127.0.0.1\nPort {port}\nBasicAuth ann secret\nLogLevel Connect\nLogFile "tinyproxy.log"\n'
    (site.folder / "tinyproxy.conf").write_text(settings)
    site.start("tinyproxy", "-d", "-c", "tinyproxy.conf")
    eventually(lambda: is_listening(port))
    return port


@pytest.mark.parametrize("scheme", ["tls", "wss"])
def test_bhclient_holds_a_sealed_exchange_through_tinyproxy(site: Site, scheme: str) -> None:
    _, port = site.hub(f'[[listen]]\naddress = "127.0.0.1:0"\nprotocol = "auto"\n{TLS}')
    url, proxy = f"{scheme}://127.0.0.1:{port}", f"127.0.0.1:{tinyproxy(site)}"
    options = ["--ca", "ca.pem", "--proxy", f"http://ann:secret@{proxy}"]
    site.bhclient(url, "keygen", "worker.key")
    _, worker = site.station(
        url, *options, "--key", "worker.key", "serve", "upper", "--sealed-only", "--", "tr", "a-z", "A-Z"
    )
    assert site.bhclient(url, *options, "request", worker.split("/")[0] + "/upper", "hi").strip() == "HI"
    assert (site.folder / "tinyproxy.log").read_text().count(f"CONNECT 127.0.0.1:{port}") == 2

    for login, advice in [("", "asks for a password"), ("ann:guess@", "refused the user name or password")]:
        refused = site.start(PROGRAMS / "bhclient", "-s", url, "--ca", "ca.pem", "--proxy", login + proxy, "id")
        errors = refused.communicate(timeout=30)[1]
        assert refused.returncode == 1 and advice in errors and "guess" not in errors
