"""OpenSSL as a client, for the TLS options that rustls does not have."""

import socket
import ssl

import cbor2
import pytest
from conftest import Site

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
