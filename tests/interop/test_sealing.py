"""The construction that makes the test vectors, against docs/protocol.md and the real programs."""

import json
import os
import re
import socket
from typing import Any

import cbor2
import generate
from conftest import ROOT, Site
from construction import (
    REQUEST,
    RESPONSE,
    KeptSetup,
    Key,
    LiveSetup,
    card_id,
    check_live_card,
    lasting_card,
    proof_statement,
)

CONFIG = """
[[listen]]
address = "127.0.0.1:0"
tls = false
"""


class Client:
    def __init__(self, stream: socket.socket, key: Key) -> None:
        self.stream = stream
        self.decoder = cbor2.CBORDecoder(stream.makefile("rb"))
        self.key = key

    def read(self, command: str) -> Any:
        frame = self.decoder.decode()
        assert isinstance(frame, dict) and command in frame, frame
        return frame[command]

    def call(self, command: str, response: str, **fields: object) -> Any:
        self.stream.sendall(cbor2.dumps({"bhubver": 1, "id": 0, command: fields}))
        return self.read(response)

    def prove(self, dialled: str) -> None:
        signature = self.key.sign(proof_statement(self.call("hi", "HI")["rnd"], dialled))
        self.call("pf", "OK", key=self.key.spki, sig=signature, aud=dialled)

    def request(self, address: str, endpoint: str, payload: bytes) -> bytes:
        dst = f"{address}/{endpoint}"
        card = self.call("gc", "GC", dst=dst, req=True)["crd"]
        check_live_card(card, address)
        setup, mid = LiveSetup.new(self.key, card, os.urandom(32)), os.urandom(16)
        msg = setup.seal(1, mid, REQUEST, endpoint, payload)
        receipt = self.call("ms", "MS", dst=dst, mid=mid, flg=REQUEST, ttl=10_000, crd=card_id(card), msg=msg)
        assert receipt == {"sta": 0, "cnt": 1}

        reply = self.read("MI")
        assert (reply["key"], reply["mid"], reply["flg"]) == (address, mid, RESPONSE), reply
        return setup.open_response(mid, RESPONSE, reply["msg"])


def test_the_file_of_vectors_is_what_its_script_makes() -> None:
    is_current = generate.FILE.read_text() == generate.text()
    assert is_current, "run tests/vectors/generate.py"


def test_a_sealed_request_gets_a_sealed_reply(site: Site) -> None:
    _, port = site.hub(CONFIG)
    dialled = f"127.0.0.1:{port}"
    url = f"tcp://{dialled}"
    site.bhclient(url, "keygen", "server.key")
    program = 'echo "$BHUB_FROM" "$BHUB_SEALED_BY"; tr a-z A-Z'
    _, server = site.station(url, "--key", "server.key", "serve", "--sealed-only", "upper", "--", "sh", "-c", program)
    for key in [Key("ed25519", os.urandom(32)), Key("p256", b"\x01" + os.urandom(31))]:
        with socket.create_connection(("127.0.0.1", port), timeout=10) as stream:
            client = Client(stream, key)
            client.prove(dialled)
            assert client.request(server, "upper", b"hello").decode() == f"{key.address} {key.address}\nHELLO"


def test_the_vectors_for_kept_messages_follow_from_the_text_and_the_programs_agree(site: Site) -> None:
    block = (ROOT / "docs/protocol.md").read_text().split("```vectors\n")[1].split("```")[0]
    documented = {name: bytes.fromhex(digits) for name, digits in re.findall(r"(\w+) += ([0-9a-f \n]+)\n", block)}
    owner, sender, p256 = Key("ed25519", b"\x01" * 32), Key("ed25519", b"\x02" * 32), Key("p256", b"\x01" * 32)

    setup, mid = KeptSetup.new(sender, owner, b"\x03" * 32, made=2**40), bytes(range(16))
    msg = setup.seal(1, 2**40 + 1, 2**42, mid, "door", b"lock")
    computed = {"card": lasting_card(owner), "key": setup.key, "msg": msg, "p256": p256.mail_public()}
    assert documented == computed, {name: value.hex() for name, value in computed.items()}

    _, port = site.hub(CONFIG + '[mailbox]\ndir = "mail"')

    def listen(key: Key, count: int) -> str:
        (site.folder / "owner.key").write_bytes(key.pem())
        options = f"--key owner.key listen --mailbox --endpoint door --json --count {count}"
        return site.bhclient(f"tcp://127.0.0.1:{port}", *options.split())

    listen(owner, 0)
    listen(p256, 0)
    with socket.create_connection(("127.0.0.1", port), timeout=10) as stream:
        client, door = Client(stream, sender), f"{owner.address}/door"
        client.prove(f"127.0.0.1:{port}")
        assert client.call("bc", "GC", dst=door)["crd"] == computed["card"]
        assert client.call("bc", "GC", dst=f"{p256.address}/door")["crd"][1:33] == computed["p256"]
        assert client.call("ks", "MS", dst=door, mid=mid, msg=msg) == {"sta": 0, "cnt": 1}
    got = json.loads(listen(owner, 1))
    assert (got["payload"], got["from"], got["id"]) == ("lock", sender.address, mid.hex())
    assert got["sealed_at"] == "2004-11-03T19:53:47.777Z"
