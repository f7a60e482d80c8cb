"""Tokens from PyJWT and from jose, and the set-ups of docs/access.md as they are written."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
from base64 import urlsafe_b64encode
from hashlib import sha256
from hmac import digest
from pathlib import Path
from typing import Any

import cbor2
import jwt
import pytest
from conftest import PROGRAMS, ROOT, Site
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat

PrivateKey = ed25519.Ed25519PrivateKey | ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey

CONFIG = """
[[listen]]
address = "127.0.0.1:0"
tls = false

[access]
anonymous = false

[[access.issuer]]
key = ["EdDSA.pub", "ES256.pub", "RS256.pub"]
audience = "chat"
roles = ["viewer"]
"""
JOSE = """
import { SignJWT, importPKCS8 } from "jose";
const [alg, pem] = process.argv.slice(1);
const token = new SignJWT({ roles: ["viewer"] }).setProtectedHeader({ alg }).setSubject("ann").setAudience("chat");
console.log(await token.setIssuedAt().setExpirationTime("1m").sign(await importPKCS8(pem, alg)));
"""


def public_pem(key: PrivateKey) -> bytes:
    return key.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)


def start(site: Site) -> tuple[dict[str, PrivateKey], int]:
    keys: dict[str, PrivateKey] = {
        "EdDSA": ed25519.Ed25519PrivateKey.generate(),
        "ES256": ec.generate_private_key(ec.SECP256R1()),
        "RS256": rsa.generate_private_key(65537, 2048),
    }
    for algorithm, key in keys.items():
        (site.folder / f"{algorithm}.pub").write_bytes(public_pem(key))
    return keys, site.hub(CONFIG)[1]


def show(port: int, token: str) -> tuple[Any, bool]:
    """Gives the hub's answer to the token, and whether the client is then admitted."""
    with socket.create_connection(("127.0.0.1", port), timeout=10) as stream:
        decoder, answers = cbor2.CBORDecoder(stream.makefile("rb")), []
        for command, fields in [("hi", {}), ("tk", {"jwt": token}), ("ir", {})]:
            stream.sendall(cbor2.dumps({"bhubver": 1, "id": 0, command: fields}))
            answer = decoder.decode()
            assert isinstance(answer, dict)
            answers.append(answer)
        return answers[1], "IR" in answers[2]


def claims(**changes: object) -> dict[str, object]:
    good = {"sub": "ann", "aud": "chat", "exp": int(time.time()) + 60, "roles": ["viewer"]}
    return {name: value for name, value in (good | changes).items() if value is not None}


def test_tokens_from_pyjwt_and_jose_are_accepted(site: Site) -> None:
    keys, port = start(site)
    for algorithm, key in keys.items():
        pem = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode()
        node = ["node", "--input-type=module", "-e", JOSE, algorithm, pem]
        for token in [
            jwt.encode(claims(), key, algorithm),
            jwt.encode(claims(aud=["api", "chat"], exp=time.time() + 60, roles=None), key, algorithm, {"kid": "1"}),
            subprocess.check_output(node, cwd=ROOT / "target/node", text=True),
        ]:
            answer, is_admitted = show(port, token)
            assert is_admitted and 30_000 < answer["OK"]["ttl"] <= 60_000, (algorithm, answer)


def test_a_bad_token_gives_nothing_and_gets_its_reason(site: Site) -> None:
    keys, port = start(site)

    def signed(**changes: object) -> str:
        return jwt.encode(claims(**changes), keys["ES256"], "ES256")

    def by_hand(algorithm: str, secret: bytes) -> str:
        def text(data: bytes) -> str:
            return urlsafe_b64encode(data).decode().rstrip("=")

        body = ".".join(text(json.dumps(part).encode()) for part in [{"alg": algorithm}, claims()])
        return f"{body}.{text(digest(secret, body.encode(), sha256)) if secret else ''}"

    header, _, signature = signed().split(".")
    for token, reason in [
        (by_hand("none", b""), 'its alg is "none"'),
        (by_hand("HS256", public_pem(keys["RS256"])), 'its alg is "HS256"'),
        (by_hand("ES256", b""), "not signed by"),
        (jwt.encode(claims(), keys["RS256"], "PS256"), "use ES256 and EdDSA and RS256"),
        (jwt.encode(claims(), ec.generate_private_key(ec.SECP256R1()), "ES256"), "not signed by"),
        (f"{header}.{signed(sub='eve').split('.')[1]}.{signature}", "not signed by"),
        (signed(aud="api"), 'its aud is "api", and this hub expects "chat"'),
        (signed(aud=None), "it needs aud"),
        (signed(exp=int(time.time()) - 5), "it expired"),
        (signed(exp=None), "it needs exp"),
        (signed(exp=int(time.time() * 1000)), "milliseconds"),
        (signed(nbf=int(time.time()) + 600), "its nbf"),
        (signed(sub=None), "it needs sub"),
        (signed(sub="a\nb"), "control character"),
        (signed(roles=["viewer", "admin"]), 'may not give the role "admin"'),
        (signed(roles="viewer"), "must be a list"),
        (signed(key="ann"), "must be a k. address"),
        ("hello", "not a JWT"),
    ]:
        answer, is_admitted = show(port, token)
        assert not is_admitted and answer["ER"]["sta"] == 8 and reason in answer["ER"]["txt"], (reason, answer)


@pytest.mark.parametrize("number", range(3))
def test_a_set_up_runs_as_written(number: int, tmp_path: Path) -> None:
    page = (ROOT / "docs/access.md").read_text()
    pattern = r"```toml\n(.*?)```.*?```sh\n(.*?)```.*?```text\n(.*?)```"
    config, script, expected = re.findall(pattern, page, re.DOTALL)[number]
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = str(probe.getsockname()[1])
    (tmp_path / "hub.toml").write_text(config.replace("3030", port))
    path = f"{PROGRAMS}:{Path(sys.executable).parent}:{os.environ['PATH']}"
    environment = {"PATH": path, "BHUB_PORT": port, "XDG_RUNTIME_DIR": str(tmp_path)}
    command = ["bash", "-e", "-c", script.replace("3030", port)]
    with (tmp_path / "output").open("w") as output:
        shell = subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=output, start_new_session=True)
    try:
        assert shell.wait(60) == 0
    finally:
        os.killpg(shell.pid, signal.SIGKILL)
    assert (tmp_path / "output").read_text() == expected
