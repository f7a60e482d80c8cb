"""The vectors for live seals, their responses and kept seals."""

from itertools import count

from construction import (
    CLEAR,
    CONFIRM,
    ERROR,
    HOUR,
    REQUEST,
    RESPONSE,
    Encapsulation,
    KeptSetup,
    Key,
    LiveSetup,
    counting,
    stamp,
    take_prefixed,
)
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature
from key_vectors import CARDS, KEYS, RUN, CompressedKey, Impostor, RawSignatureKey, Vector, flipped

EPHEMERAL = 0xE0
MADE, EXPIRES = 2**40, 2**42
P256_ORDER = 0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551


def live_setup(sender: Key, recipient: str = "ed25519_a", first: int = EPHEMERAL) -> LiveSetup:
    return LiveSetup.new(sender, CARDS[recipient], counting(first))


def bad_signers() -> dict[str, Key]:
    """Senders whose seal is right in all but the signature, so that only its check can refuse them."""
    p256 = KEYS["p256_b"]
    return {
        "an Ed25519 signature by another key": Impostor(KEYS["ed25519_a"], KEYS["ed25519_b"]),
        "a P-256 signature by another key": Impostor(KEYS["p256_a"], p256),
        "a signer with a compressed point": CompressedKey(p256),
        "a signature that is not ASN.1": RawSignatureKey(p256.kind, p256.secret),
    }


def live_seals() -> list[Vector]:
    cases = [
        ("a request", "ed25519_b", "ed25519_a", 1, stamp(RUN, 7, 5000), REQUEST, "upper", b"hello"),
        ("an empty one-way message", "ed25519_b", "ed25519_a", 1, stamp(RUN, 1), 0, "", b""),
        ("a late message of its set-up", "ed25519_a", "p256_a", 2**24, stamp(RUN, 2**33), 0, "a/b:c", counting(0, 300)),
        ("to be confirmed", "p256_b", "ed25519_a", 2, stamp(RUN, 2, 60_000), CONFIRM, "door", b"lock"),
        ("from a key that is not proved", "p256_b", "p256_a", 1, stamp(RUN, 1, 5000, False), REQUEST, "upper", b"hi"),
        ("a request with no stamp", "ed25519_b", "ed25519_a", 1, counting(0, 16), REQUEST, "upper", b"hello"),
    ]
    vectors: list[Vector] = []
    for index, (name, sender, recipient, n, mid, flags, endpoint, payload) in enumerate(cases):
        setup = live_setup(KEYS[sender], recipient, EPHEMERAL + index)
        answers = {REQUEST: [(RESPONSE, payload.upper()), (RESPONSE | ERROR, b"no")], CONFIRM: [(RESPONSE, b"")]}
        responses = [
            {
                "flg": flg,
                "nonce": counting(flg, 12),
                "payload": text,
                "msg": setup.seal_response(counting(flg, 12), mid, flg, text),
            }
            for flg, text in answers.get(flags, [])
        ]
        vectors.append(
            {
                "name": name,
                "sender": sender,
                "recipient": recipient,
                "ephemeral_first_byte": EPHEMERAL + index,
                "n": n,
                "mid": mid,
                "flg": flags,
                "endpoint": endpoint,
                "payload": payload,
                "info": setup.info,
                "enc": setup.enc,
                "message_key": setup.message_key,
                "reply_key": setup.reply_key,
                "msg": setup.seal(n, mid, flags, endpoint, payload),
                "responses": responses,
            }
        )
    return vectors


def bad_live_seals() -> list[Vector]:
    sender, card, mid = KEYS["ed25519_b"], CARDS["ed25519_a"], stamp(RUN, 7, 5000)

    def seal(setup: LiveSetup, n: int = 1) -> bytes:
        return setup.seal(n, mid, REQUEST, "upper", b"hello")

    setup, other_version = live_setup(sender), live_setup(sender)
    other_version.header = b"\x02" + setup.header[1:]
    msg, header = seal(setup), len(setup.header)
    cases: dict[str, Vector] = {
        "another mid": {"mid": flipped(mid, 7)},
        "other flags": {"flg": CONFIRM},
        "another endpoint": {"endpoint": "lower"},
        "no endpoint": {"endpoint": ""},
        "another recipient": {"recipient": "p256_a"},
        "an unknown version": {"msg": seal(other_version)},
        "a changed card id": {"msg": flipped(msg, 1)},
        "a changed enc": {"msg": flipped(msg, 9)},
        "a changed n": {"msg": flipped(msg, header)},
        "a changed ciphertext": {"msg": flipped(msg, header + 8)},
        "a changed tag": {"msg": flipped(msg, -1)},
        "n is 0": {"msg": seal(setup, 0)},
        "an enc of low order": {"msg": seal(LiveSetup(sender, card, Encapsulation(card[1:33], bytes(32), bytes(32))))},
        "cut short": {"msg": msg[:-1]},
        "cut after n": {"msg": msg[: header + 8]},
        "cut inside the signer": {"msg": msg[:50]},
        "a byte too many": {"msg": msg + b"\x00"},
        "empty": {"msg": b""},
    }
    cases |= {name: {"msg": seal(live_setup(key))} for name, key in bad_signers().items()}
    good: Vector = {"recipient": "ed25519_a", "mid": mid, "flg": REQUEST, "endpoint": "upper", "msg": msg}
    return [{"name": name} | good | change for name, change in cases.items()]


def bad_responses() -> list[Vector]:
    setup, mid, nonce = live_setup(KEYS["ed25519_b"]), stamp(RUN, 7, 5000), counting(1, 12)
    msg, under_message_key = setup.seal_response(nonce, mid, RESPONSE, b"HELLO"), live_setup(KEYS["ed25519_b"])
    under_message_key.reply_key = setup.message_key
    cases: dict[str, Vector] = {
        "the response to another message": {"msg": setup.seal_response(nonce, stamp(RUN, 6, 5000), RESPONSE, b"HELLO")},
        "made into an error": {"flg": RESPONSE | ERROR},
        "an error made into a reply": {"msg": setup.seal_response(nonce, mid, RESPONSE | ERROR, b"no")},
        "in the clear": {"flg": RESPONSE | CLEAR, "msg": b"HELLO"},
        "under the message key": {"msg": under_message_key.seal_response(nonce, mid, RESPONSE, b"HELLO")},
        "a changed nonce": {"msg": flipped(msg, 0)},
        "a changed tag": {"msg": flipped(msg, -1)},
        "a nonce alone": {"msg": nonce},
        "empty": {"msg": b""},
    }
    good: Vector = {"seal": "a request", "reply_key": setup.reply_key, "mid": mid, "flg": RESPONSE, "msg": msg}
    return [{"name": name} | good | change for name, change in cases.items()]


def live_sequences() -> list[Vector]:
    first, second = (live_setup(KEYS["ed25519_b"], first=EPHEMERAL + index) for index in range(2))
    other_signer = live_setup(KEYS["p256_b"], first=EPHEMERAL + 2)

    def step(opens: bool, setup: LiveSetup, n: int, mid: bytes, endpoint: str = "door", broken: bool = False) -> Vector:
        msg = setup.seal(n, mid, 0, endpoint, b"lock")
        return {"mid": mid, "flg": 0, "endpoint": endpoint, "msg": flipped(msg, -1) if broken else msg, "opens": opens}

    one, two, three, unstamped = stamp(RUN, 1), stamp(RUN, 2), stamp(RUN, 3), counting(0, 16)
    cases = {
        "a gap is allowed": [step(True, first, 1, one), step(True, first, 3, three)],
        "a replay": [step(True, first, 1, one), step(False, first, 1, one), step(True, first, 2, two)],
        "a replay with no stamp": [step(True, first, 1, unstamped), step(False, first, 1, unstamped)],
        "a lower n with no stamp": [step(True, first, 2, unstamped), step(False, first, 1, unstamped)],
        "a lower serial in another set-up": [step(True, second, 1, three), step(False, first, 1, one)],
        "the same serial in another set-up": [step(True, first, 1, one), step(False, second, 1, one)],
        "a lower serial at another endpoint": [step(True, first, 1, three), step(True, second, 1, one, "gate")],
        "a lower serial in another run": [step(True, first, 1, three), step(True, second, 1, stamp(counting(7, 6), 1))],
        "a lower serial from another signer": [step(True, first, 1, three), step(True, other_signer, 1, one)],
        "a broken message uses up no n and no serial": [
            step(True, first, 1, one),
            step(False, first, 3, three, broken=True),
            step(True, first, 2, two),
        ],
    }
    return [{"name": name, "recipient": "ed25519_a", "messages": steps} for name, steps in cases.items()]


def kept_setup(sender: Key, owner: str = "ed25519_a", made: int = MADE, proved: int = 1) -> KeptSetup:
    return KeptSetup.new(sender, KEYS[owner], counting(EPHEMERAL), made, proved)


def ecdsa_numbers(made: int) -> tuple[int, int]:
    """r and s in the header of a P-256 sender's set-up that was made at this time."""
    _, rest = take_prefixed(kept_setup(KEYS["p256_b"], made=made).header[42:])
    return decode_dss_signature(take_prefixed(rest)[0])


def kept_seals() -> list[Vector]:
    # Code that turns ASN.1 into WebCrypto's fixed-length form has to pad these, and some libraries refuse a high s.
    short_r = next(made for made in count(MADE) if ecdsa_numbers(made)[0] < 2**247)
    short_s = next(made for made in count(MADE) if ecdsa_numbers(made)[1] < 2**247)
    high_s = next(made for made in count(MADE) if ecdsa_numbers(made)[1] > P256_ORDER // 2)
    cases = [
        ("with an expiry", "ed25519_b", "ed25519_a", MADE, 1, 1, 1, EXPIRES, "door", b"lock"),
        ("empty, from a key that is not proved", "ed25519_b", "ed25519_a", MADE + 1, 0, 1, 0, 0, "", b""),
        ("late in its set-up", "ed25519_a", "p256_a", MADE, 1, 2**24, HOUR - 1, 0, "a/b:c", counting(0, 300)),
        ("between P-256 keys", "p256_b", "p256_a", MADE, 1, 2, 1, EXPIRES, "door", b"lock"),
        ("a signature with a short r", "p256_b", "ed25519_a", short_r, 1, 1, 0, 0, "door", b"lock"),
        ("a signature with a short s", "p256_b", "ed25519_a", short_s, 1, 2, 0, 0, "door", b"lock"),
        ("a signature with a high s", "p256_b", "ed25519_a", high_s, 1, 3, 0, 0, "door", b"lock"),
    ]
    vectors: list[Vector] = []
    for index, (name, sender, owner, made, proved, n, age, expires, endpoint, payload) in enumerate(cases):
        setup, mid = kept_setup(KEYS[sender], owner, made, proved), counting(index, 16)
        vectors.append(
            {
                "name": name,
                "sender": sender,
                "owner": owner,
                "ephemeral_first_byte": EPHEMERAL,
                "made": made,
                "proved": bool(proved),
                "n": n,
                "sent": made + age,
                "expires": expires,
                "mid": mid,
                "endpoint": endpoint,
                "payload": payload,
                "info": setup.info,
                "enc": setup.enc,
                "key": setup.key,
                "msg": setup.seal(n, made + age, expires, mid, endpoint, payload),
            }
        )
    return vectors


def bad_kept_seals() -> list[Vector]:
    sender, owner, mid = KEYS["ed25519_b"], KEYS["ed25519_a"], counting(0, 16)

    def seal(setup: KeptSetup, sent: int = MADE + 1) -> bytes:
        return setup.seal(1, sent, EXPIRES, mid, "door", b"lock")

    def resealed(at: int) -> bytes:
        """What somebody who knows the set-up's key, and not the sender's, can make."""
        changed = kept_setup(sender)
        changed.header = flipped(changed.header, at)
        return seal(changed)

    setup, low_order = kept_setup(sender), Encapsulation(owner.mail_public(), bytes(32), bytes(32))
    msg, header = seal(setup), len(setup.header)
    cases: dict[str, Vector] = {
        "another mid": {"mid": flipped(mid, 0)},
        "another endpoint": {"endpoint": "gate"},
        "another owner": {"owner": "p256_a"},
        "an unknown version": {"msg": resealed(0)},
        "a made that is not the signed one": {"msg": resealed(40)},
        "a proved that is not the signed one": {"msg": resealed(41)},
        "proved is 2": {"msg": seal(kept_setup(sender, proved=2))},
        "sent before the set-up was made": {"msg": seal(setup, MADE - 1)},
        "sent over an hour after the set-up was made": {"msg": seal(setup, MADE + HOUR + 1)},
        "a changed enc": {"msg": flipped(msg, 1)},
        "a changed n": {"msg": flipped(msg, header + 6)},
        "a changed sent": {"msg": flipped(msg, header + 15)},
        "a changed expires": {"msg": flipped(msg, header + 17)},
        "a changed ciphertext": {"msg": flipped(msg, header + 24)},
        "a changed tag": {"msg": flipped(msg, -1)},
        "an enc of low order": {"msg": seal(KeptSetup(sender, owner.spki, low_order, MADE))},
        "a live seal": {"msg": live_setup(sender).seal(1, mid, 0, "door", b"lock")},
        "cut short": {"msg": msg[:-1]},
        "cut after the header": {"msg": msg[:header]},
        "a byte too many": {"msg": msg + b"\x00"},
        "empty": {"msg": b""},
    }
    cases |= {name: {"msg": seal(kept_setup(key))} for name, key in bad_signers().items()}
    good: Vector = {"owner": "ed25519_a", "mid": mid, "endpoint": "door", "msg": msg}
    return [{"name": name} | good | change for name, change in cases.items()]
