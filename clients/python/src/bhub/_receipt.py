"""The hub's answer to a send."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ._arguments import parse_key
from ._connection.frames import Fields, malformed, unsigned
from ._errors import Error, Status, printable, refused


@dataclass(frozen=True)
class Receipt:
    """Whom a message reached. For them it is queued, or confirmed or on the hub's disk if that was asked for."""

    reached: int
    failures: Mapping[int, Status] = field(default_factory=dict)
    """The members of a group that were missed, by number. In a cluster, `CONNECTION_ERROR` leaves one in doubt."""
    missed_keys: Mapping[str, Status] = field(default_factory=dict)
    """For a kept message to a group, the missed members that have a key. The same id sent again reaches only these."""
    is_repeat: bool = False
    """For a kept message: the hub had accepted its id before, and has not stored it again."""

    @property
    def is_success(self) -> bool:
        """Whether nobody was missed. Only a message to a group can miss some and not be an error."""
        return not self.failures and not self.missed_keys


REACHED_ONE = Receipt(1)


def read_receipt(body: Fields) -> Receipt | Error:
    status = body.number("sta")
    if status != Status.SUCCESS:
        error = refused(status, printable(body.get("txt", str, "the hub refused the message")))
        # With these the hub has lost touch with another hub or with its disk, which may have the message.
        error.may_have_arrived = status in (Status.TIMEOUT, Status.CONNECTION_ERROR)
        error._is_busy = body.flag("bsy")
        return error
    failures = {unsigned(member): Status(unsigned(why)) for member, why in body.get("csm", dict, {}).items()}
    missed_keys = {key: Status(unsigned(why)) for key, why in body.get("ksm", dict, {}).items()}
    if not all(isinstance(key, str) and parse_key(key) for key in missed_keys):
        raise malformed("a receipt names something that is not a key")
    return Receipt(body.number("cnt", 0), failures, missed_keys, body.flag("dup"))
