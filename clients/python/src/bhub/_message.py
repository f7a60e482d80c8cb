"""A message that has arrived, and answering it."""

import contextlib
from collections.abc import Awaitable, Hashable
from dataclasses import dataclass
from time import monotonic

from ._arguments import Payload, as_bytes, parse_key
from ._calls import FULL_BUFFER, Call
from ._connection.frames import ERROR, Fields
from ._details import NO_DETAILS
from ._errors import Error, Status, refused
from ._mail.mailbox import Kept
from ._receipt import Receipt
from ._replies import ReplyTo


@dataclass(frozen=True, slots=True)
class Contact:
    """A connection, and the key that it has proved."""

    id: int
    key: str | None = None

    @property
    def address(self) -> str:
        """Its `k.` address, or else its number."""
        return self.key or str(self.id)


def read_contact(value: object) -> Contact:
    contact = Fields(value)
    return Contact(contact.number("id"), parse_key(contact.text("key")))


class MessageFields:
    """All of a message that does not depend on how it is answered."""

    # Most messages have these values, so they are defaults on the class.
    _details = NO_DETAILS
    _sealed_by: str | None = None
    _is_proved = False
    _sequence: Hashable = None  # The same for all sealed messages whose order the seal vouches for.
    _reply_to: ReplyTo | None = None
    _confirmation: ReplyTo | None = None
    _kept: Kept | None = None

    def __init__(self, payload: bytes, sender: Contact, group: str | None, weight: int) -> None:
        self.payload = payload
        self._sender = sender
        self._group = group
        self._weight = weight

    @property
    def sender(self) -> Contact:
        """The connection that sent it, by the hub's word. For mail its number is 0.

        A sealed message has a key here only if it is the one that sealed it.
        """
        return self._sender

    @property
    def from_address(self) -> str:
        """Where to send something back. For a sealed message from a client with a key, the hub has no say in it."""
        return self._sealed_by if self._sealed_by and self._is_proved else self._sender.address

    @property
    def sealed_by(self) -> str | None:
        """The `k.` address of the key that sealed it, which no hub can forge. None if it came in the clear."""
        return self._sealed_by

    @property
    def sender_name(self) -> str | None:
        """The sender's name from the hub's config, its certificate or its token. It is the hub's word."""
        return self._details.name or None

    @property
    def sender_roles(self) -> tuple[str, ...]:
        """The sender's roles when it sent this, by the hub's word."""
        return tuple(self._details.roles.split())

    @property
    def group(self) -> str | None:
        """The name of the group that it was sent to."""
        return self._group

    @property
    def kept(self) -> Kept | None:
        """Set if it comes from a mailbox."""
        return self._kept

    @property
    def time_to_reply(self) -> float | None:
        """For a request, how many more seconds its sender waits at most. None for any other message."""
        return None if self._reply_to is None else max(self._reply_to.until - monotonic(), 0.0)

    def __repr__(self) -> str:
        sealing = "sealed" if self._sealed_by else "clear"
        return f"<bhub.Message from {self.from_address}, {len(self.payload)} bytes, {sealing}>"


class Message(MessageFields):
    """A message from another client. `payload` is what was sent."""

    async def reply(self, payload: Payload) -> Awaitable[Receipt]:
        """Answers a request, sealed if it was. Only the first answer counts.

        It returns once the answer is buffered, and raises only if the payload cannot be sent at all. So no sender can
        end a serving loop, as by leaving, or by sending a message that is not a request. Await the result too, to
        learn whether the hub has queued the answer.
        """
        return await self._respond(0, payload if type(payload) is bytes else as_bytes(payload))

    async def reply_error(self, text: str) -> Awaitable[Receipt]:
        """Like `reply`, and the requester gets a `RemoteError` with this text."""
        return await self._respond(ERROR, text[:4096].encode(errors="backslashreplace"))

    def done(self) -> None:
        """Removes a message from its mailbox, or confirms one whose confirmation is held. Only the first mark counts.

        The library tells the hub, across reconnections too. Mail with no mark comes again when the mailbox is next
        opened.
        """
        if self._kept is not None:
            self._kept._mark(True)
        elif self._confirmation is not None:
            self._confirmation.confirm()
            self._confirmation = None

    def fail(self) -> None:
        """Has a message from a mailbox come again after 1 s, then 2 s, and so on. The tenth failure sets it aside.

        Its sender's later mail waits for it, unless that has been taken already. If a confirmation is held, the sender
        gets a `RemoteError` in its place.
        """
        if self._kept is not None:
            self._kept._mark(False)
        elif self._confirmation is not None:
            self._confirmation.decline("its program has failed to take the message")
            self._confirmation = None

    async def _respond(self, flags: int, payload: bytes) -> Call:
        reply_to = self._reply_to
        if reply_to is not None:
            state = reply_to.replies.state
            state.hub.check_size(payload)
            if state.calls.unwritten >= FULL_BUFFER:
                # If the connection has gone meanwhile, the outcome says so.
                with contextlib.suppress(Error):
                    await state.calls.wait_for_room(reply_to.until - monotonic())
            if not reply_to.is_answered:
                return reply_to.replies.start(reply_to, flags, payload)
        outcome = Call()
        outcome.finish(None, refused(Status.DENIED, "the message is not a request, or has been answered already"))
        return outcome
