"""What a sender says of a sealed message beside its payload. It travels as the message's id, which the seal covers."""

_MARK = b"bh1"
_PROVED = 1 << 15
_IN_SECONDS = 1 << 14


def stamp_prefix(run: bytes, ttl: int, is_proved: bool) -> bytes:
    """A stamp without its last 5 bytes, which are the serial number. `ttl` is in milliseconds."""
    terms = ttl if ttl < _IN_SECONDS else _IN_SECONDS | min(-(-ttl // 1000), _IN_SECONDS - 1)
    return run + (terms | (_PROVED if is_proved else 0)).to_bytes(2) + _MARK


def is_stamp(message_id: bytes) -> bool:
    return message_id[8:11] == _MARK


def read_terms(message_id: bytes) -> tuple[int, bool]:
    """The milliseconds for a reply, and whether the sealing key is the sender's address. With no stamp, 0 and no."""
    if not is_stamp(message_id):
        return 0, False
    terms = message_id[6] << 8 | message_id[7]
    return (terms & (_IN_SECONDS - 1)) * (1000 if terms & _IN_SECONDS else 1), terms >= _PROVED
