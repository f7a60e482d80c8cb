"""What needs a later NATS than the oldest that bhub supports."""

import pytest
from conftest import Site

LISTEN = '[[listen]]\naddress = "127.0.0.1:0"\n'
GENERATE = '[tls]\ncert = "server.pem"\nkey = "server.key"\ngenerate = true\n'


@pytest.mark.parametrize("handshake_first", ["true", "false"])
def test_hubs_link_whether_or_not_nats_starts_with_tls(site: Site, handshake_first: str) -> None:
    site.hub(LISTEN + GENERATE)[0].kill()
    nats = site.nats(f"tls {{ cert_file: server.pem, key_file: server.key, handshake_first: {handshake_first} }}")
    cluster = f'tls = false\n[cluster]\nservers = ["tls://localhost:{nats}"]\nca = "ca.pem"\nhub_number = '
    one, two = (f"tcp://127.0.0.1:{site.hub(LISTEN + cluster + number)[1]}" for number in "12")
    _, worker = site.station(one, "serve", "upper", "--", "tr", "a-z", "A-Z")
    assert site.bhclient(two, "request", f"{worker}/upper", "hello").strip() == "HELLO"
