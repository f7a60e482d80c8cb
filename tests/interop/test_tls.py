"""OpenSSL as a client, for the TLS options that rustls does not have."""

import socket
import ssl

import cbor2
import pytest
from conftest import Site
from cryptography import x509

CONFIG = """
[[listen]]
address = "127.0.0.1:0"
[tls]
cert = "server.pem"
key = "server.key"
generate = true
"""
NO_EXTENDED_MASTER_SECRET = 1  # SSL_OP_NO_EXTENDED_MASTER_SECRET of OpenSSL 3


@pytest.mark.parametrize("extended", [True, False])
def test_tls_1_2_has_an_exporter_only_with_the_extended_master_secret(site: Site, extended: bool) -> None:
    _, port = site.hub(CONFIG)
    context = ssl.create_default_context(cafile=site.folder / "ca.pem")
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    if not extended:
        context.options |= NO_EXTENDED_MASTER_SECRET
    with context.wrap_socket(socket.create_connection(("127.0.0.1", port), 10), server_hostname="localhost") as stream:
        stream.sendall(cbor2.dumps({"bhubver": 1, "id": 0, "hi": {}}))
        frame = cbor2.loads(stream.recv(4096))
        assert isinstance(frame, dict) and ("tls" in frame["HI"]) == extended


def test_a_version_1_client_certificate_is_named_with_its_fix(site: Site) -> None:
    hub, port = site.hub(CONFIG + 'client_ca = "ca.pem"\n')
    for command in [
        "req -new -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=old -keyout old.key -out old.csr",
        "x509 -req -in old.csr -CA ca.pem -CAkey ca.key -out old.pem",
    ]:
        assert site.start("openssl", *command.split()).wait() == 0
    if x509.load_pem_x509_certificate((site.folder / "old.pem").read_bytes()).version != x509.Version.v1:
        # From OpenSSL 3.2 on, only this option makes one.
        command = "req -x509v1 -in old.csr -CA ca.pem -CAkey ca.key -out old.pem"
        assert site.start("openssl", *command.split()).wait() == 0
    site.station(f"localhost:{port}", "--ca", "ca.pem", "--cert", "old.pem", "--key", "old.key", "id")
    assert hub.stderr
    line = next(line for line in hub.stderr if "handshake" in line)
    assert "X.509 version 1" in line and "bhd cert issue" in line and "Other" not in line
