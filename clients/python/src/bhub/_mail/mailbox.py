"""Decides which of the mail that has arrived for one mailbox the program is given.

The hub sends mail ahead, and sends it again after a reconnection or a failure. Each of those has a new revision, which
the mail repeats, so the copies from before can be dropped.
"""

import itertools
import math
import time
from collections import OrderedDict
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Literal

from .._arguments import LONGEST_TIMEOUT
from .._calls import Call
from .._connection.frames import Fields, command
from .._errors import Error, ProtocolError, SealError, is_temporary_refusal, status_of
from .._identity.mail import OpenedMail
from .._state import ClientState

_MOST_FINISHED = 1 << 16
_MOST_FAILED_SENDERS = 1 << 18  # One for each message that a default mailbox can hold.
_RETRY_AFTER = 1.0
_EPOCH = datetime.fromtimestamp(0, UTC)
_FURTHEST = 1000 * 366 * 86_400_000  # No time from a hub or a sender is taken to be later, so that it fits a datetime.

# Revisions rise across all mailboxes, so that one which is opened again takes no mail that was sent to the last.
_revisions = itertools.count(1)


class Mailbox:
    def __init__(self, state: ClientState, endpoint: str) -> None:
        self.state, self.endpoint = state, endpoint
        self._card = state.mail_opener.card
        self._revision = 0
        self._oldest_good: float = math.inf
        self._reopening: Call | None = None  # The last `bo` that `reopen` has sent.
        self._is_deferred = False  # The hub has asked for another while that was unanswered.
        # For each sender: its mail from a number on is dropped, unless it has this revision or a later one.
        self._failures: dict[int, list[tuple[int, int]]] = {}
        # What the program has finished after the hub began to send again, so that a second copy may be on its way.
        self._finished: OrderedDict[tuple[int, bytes], None] = OrderedDict()
        self.taken: set[tuple[int, bytes]] = set()
        """The messages that the program has, and has not marked."""

    def restart(self) -> bytes:
        """Drops all the mail that has been sent so far, and gives the request that has it sent again."""
        self._oldest_good = self._revision = next(_revisions)
        self._is_deferred = False
        self._failures.clear()
        return command("bo", ept=self.endpoint, crd=self._card, rev=self._revision)

    def suspend(self) -> None:
        """Drops all mail until the next `restart`. It stays at the hub."""
        self._oldest_good, self._is_deferred = math.inf, False

    def reopen(self, on_refusal: Callable[[Error], None], timeout: float = LONGEST_TIMEOUT) -> Call:
        """Sends `bo` again, and keeps trying while the hub's store is away. The call is that of the first attempt."""
        self.state.marks.send_all()
        call = self._reopening = self.state.calls.start_command(self.restart(), timeout=timeout)
        call.on_answer = partial(self._reopened, on_refusal)
        return call

    def defer_restart(self) -> bool:
        """If a `bo` is unanswered, puts off the next until the answer, so that a hub cannot make them pile up."""
        if self._reopening is None or self._reopening.is_done:
            return False
        self._oldest_good, self._is_deferred = math.inf, True
        return True

    def _reopened(self, on_refusal: Callable[[Error], None], call: Call, error: Error | None) -> None:
        if error is None:
            if self._is_deferred:
                self._retry(on_refusal, call)
        elif status_of(error) is None or is_temporary_refusal(error):
            self.state.calls.loop.call_later(_RETRY_AFTER, self._retry, on_refusal, call)
        else:
            on_refusal(error)

    def _retry(self, on_refusal: Callable[[Error], None], last: Call) -> None:
        """A new connection has sent a `bo` of its own, which ends these attempts."""
        calls, is_wanted = self.state.calls, self._is_deferred or self._oldest_good < math.inf
        if last is self._reopening and is_wanted and calls.is_up and not calls.is_closing:
            self.reopen(on_refusal)

    def take(self, kept: "Kept") -> bool:
        """Whether the program is to get this copy."""
        name = kept._seq, kept._id
        if kept._revision >= self._revision:
            self._failures.clear()  # Mail arrives in order, so nothing of an earlier revision can follow.
        failures = self._failures.get(kept._sender_tag, ())
        if kept._revision < self._oldest_good or name in self.taken:
            return False
        if any(kept._seq >= seq and kept._revision < revision for seq, revision in failures):
            return False
        if name in self._finished:
            self.state.marks.done(self.endpoint, kept._seq)
            return False
        return True

    def done(self, kept: "Kept") -> None:
        if kept._revision != self._revision:
            self._finished[kept._seq, kept._id] = None
            if len(self._finished) > _MOST_FINISHED:
                self._finished.popitem(last=False)
        self.state.marks.done(self.endpoint, kept._seq)

    def fail(self, kept: "Kept") -> None:
        self._revision = next(_revisions)
        # Those up to this message's revision are over: no mail from before them can follow.
        failures = self._failures.get(kept._sender_tag, ())
        earlier = [(seq, revision) for seq, revision in failures if seq < kept._seq and revision > kept._revision]
        self._failures[kept._sender_tag] = [*earlier, (kept._seq, self._revision)]
        if len(self._failures) > _MOST_FAILED_SENDERS and self.state.calls.stream is not None:
            self.state.calls.stream.abort(ProtocolError("the hub keeps sending mail, and none of what has failed"))
        self.state.marks.failed(self.endpoint, kept._seq, kept._sender_tag, self._revision)


class Kept:
    """About a message that comes from a mailbox."""

    _is_unmarked = False

    def __init__(self, mailbox: Mailbox, mail: Fields, message_id: bytes, opened: OpenedMail | None) -> None:
        self._mailbox, self._id = mailbox, message_id
        self._seq, self._sender_tag, self._revision = mail.number("seq"), mail.number("snd", 0), mail.number("rev", 0)
        self._tries, self._accepted_at = mail.number("try", 1), mail.number("at", 0)
        self._expires = time.monotonic() + (mail.number("kep", 0) or math.inf)
        self._sealed_at = opened.sent if opened else None
        self._sealed_until = opened.expires if opened else 0
        # The seal does not cover this, so the hub could have added it.
        self._notice = None if opened else mail.text("ntc") or None

    @property
    def id(self) -> bytes:
        """The 16 bytes that its sender gave it. Mail comes at least once; this and `sealed_by` tell a repeat."""
        return self._id

    @property
    def tries(self) -> int:
        """How often the hub has sent it, this time included."""
        return self._tries

    @property
    def accepted_at(self) -> datetime:
        """When the hub accepted it, by the hub's word."""
        return _time_at(self._accepted_at)

    @property
    def sealed_at(self) -> datetime | None:
        """When its sender sealed it, which the hub cannot change. None if it came in the clear."""
        return None if self._sealed_at is None else _time_at(self._sealed_at)

    @property
    def sealed_until(self) -> datetime | None:
        """The expiry that its sender sealed with `keep_for`. After that it is rejected."""
        return _time_at(self._sealed_until) if self._sealed_until else None

    @property
    def notice(self) -> Literal["expired", "purged", "set_aside", "other"] | None:
        """Set if it is the hub's notice about a message of this key's. `other` is a reason from a newer hub.

        `id` is then that message's, and the payload is the address of the mailbox that it was in.
        """
        match self._notice:
            case None | "expired" | "purged" | "set_aside" as known:
                return known
        return "other"

    def __repr__(self) -> str:
        return f"<bhub.Kept {self._id.hex()}, try {self._tries}>"

    def _take(self) -> bool:
        """Whether the program is to get it now. Raises if it is rejected."""
        mailbox = self._mailbox
        if self._expires <= time.monotonic() or not mailbox.take(self):
            return False
        if 0 < self._sealed_until <= time.time() * 1000:
            mailbox.state.marks.rejected(mailbox.endpoint, self._seq)
            raise SealError("its sender sealed an expiry that has passed; check both clocks")
        self._is_unmarked = True
        mailbox.taken.add((self._seq, self._id))
        mailbox.state.unanswered[id(self)] = math.inf
        return True

    def _mark(self, is_done: bool) -> None:
        if self._is_unmarked:
            (self._mailbox.done if is_done else self._mailbox.fail)(self)
            self._release()

    def _release(self) -> None:
        if self._is_unmarked:
            self._is_unmarked = False
            self._mailbox.taken.discard((self._seq, self._id))
            self._mailbox.state.unanswered.pop(id(self), None)

    __del__ = _release


def _time_at(milliseconds: int) -> datetime:
    return _EPOCH + timedelta(milliseconds=min(milliseconds, _FURTHEST))
