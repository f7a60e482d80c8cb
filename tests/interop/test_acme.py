"""The hub gets and renews its certificate from a real ACME server."""

import json
import socket
import ssl
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from conftest import PROGRAMS, Site
from pebble import Pebble, eventually, free_port


class Hub:
    def __init__(self, site: Site, pebble: Pebble, more: str = "", port: int = 0, directory: str = "") -> None:
        self.site, self.port, self.metrics = site, port or pebble.tls_port, free_port()
        self.config = site.folder / "bhub.toml"
        self.config.write_text(f"""
            [[listen]]
            address = "127.0.0.1:{self.port}"
            protocol = "auto"
            [access]
            anonymous = false
            [metrics]
            address = "127.0.0.1:{self.metrics}"
            [acme]
            names = ["hub.test"]
            accept_terms = true
            directory = "{directory or pebble.directory}"
            ca = "pebble.pem"
            {more}
        """)
        self.start()

    def start(self) -> None:
        self.process = self.site.start(PROGRAMS / "bhd", "--config", self.config)
        self.logged("listening on")

    def restart(self) -> None:
        self.process.kill()
        self.process.wait()
        self.start()

    def logged(self, text: str) -> str:
        assert self.process.stderr
        timer = threading.Timer(60, self.process.kill)
        timer.start()
        lines: list[str] = []
        try:
            for line in self.process.stderr:
                if text in line:
                    return str(line)
                lines.append(line)
        finally:
            timer.cancel()
        raise AssertionError(f"{text!r} was not logged: {lines}")

    def command(self, *arguments: str) -> str:
        process = self.site.start(PROGRAMS / "bhd", "--config", self.config, *arguments)
        output, errors = process.communicate(timeout=30)
        assert process.returncode == 0, errors
        return output

    def change(self, old: str, new: str) -> None:
        self.config.write_text(self.config.read_text().replace(old, new))
        self.command("reload")

    def status(self) -> Any:
        return json.loads(self.command("status", "--json"))["acme"]

    def serial(self, name: str = "hub.test", ca: str = "root.pem") -> str:
        """That of the certificate which the hub presents for this name. It must be from this CA."""
        trust = ssl.create_default_context(cafile=self.site.folder / ca)
        with trust.wrap_socket(socket.create_connection(("127.0.0.1", self.port), 10), server_hostname=name) as tls:
            return str((tls.getpeercert() or {})["serialNumber"])

    def metric_lines(self) -> list[str]:
        with socket.create_connection(("127.0.0.1", self.metrics), 10) as connection:
            connection.sendall(b"GET /metrics HTTP/1.1\r\n\r\n")
            return connection.makefile().read().splitlines()


@contextmanager
def front(site: Site, answer: Callable[[str], tuple[int, dict[str, str], object]]) -> Iterator[str]:
    """An HTTPS server with Pebble's certificate, for the answers that Pebble does not give."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, headers, body = answer(self.path)
            self.send_response(status)
            for header in (headers | {"Content-Type": "application/json"}).items():
                self.send_header(*header)
            self.send_header("Content-Length", str(len(json.dumps(body))))
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

        do_POST = do_GET

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(site.folder / "pebble.pem", site.folder / "pebble.key")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"https://localhost:{server.server_port}"
        server.shutdown()


def connections(hub: Hub) -> list[int]:
    """The numbers of the clients that have proved a key."""
    return [client["id"] for client in json.loads(hub.command("status", "--json"))["clients"] if client["identity"]]


def started(site: Site, **settings: object) -> Pebble:
    pebble = Pebble(site, **settings)
    pebble.start()
    return pebble


def test_a_certificate_comes_unaided_is_chosen_by_name_and_outlasts_a_restart(site: Site) -> None:
    pebble = started(site)
    hub = Hub(site, pebble, 'email = "ops@example.org"')
    hub.logged("got a certificate for hub.test")
    serial = hub.serial()
    assert hub.serial("localhost", "ca.pem") != serial
    assert {file.stat().st_mode & 0o777 for file in site.folder.glob("acme/*/*")} == {0o600}

    hub.restart()
    assert hub.serial() == serial
    hub.logged("the certificate for hub.test lasts until")
    assert eventually(lambda: hub.status()["next_order_at"] > time.time() + 86400)
    assert "lasts until" in hub.command("--check")
    assert pebble.orders() == 1


def test_a_renewal_drops_no_client_and_a_ca_that_is_down_leaves_the_old_certificate(site: Site) -> None:
    pebble = started(site, certificateValidityPeriod=12)
    hub = Hub(site, pebble)
    hub.change('["hub.test"]', '["hub.test", "localhost"]')
    hub.logged("got a certificate for hub.test, localhost")
    first, url, trust = hub.serial(), f"localhost:{hub.port}", ["--ca", "root.pem", "--key", "me.key"]
    site.bhclient(url, "keygen", "me.key")
    listener, address = site.station(url, *trust, "listen", "--count", "1")

    before = connections(hub)
    hub.logged("got a certificate")
    second = hub.serial()
    assert second != first
    assert len(before) == 1 and connections(hub) == before
    site.bhclient(url, *trust, "send", address, "still here")
    assert listener.communicate(timeout=30)[0] == "still here\n"

    pebble.stop()
    assert "onnection refused" in hub.logged("cannot renew the certificate")
    assert hub.serial() == second
    assert 'bhub_acme_failing{reason="unreachable"} 1' in hub.metric_lines()
    assert hub.status()["next_order_at"] > time.time() + 5

    # Pebble forgets its accounts when it stops.
    pebble.start()
    hub.command("reload")
    hub.logged("got a certificate")
    assert hub.serial() != second and hub.status()["failure"] is None


def test_the_challenge_passes_where_clients_need_certificates(site: Site) -> None:
    own = '[tls]\ncert = "server.pem"\nkey = "server.key"\ngenerate = true\nclient_ca = "ca.pem"'
    hub = Hub(site, started(site), own)
    hub.logged("got a certificate")
    assert hub.serial()


def test_a_hub_on_another_port_answers_over_http_and_has_an_external_account(site: Site) -> None:
    key = "AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8"
    pebble = started(site, externalAccountBindingRequired=True, externalAccountMACKeys={"ours": key})
    (site.folder / "account.txt").write_text(f"{key}=\r\n", encoding="utf-16")
    hub = Hub(site, pebble, f'http_address = "127.0.0.1:{pebble.http_port}"', port=free_port())
    assert "externalAccountRequired" in hub.logged("cannot get a certificate")
    hub.change("[acme]", '[acme]\nexternal_account_id = "ours"\nexternal_account_key_file = "account.txt"')
    hub.logged("got a certificate")
    assert hub.serial()


def test_with_both_challenges_a_closed_port_costs_one_try(site: Site) -> None:
    pebble = started(site)
    hub = Hub(site, pebble, f'http_address = "127.0.0.1:{free_port()}"')
    assert str(pebble.http_port) in hub.logged("cannot get a certificate")
    hub.command("reload")
    hub.logged("got a certificate")


def test_a_refusal_is_reported_in_the_words_of_the_ca_and_restarts_do_not_hurry_the_next_try(site: Site) -> None:
    pebble = started(site)
    hub = Hub(site, pebble, port=free_port())
    assert f"127.0.0.1:{pebble.tls_port}" in hub.logged("cannot get a certificate for hub.test: the CA says")
    assert f"127.0.0.1:{pebble.tls_port}" in hub.command("status")
    assert 'bhub_acme_failing{reason="unauthorized"} 1' in hub.metric_lines()
    assert hub.status()["next_order_at"] > time.time() + 60
    assert hub.serial("localhost", "ca.pem")
    for _ in range(3):
        hub.restart()
        hub.logged("cannot get a certificate")
    hub.restart()
    assert "the CA says" in hub.logged("no certificate is ordered before")
    assert hub.status()["next_order_at"] > time.time() + 3000 and pebble.orders() == 4


def test_a_rate_limit_is_waited_out_across_a_restart(site: Site) -> None:
    pebble = started(site)

    def answer(path: str) -> tuple[int, dict[str, str], object]:
        if path == "/dir":
            return 200, {}, json.loads(pebble.fetch(pebble.directory)) | {"newOrder": f"{url}/order"}
        problem = {"type": "urn:ietf:params:acme:error:rateLimited", "detail": "too many\n\x1b[2J"}
        return 429, {"Retry-After": "90000"}, problem

    with front(site, answer) as url:
        hub = Hub(site, pebble, directory=f"{url}/dir")
        assert "\x1b" not in hub.logged("(rateLimited): too many")
        hub.restart()
        hub.logged("no certificate is ordered before")
        assert hub.status()["next_order_at"] > time.time() + 89000


def test_renewal_follows_the_window_that_the_ca_gives(site: Site) -> None:
    pebble, starts = started(site), [time.time() + 10 * 86400]

    def answer(path: str) -> tuple[int, dict[str, str], object]:
        if path == "/dir":
            return 200, {}, json.loads(pebble.fetch(pebble.directory)) | {"renewalInfo": f"{url}/window"}
        start, end = (time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(starts[0] + more)) for more in (0, 100))
        return 200, {"Retry-After": "9" * 19}, {"suggestedWindow": {"start": start, "end": end}}

    with front(site, answer) as url:
        hub = Hub(site, pebble, directory=f"{url}/dir")
        hub.logged("got a certificate")
        first = hub.serial()
        eventually(lambda: abs(hub.status()["next_order_at"] - starts[0]) < 101)

        # The window has passed, and the hub no longer knows that its certificate is minutes old.
        starts[0] = time.time() - 1000
        subprocess.run("rm acme/*/orders.json", shell=True, cwd=site.folder, check=True)
        hub.restart()
        hub.logged("got a certificate")
        assert hub.serial() != first
        eventually(lambda: hub.status()["next_order_at"] > time.time() + 3000)


def test_a_directory_that_is_wrong_or_in_maintenance_is_reported_and_the_hub_recovers(site: Site) -> None:
    pebble = started(site)
    good = json.loads(pebble.fetch(pebble.directory))
    answers: list[tuple[int, dict[str, str], object]] = [(200, {}, good | {"newNonce": "not a url"})]
    with front(site, lambda _: answers[-1]) as url:
        hub = Hub(site, pebble, directory=f"{url}/dir")
        hub.logged("its newNonce is not a URL")
        answers.append((503, {}, {"type": "urn:ietf:params:acme:error:serverInternal", "detail": "back at noon"}))
        hub.command("reload")
        hub.logged("503 Service Unavailable: back at noon")
        answers.append((200, {}, good))
        hub.command("reload")
        hub.logged("got a certificate")


def test_a_ca_that_hangs_uses_up_no_tries_and_does_not_hold_up_a_change_of_ca(site: Site) -> None:
    pebble = started(site)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        hanging = f"https://localhost:{silent.getsockname()[1]}/dir"
        hub = Hub(site, pebble, directory=hanging)
        for _ in range(5):
            hub.logged("ordering a certificate")
            hub.restart()
        hub.logged("ordering a certificate")
        hub.change(hanging, pebble.directory)
        hub.logged("got a certificate")
        assert hub.status()["failures"] == 0
