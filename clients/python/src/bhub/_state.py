"""The state of one client, shared by its public objects and its connection."""

import asyncio
import weakref
from collections.abc import Coroutine
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from ._calls import Calls, log
from ._credit import CreditWindow
from ._errors import Error, SealError, SetupError, Status, refused
from ._events import Event, EventQueue
from ._identity.key import Key
from ._identity.mail import MailOpener
from ._identity.seal import Opener
from ._mail.marks import Marks

if TYPE_CHECKING:
    from ._inbox import Inbox
    from ._watch import Watch

# The event loop holds its tasks only weakly.
_tasks: set[asyncio.Task[None]] = set()


@dataclass(frozen=True)
class HubInfo:
    """What the hub said in its hello. Times are in seconds."""

    number: int = 0
    key: str | None = None
    largest_payload: int = 0
    silence: float | None = None
    has_separate_credit: bool = False
    repeat_window: float | None = None
    longest_hold: float | None = None

    def may_be_lazy(self, timeout: float) -> bool:
        """Whether a receipt that is held back would still come well before this timeout."""
        return self.longest_hold is not None and self.longest_hold <= timeout / 4

    def check_size(self, payload: bytes) -> None:
        """An oversized payload is refused here, because the hub would close the connection for its frame."""
        if len(payload) > self.largest_payload:
            raise refused(Status.TOO_LONG, f"this hub carries {self.largest_payload} bytes at most")

    def check_mailboxes(self) -> float:
        """Gives the repeat window."""
        if self.repeat_window is None:
            why = "this hub has no mailboxes; it needs release 0.2.0 or later, with dir or jetstream in [mailbox]"
            raise refused(Status.UNSUPPORTED, why)
        return self.repeat_window


class ClientState:
    def __init__(
        self, key: Key | None, timeout: float, inbox_limit: int, sealed_only: bool, only_from: frozenset[str] | None
    ) -> None:
        self.key = key
        self.inbox_limit = inbox_limit
        self.sealed_only = sealed_only or only_from is not None
        self.only_from = only_from
        self.hub = HubInfo()
        self.calls = Calls(timeout)
        self.credit = CreditWindow(self.calls, inbox_limit, None)
        self.marks = Marks(self.calls)
        self.opener = None if key is None else Opener(key, self.check_sealer)
        # These three are set up again on each connection.
        self.inboxes: dict[str, Inbox] = {}
        self.watches: dict[str, Watch] = {}
        self.groups: set[str] = set()
        self.unanswered: dict[int, float] = {}
        """When each message that awaits a response or a mark stops waiting, by the `id` of the object that owes it."""
        self.listeners: weakref.WeakSet[EventQueue] = weakref.WeakSet()
        self.ended: Error | None = None

    @cached_property
    def mail_sealing_key(self) -> Key:
        """A throwaway key for kept messages lasts across connections, so that `sealed_by` tells a repeat."""
        return self.key or Key.generate()

    @cached_property
    def mail_opener(self) -> MailOpener:
        if self.key is None:
            raise SetupError("a mailbox belongs to an Ed25519 or P-256 key; connect with key=")
        return MailOpener(self.key)

    def check_sealer(self, key: str) -> None:
        if self.only_from is not None and key not in self.only_from:
            raise SealError("it is not sealed by a key that is allowed here")

    def unread(self) -> int:
        """The weight of the messages that the program has not taken."""
        return sum(inbox._unread for inbox in self.inboxes.values())

    def memory(self) -> int:
        """`unread`, and what the names and roles of those messages' senders take."""
        return sum(inbox._unread + inbox._details.memory for inbox in self.inboxes.values())

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = self.calls.loop.create_task(work, name="bhub")
        _tasks.add(task)
        task.add_done_callback(_tasks.discard)
        return task

    def emit(self, event: Event) -> None:
        log.info("%s%s", event.kind, f": {event.error or event.group}" if event.error or event.group else "")
        for listener in list(self.listeners):
            listener.push(event)

    def end(self, error: Error) -> None:
        """Ends the client for good. Inboxes keep their messages."""
        if self.ended is None:
            self.ended = error
            self.calls.disconnect(error, for_good=True)
            for inbox in self.inboxes.values():
                inbox._end(error)
            for watch in self.watches.values():
                watch._end(error)
            self.marks.changed.notify()
            self.emit(Event("closed", error))
