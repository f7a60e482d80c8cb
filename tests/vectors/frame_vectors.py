"""The vectors for frames: every command, other forms that a client must read, and what it must refuse."""

from collections.abc import Mapping

from cbor2 import CBORTag, dumps
from construction import counting
from key_vectors import KEYS, Vector

Fields = Mapping[str, object]

KEY, OTHER_KEY = KEYS["ed25519_a"].address, KEYS["p256_a"].address
MID, CARD, LARGEST_NUMBER = counting(0, 16), b"card", 2**53 - 1
UNSIGNED, BYTES, TEXT, ARRAY, MAP = 0, 2, 3, 4, 5

# The fields of each are in the order of docs/protocol.md.
TO_HUB: list[tuple[str, Fields]] = [
    ("ir", {}),
    ("lr", {}),
    ("rr", {"dst": [2, 9], "msg": b"hi"}),
    ("hi", {}),
    ("hi", {"win": 2 << 20, "sep": True, "who": True}),
    ("pi", {}),
    ("ak", {"n": 512}),
    ("ak", {"n": 2**32, "ept": ""}),
    ("pf", {"key": b"key", "sig": b"sig"}),
    ("pf", {"key": b"key", "sig": b"sig", "aud": "[::1]:3030"}),
    ("tk", {"jwt": "TOKEN"}),
    ("op", {}),
    ("op", {"ept": "echo", "req": True, "win": 65_536}),
    ("sh", {"ept": "echo"}),
    ("ms", {"dst": "42", "flg": 4, "msg": b"hi"}),
    ("ms", {"dst": "g.team", "flg": 4, "wai": 120_000, "skp": True, "msg": counting(0, 256)}),
    (
        "ms",
        {
            "dst": f"{KEY}/echo",
            "mid": MID,
            "flg": 8,
            "ttl": 5000,
            "crd": counting(1, 8),
            "ret": "back",
            "laz": True,
            "msg": b"hi",
        },
    ),
    ("jn", {"grp": "team"}),
    ("lv", {"grp": "team"}),
    ("mb", {}),
    ("mb", {"grp": "team", "aft": LARGEST_NUMBER, "max": 1000}),
    ("wa", {"grp": "team"}),
    ("uw", {"grp": "team"}),
    ("pc", {"crd": CARD}),
    ("gc", {"dst": KEY}),
    ("gc", {"dst": f"{KEY}/echo", "req": True}),
    ("bo", {}),
    ("bo", {"ept": "door", "crd": CARD, "rev": 1}),
    ("bd", {"ept": "door"}),
    ("bj", {"grp": "doors"}),
    ("bl", {"grp": "doors"}),
    ("bc", {"dst": f"{KEY}/door"}),
    ("ks", {"dst": KEY, "mid": MID, "flg": 4, "msg": b"hi"}),
    ("ks", {"dst": "g.doors", "mid": MID, "flg": 4, "kep": 60, "aft": counting(16, 16), "ntf": "", "msg": b"hi"}),
    ("kd", {"ept": "door", "seq": [1, 24, 2**32]}),
    ("kf", {"seq": 1}),
    ("kf", {"ept": "door", "seq": 1, "snd": 2, "rev": 3, "end": True}),
]

HELLO: Fields = {"hub": "hub", "id": 1, "adm": True, "rnd": counting(0), "max": 1 << 20, "idl": 60_000, "cmd": ["hi"]}
MESSAGE: Fields = {"src": 2, "ept": "echo", "flg": 4, "mid": MID, "msg": b"hello"}
MAIL: Fields = {"seq": 1, "at": 2**40, "try": 1, "flg": 4, "mid": MID, "msg": b"hi"}
MEMBERS: Fields = {"mem": [{"id": 1}, {"id": 2, "key": KEY}], "mor": True}

FROM_HUB: list[tuple[str, Fields]] = [
    ("IR", {"id": LARGEST_NUMBER}),
    ("LR", {"o": []}),
    ("LR", {"o": [2, 256, 65_536, 2**32]}),
    ("RR", {"sta": 0, "csm": {9: 1}}),
    ("RI", {"src": 1, "msg": b"hi"}),
    ("HI", HELLO),
    (
        "HI",
        {"hub": "hub", "id": 2, "adm": False, "key": KEY, "rnd": counting(0), "tls": counting(1, 8), "max": 1 << 20}
        | {"idl": 60_000, "cmd": ["hi", "tk", "ks"], "sep": True, "kep": 604_800, "dup": 120_000, "laz": 200},
    ),
    ("OK", {}),
    ("OK", {"mor": True}),
    ("OK", {"ttl": 59_000}),
    ("PI", {}),
    ("PI", {"rcv": True}),
    ("SI", {"src": 2, "nam": "caf\u00e9 \U0001f511", "rol": "night operator"}),
    ("MS", {"sta": 0, "cnt": 1}),
    ("MS", {"sta": 0, "cnt": 2, "csm": {3: 2, LARGEST_NUMBER: 7}}),
    ("MS", {"sta": 99, "cnt": 0, "txt": "a status of a later release"}),
    ("MS", {"sta": 0, "cnt": 1, "dup": True, "ksm": {KEY: 2}}),
    ("MS", {"sta": 2, "cnt": 0, "txt": "the mailbox is full", "bsy": True}),
    ("MI", {"src": 2, "flg": 4, "msg": b""}),
    (
        "MI",
        {
            "src": 2,
            "key": KEY,
            "ret": "back",
            "grp": "team",
            "ept": "echo",
            "ttl": 5000,
            "flg": 44,
            "mid": MID,
            "msg": b"hi",
        },
    ),
    ("MF", {"mid": MID, "sta": 3}),
    ("MB", {"mem": []}),
    ("MB", MEMBERS),
    ("PR", {"grp": "team", "all": []}),
    ("PR", {"grp": "team", "all": [{"id": 1}, {"id": 2, "key": KEY}]}),
    ("PR", {"grp": "team", "add": {"id": 3, "key": OTHER_KEY}}),
    ("PR", {"grp": "team", "del": {"id": 1}}),
    ("PR", {"grp": "team", "end": "lagged"}),
    ("GC", {"crd": CARD}),
    ("KI", MAIL),
    (
        "KI",
        {
            "seq": 2**32,
            "key": KEY,
            "ept": "door",
            "grp": "doors",
            "nam": "sensor",
            "rol": "night",
            "at": 2**40,
            "try": 2,
        }
        | {"flg": 4, "mid": MID, "ntc": "expired", "rev": 1, "snd": 2, "kep": 60, "msg": b"hi"},
    ),
    ("KE", {"ept": "door", "why": "replaced"}),
    ("ER", {"sta": 8, "err": "refused", "txt": "not allowed"}),
    ("ER", {"sta": 4, "err": "malformed", "txt": "not a map", "off": 3, "end": True}),
]


def frame(command: str, fields: object, id: object = 7) -> dict[str, object]:
    return {"bhubver": 1, "id": id, command: fields}


def to_json(value: object) -> object:
    """Marks byte strings, which JSON could not otherwise tell from text."""
    if isinstance(value, Mapping):
        return {str(key): to_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [to_json(item) for item in value]
    return {"hex": value.hex()} if isinstance(value, bytes) else value


def head(major: int, argument: int) -> bytes:
    """In the longest form, with 8 bytes of argument."""
    return bytes([major << 5 | 27]) + argument.to_bytes(8)


def with_long_heads(value: object) -> bytes:
    if isinstance(value, Mapping):
        return head(MAP, len(value)) + b"".join(with_long_heads(part) for entry in value.items() for part in entry)
    if isinstance(value, list):
        return head(ARRAY, len(value)) + b"".join(map(with_long_heads, value))
    if isinstance(value, str):
        return head(TEXT, len(value.encode())) + value.encode()
    if isinstance(value, bytes):
        return head(BYTES, len(value)) + value
    return head(UNSIGNED, value) if type(value) is int else dumps(value)


def with_indefinite_lengths(value: object) -> bytes:
    if isinstance(value, Mapping):
        return b"\xbf" + b"".join(dumps(key) + with_indefinite_lengths(item) for key, item in value.items()) + b"\xff"
    if isinstance(value, list):
        return b"\x9f" + b"".join(map(with_indefinite_lengths, value)) + b"\xff"
    if isinstance(value, str | bytes):
        return (b"\x7f" if isinstance(value, str) else b"\x5f") + dumps(value[:1]) + dumps(value[1:]) + b"\xff"
    return dumps(value)


def with_keys_reversed(value: object) -> object:
    if isinstance(value, Mapping):
        return {key: with_keys_reversed(item) for key, item in reversed(list(value.items()))}
    return [with_keys_reversed(item) for item in value] if isinstance(value, list) else value


def opening(command: str, fields: int = 1) -> bytes:
    """A frame up to the first key of its command."""
    return dumps(frame(command, {}))[:-1] + bytes([MAP << 5 | fields])


def plain(commands: list[tuple[str, Fields]]) -> list[Vector]:
    ids = [0, 23, 24, 255, 256, 65_535, 65_536, 2**32 - 1]
    vectors: list[Vector] = []
    for index, (command, fields) in enumerate(commands):
        whole = frame(command, fields, 0 if command == "PI" else ids[index % len(ids)])
        vectors.append({"name": " ".join([command, *fields]), "frame": to_json(whole), "cbor": dumps(whole)})
    return vectors


def frames_to_hub() -> list[Vector]:
    both = frame("hi", {"win": 65_536}, 0) | {"ir": {}}
    return [*plain(TO_HUB), {"name": "hi with ir", "frame": to_json(both), "cbor": dumps(both)}]


def frames_from_hub() -> list[Vector]:
    return plain(FROM_HUB)


def frames_accepted() -> list[Vector]:
    unknown = {"new": [1.5, -1, None, True, 2**64 - 1, {"a": b"b", 1: 2}, CBORTag(1000, "text")]}
    samples: list[tuple[str, Fields, str]] = [
        ("HI", HELLO, "key"),
        ("MI", MESSAGE, "ttl"),
        ("MS", {"sta": 0, "cnt": 2, "csm": {3: 2}}, "txt"),
        ("MB", {"mem": MEMBERS["mem"]}, "mor"),
        ("KI", MAIL, "ept"),
    ]
    vectors: list[Vector] = []
    for command, fields, absent in samples:
        whole = frame(command, fields)
        forms = {
            "keys in another order": dumps(with_keys_reversed(whole)),
            "long integers and lengths": with_long_heads(whole),
            "indefinite lengths": with_indefinite_lengths(whole),
            "a leading tag 55799": b"\xd9\xd9\xf7" + dumps(whole),
            "an unknown key in the frame": dumps(unknown | whole),
            "an unknown key in the command": dumps(frame(command, {**fields, **unknown})),
            "an unknown key that is a number": dumps(frame(command, dict([(5, 6), *fields.items()]))),
            "an unknown key named __proto__": dumps(frame(command, {"__proto__": {absent: 1}, **fields})),
            "null for an absent field": dumps(frame(command, {**fields, absent: None})),
        }
        vectors += [
            {"name": f"{command}: {name}", "frame": to_json(whole), "cbor": cbor} for name, cbor in forms.items()
        ]
    return vectors


def frames_ignored() -> list[Vector]:
    cases = {
        "an unknown command": frame("ZZ", {"new": [1, b"two"]}),
        "an unknown command that is not a map": frame("ZZ", 5),
        "a command that is null": frame("MI", None),
    }
    return [{"name": name, "cbor": dumps(whole)} for name, whole in cases.items()]


def frames_refused() -> list[Vector]:
    def message(**changes: object) -> bytes:
        return dumps(frame("MI", {key: value for key, value in {**MESSAGE, **changes}.items() if value is not None}))

    unknown_field = opening("OK") + dumps("new")
    cases = {
        "an array": dumps([1, 7]),
        "a number": dumps(1),
        "a break alone": b"\xff",
        "a reserved length": unknown_field + b"\x1c",
        "a break in place of a value": unknown_field + b"\xff",
        "a piece of text in an indefinite byte string": opening("GC") + dumps("crd") + b"\x5f\x61a\xff",
        "text that is not UTF-8": opening("KE") + dumps("why") + b"\x62\xc3\x28",
        "another version": dumps(frame("OK", {}) | {"bhubver": 2}),
        "no version": dumps({"id": 7, "OK": {}}),
        "no id": dumps({"bhubver": 1, "OK": {}}),
        "an id past 32 bits": dumps(frame("OK", {}, 2**32)),
        "a negative id": dumps(frame("OK", {}, -1)),
        "an id that is text": dumps(frame("OK", {}, "7")),
        "a command that is not a map": dumps(frame("MS", [0, 1])),
        "a repeated key": opening("MS", 3) + b"".join(map(dumps, ["sta", 2, "cnt", 0, "sta", 0])),
        "a receipt with no status": dumps(frame("MS", {"cnt": 1})),
        "a status that is false": dumps(frame("MS", {"sta": False, "cnt": 1})),
        "a status that is a float": dumps(frame("MS", {"sta": 0.0, "cnt": 1})),
        "a message with no source": message(src=None),
        "a negative source": message(src=-2),
        "a payload that is text": message(msg="hello"),
        "an endpoint that is bytes": message(ept=b"echo"),
        "a mid of 15 bytes": message(mid=MID[:15]),
        "a nonce of 31 bytes": dumps(frame("HI", {**HELLO, "rnd": counting(0, 31)})),
        "a member that is a number": dumps(frame("MB", {"mem": [1]})),
    }
    return [{"name": name, "cbor": cbor} for name, cbor in cases.items()]


def frames_past_limits() -> list[Vector]:
    def declaring(command: str, field: str, major: int, length: int) -> bytes:
        return opening(command) + dumps(field) + head(major, length)

    whole = {
        "a card of 2,049 bytes": dumps(frame("GC", {"crd": bytes(2049)})),
        "a name of 257 bytes": dumps(frame("SI", {"src": 2, "nam": "n" * 257})),
        "an endpoint of 257 bytes": dumps(frame("MI", {**MESSAGE, "ept": "e" * 257})),
        "roles of 4,097 bytes": dumps(frame("SI", {"src": 2, "rol": "r" * 4097})),
        "1,001 members in a page": dumps(frame("MB", {"mem": [{"id": 1}] * 1001})),
        "256 clients in the receipt of a relay": dumps(frame("RR", {"sta": 0, "csm": dict.fromkeys(range(1, 257), 1)})),
        "200 levels of arrays": opening("OK") + dumps("new") + b"\x81" * 200 + b"\x00",
        "200 levels of tags": opening("OK") + dumps("new") + b"\xd9\x03\xe8" * 200 + b"\x00",
    }
    started = {
        "a payload of 65 MiB": declaring("MI", "msg", BYTES, 65 << 20),
        "mail of 65 MiB": declaring("KI", "msg", BYTES, 65 << 20),
        "a payload of 2^64 - 1 bytes": declaring("MI", "msg", BYTES, 2**64 - 1),
        "a reason of 2 MiB": declaring("ER", "txt", TEXT, 2 << 20),
        "90 million commands": declaring("HI", "cmd", ARRAY, 90_000_000),
        "90 million clients": declaring("LR", "o", ARRAY, 90_000_000),
        "90 million missed members": declaring("MS", "csm", MAP, 90_000_000),
        "200 million members": declaring("PR", "all", ARRAY, 200_000_000),
    }
    return [{"name": name, "whole": name in whole, "cbor": cbor} for name, cbor in (whole | started).items()]
