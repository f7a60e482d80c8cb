"""Writes vectors.json. With --check it writes nothing, and fails if the file is not what it would write."""

import json
import sys
from pathlib import Path

import frame_vectors
import key_vectors
import seal_vectors

FILE = Path(__file__).with_name("vectors.json")
ABOUT = (
    "Made by generate.py; README.md explains each section. No private key is stored: "
    "each is the 32 bytes that count up from its first_byte, wrapping after 255."
)


def text() -> str:
    sections = {
        "frames_to_hub": frame_vectors.frames_to_hub(),
        "frames_from_hub": frame_vectors.frames_from_hub(),
        "frames_accepted": frame_vectors.frames_accepted(),
        "frames_ignored": frame_vectors.frames_ignored(),
        "frames_refused": frame_vectors.frames_refused(),
        "frames_past_limits": frame_vectors.frames_past_limits(),
        "addresses": key_vectors.addresses(),
        "bad_addresses": key_vectors.bad_addresses(),
        "keys": key_vectors.keys(),
        "proofs": key_vectors.proofs(),
        "cards": key_vectors.cards(),
        "bad_cards": key_vectors.bad_cards(lasting=False),
        "stamps": key_vectors.stamps(),
        "not_stamps": key_vectors.not_stamps(),
        "live_seals": seal_vectors.live_seals(),
        "bad_live_seals": seal_vectors.bad_live_seals(),
        "bad_responses": seal_vectors.bad_responses(),
        "live_sequences": seal_vectors.live_sequences(),
        "lasting_cards": key_vectors.lasting_cards(),
        "bad_lasting_cards": key_vectors.bad_cards(lasting=True),
        "kept_seals": seal_vectors.kept_seals(),
        "bad_kept_seals": seal_vectors.bad_kept_seals(),
        "kept_ids": key_vectors.kept_ids(),
    }
    # One vector a line keeps the file short and its diffs readable.
    parts = [f'"about": {json.dumps(ABOUT)}']
    for name, vectors in sections.items():
        lines = ",\n".join("  " + json.dumps(vector, default=bytes.hex) for vector in vectors)
        parts.append(f'"{name}": [\n{lines}\n]')
    return "{\n" + ",\n".join(parts) + "\n}\n"


if __name__ == "__main__":
    if not sys.argv[1:]:
        FILE.write_text(text())
    elif sys.argv[1:] != ["--check"]:
        sys.exit("usage: generate.py [--check]")
    elif FILE.read_text() != text():
        sys.exit(f"{FILE} is not what generate.py makes; run it with no arguments")
