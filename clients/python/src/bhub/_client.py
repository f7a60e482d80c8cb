"""The object that programs hold."""

import asyncio
import contextlib
import math
import uuid
from collections.abc import AsyncIterator, Awaitable
from time import monotonic
from typing import Literal, Self

from . import _errors as errors
from ._arguments import Payload, as_bytes, check_endpoint, check_group, parse_address, seconds
from ._calls import Phase
from ._connection.frames import ANY_MEMBER, CLEAR, CONFIRM, MOST_LISTED, REQUEST, command
from ._connection.supervisor import Supervisor
from ._errors import Error, ProtocolError, SetupError, Status, copied, refused
from ._events import Event, EventQueue
from ._inbox import Inbox
from ._mail.mailbox import Mailbox
from ._mail.outgoing import KeptMessage, Outgoing, kept_id
from ._message import Contact
from ._opening import opens
from ._receipt import Receipt
from ._sending import Sending
from ._state import ClientState
from ._watch import Watch

# The garbage collector, in any thread, can settle a message that a drain waits for. So a drain looks this often.
_DRAIN_INTERVAL = 0.01


class Client:
    """A client of a hub, from `connect`. Any number of tasks of its event loop can use it at once.

    Every call can be cancelled: a message goes out whole or not at all. When the connection is lost, the calls under
    way fail, as do new ones until it is back. The client reconnects by itself, and restores its endpoints, groups and
    watches. It never sends a live message twice. All times are in seconds.
    """

    def __init__(self, state: ClientState, supervisor: Supervisor) -> None:
        self._state, self._calls, self._supervisor = state, state.calls, supervisor
        self._sending, self._outgoing = Sending(state), Outgoing(state)
        self._closing: asyncio.Task[None] | None = None

    @property
    def address(self) -> str:
        """Where others reach this client: its `k.` address if it has a key, and otherwise its number."""
        return self._state.hub.key or str(self._state.hub.number)

    @property
    def id(self) -> int:
        """The number of the present connection, or of the last one."""
        return self._state.hub.number

    @property
    def largest_payload(self) -> int:
        """The most bytes that the hub carries in one message."""
        return self._state.hub.largest_payload

    @property
    def connection_state(self) -> Literal["connected", "reconnecting", "closed"]:
        phase = self._calls.phase
        return "connected" if phase is Phase.CONNECTED else "closed" if phase is Phase.ENDED else "reconnecting"

    async def send(
        self,
        to: str | int,
        payload: Payload,
        *,
        clear: bool = False,
        confirm: bool = False,
        any_member: bool = False,
        timeout: float | None = None,
        wait_for_room: float = 0,
        skip_stalled: bool = False,
        wait_for_connection: float = 0,
    ) -> Receipt:
        """Sends a message, and returns once the hub has queued it. To a `k.` address it is sealed.

        If the one recipient is not reached, that is an error. For a group, the receipt names those who were missed.

        Args:
            clear: Does not seal it. Messages to a number or a group never are.
            confirm: Returns only once the recipient's program has taken it. A group needs `any_member` for this.
            any_member: Sends it to one member of the group, and not to all.
            timeout: How long the receipt or the confirmation may take, in place of the client's timeout.
            wait_for_room: How long it may wait for room in a full queue. Order is kept.
            skip_stalled: Does not wait for room at a member of the group that has taken nothing for 2 s.
            wait_for_connection: How long it may wait while the client reconnects. One to a number never does.
        """
        flags = (CLEAR if clear else 0) | (CONFIRM if confirm else 0) | (ANY_MEMBER if any_member else 0)
        options, sending = (to, flags, wait_for_room, skip_stalled, timeout), self._sending
        call = sending.try_start(options, payload) or await sending.start(options, payload, wait_for_connection)
        receipt: Receipt = await call
        return receipt

    async def start_send(
        self,
        to: str | int,
        payload: Payload,
        *,
        clear: bool = False,
        confirm: bool = False,
        any_member: bool = False,
        timeout: float | None = None,
        wait_for_room: float = 0,
        skip_stalled: bool = False,
        wait_for_connection: float = 0,
    ) -> Awaitable[Receipt]:
        """Like `send`, but returns once the message is buffered, so that one task can have many under way.

        They arrive in the order in which they were started. Await the result for the receipt.
        """
        flags = (CLEAR if clear else 0) | (CONFIRM if confirm else 0) | (ANY_MEMBER if any_member else 0)
        options, sending = (to, flags, wait_for_room, skip_stalled, timeout), self._sending
        call = sending.try_start(options, payload) or await sending.start(options, payload, wait_for_connection)
        call.warns_if_unseen = True
        return call

    async def request(
        self,
        to: str | int,
        payload: Payload,
        *,
        clear: bool = False,
        timeout: float | None = None,
        wait_for_room: float = 0,
        wait_for_connection: float = 0,
    ) -> bytes:
        """Sends a request, to one member if the address is a group's, and gives the reply. The options are `send`'s."""
        options, sending = (to, REQUEST | (CLEAR if clear else 0), wait_for_room, False, timeout), self._sending
        call = sending.try_start(options, payload) or await sending.start(options, payload, wait_for_connection)
        reply: bytes = await call
        return reply

    async def keep(
        self,
        to: str,
        payload: Payload,
        *,
        id: str | bytes | uuid.UUID | None = None,
        keep_for: float | None = None,
        notify: str | None = None,
        clear: bool = False,
        wait_for_room: float = 0,
        wait_for_connection: float | None = None,
    ) -> Receipt:
        """Has the hub keep a message in a key's mailbox, or in those of a group's lasting members.

        The receipt means that it is on the hub's disk. The library sends it again until it has an answer, and the hub
        stores it once.

        Args:
            id: An id of your own. Within the hub's repeat window, a second message with it is not stored.
            keep_for: How long to keep it, in place of the hub's default.
            notify: The endpoint of this client's own mailbox, for a notice if the message does not get through.
            clear: Does not seal it. Mail to a group never is.
            wait_for_room: How long it may wait while a full mailbox is being read.
            wait_for_connection: How long to go on trying, if that is to be less than the hub's repeat window.
                With 0 it fails as soon as there is no connection.
        """
        return await (
            await self.start_keep(
                to,
                payload,
                id=id,
                keep_for=keep_for,
                notify=notify,
                clear=clear,
                wait_for_room=wait_for_room,
                wait_for_connection=wait_for_connection,
            )
        )

    async def start_keep(
        self,
        to: str,
        payload: Payload,
        *,
        id: str | bytes | uuid.UUID | None = None,
        keep_for: float | None = None,
        notify: str | None = None,
        clear: bool = False,
        wait_for_room: float = 0,
        wait_for_connection: float | None = None,
    ) -> Awaitable[Receipt]:
        """Like `keep`, but returns once the message is buffered, as `start_send` does."""
        address, payload, hub = parse_address(to), as_bytes(payload), self._state.hub
        if address.is_connection:
            raise SetupError("a kept message goes to a key or a group, and not to a connection's number")
        check_endpoint(notify or "")
        window = hub.check_mailboxes()
        hub.check_size(payload)
        message = KeptMessage(
            id=kept_id(id),
            payload=payload,
            is_clear=clear or address.is_group,
            keep_for=None if keep_for is None else max(math.ceil(seconds("keep_for", keep_for)), 1),
            notify=notify,
            wait_for_hub=seconds("wait_for_connection", wait_for_connection or window, window),
            wait_for_room=seconds("wait_for_room", wait_for_room),
            waits_for_connection=wait_for_connection != 0,
        )
        return await self._outgoing.start(address, message)

    @opens
    async def inbox(self, endpoint: str = "", *, hold_confirmations: bool = False) -> Inbox:
        """Starts to receive the messages for an endpoint. Until then senders are refused, and requests always are.

        If the endpoint is open already, this gives the same inbox.

        Args:
            hold_confirmations: Taking a message does not confirm it: its `done` does, and its `fail` gives the sender
                an error.
        """
        return await self._open(endpoint, hold_confirmations, is_serving=False, has_mail=False)

    @opens
    async def serve(self, endpoint: str = "", *, hold_confirmations: bool = False) -> Inbox:
        """Like `inbox`, for requests as well as messages. Answer them with `Message.reply`."""
        return await self._open(endpoint, hold_confirmations, is_serving=True, has_mail=False)

    @opens
    async def mailbox(self, endpoint: str = "", *, serve: bool = False, hold_confirmations: bool = False) -> Inbox:
        """Like `inbox` or `serve`, and the inbox also gets the mail that the hub has kept for this client's key.

        The mailbox is made if there is none, and outlasts the client. Each kept message comes at least once, until
        `Message.done` is called. Of several connections with one key, the last to open the mailbox gets the mail.
        Each call starts again from the oldest mail that is not done, so tasks that share the work share one inbox.
        """
        self._state.hub.check_mailboxes()
        return await self._open(endpoint, hold_confirmations, is_serving=serve, has_mail=True)

    async def _open(self, endpoint: str, holds_confirmations: bool, *, is_serving: bool, has_mail: bool) -> Inbox:
        check_endpoint(endpoint)
        state = self._state
        mailbox = Mailbox(state, endpoint) if has_mail else None
        inbox = state.inboxes.get(endpoint)
        if inbox is None or inbox._ended is not None:
            inbox = state.inboxes[endpoint] = Inbox(state, endpoint)
        await inbox._open(is_serving, holds_confirmations, mailbox)
        return inbox

    async def flush_marks(self) -> None:
        """Waits until every mark of `Message.done` or `fail` is on the hub's disk, through any reconnection."""
        marks, last_loss = self._state.marks, self._state.marks.last_loss
        await marks.changed.until(
            lambda: marks.is_flushed or marks.error or marks.last_loss is not last_loss or self._state.ended
        )
        error, marks.error = marks.error or (None if marks.is_flushed else self._state.ended), None
        if marks.last_loss is not last_loss:
            error = marks.last_loss
        if error is not None:
            raise copied(error)

    async def delete_mailbox(self, endpoint: str = "") -> None:
        """Deletes this key's mailbox at an endpoint, with its mail."""
        check_endpoint(endpoint)
        self._state.hub.check_mailboxes()
        await self._calls.call(command("bd", ept=endpoint))

    async def join_lasting(self, group: str) -> None:
        """Has this key's mailboxes get a group's kept messages, connected or not. For live ones, `join` as well."""
        check_group(group)
        self._state.hub.check_mailboxes()
        await self._calls.call(command("bj", grp=group))

    async def leave_lasting(self, group: str) -> None:
        """Ends a lasting membership."""
        check_group(group)
        self._state.hub.check_mailboxes()
        await self._calls.call(command("bl", grp=group))

    async def join(self, group: str) -> None:
        """Joins the group of this name, which has no `g.`. Its messages come to the inboxes that are open."""
        check_group(group)
        await self._calls.wait_for_room(self._calls.timeout)
        # Recorded first, so that a caller that is cancelled is still a member after a reconnection.
        is_new = group not in self._state.groups
        self._state.groups.add(group)
        try:
            await self._calls.start_command(command("jn", grp=group))
        except Error:
            if is_new:
                # After a timeout the hub may still carry out the join.
                self._state.groups.discard(group)
                self._calls.send_internal(command("lv", grp=group))
            raise

    async def leave(self, group: str) -> None:
        """Leaves a group. Even if this fails, the group is not joined again after a reconnection."""
        check_group(group)
        self._state.groups.discard(group)
        if self._calls.refusal is not None:
            # A reconnection that is under way may have joined it again already.
            self._calls.send_internal(command("lv", grp=group))
            raise copied(self._calls.refusal)
        await self._calls.start_command(command("lv", grp=group))

    async def members(self, group: str) -> list[Contact]:
        """A group's members, in order of number. Over 1,000,000 are refused with `TOO_LONG`."""
        check_group(group)
        return await self._contacts(group)

    async def clients(self) -> list[Contact]:
        """All clients, this one included, in order of number."""
        return await self._contacts(None)

    async def _contacts(self, group: str | None) -> list[Contact]:
        contacts: list[Contact] = []
        while len(contacts) < MOST_LISTED:
            request = command("mb", grp=group, aft=contacts[-1].id if contacts else None)
            members, has_more = await self._calls.call(request, "MB")
            numbers = [contact.id for contact in contacts[-1:] + members]
            if numbers != sorted(set(numbers)) or (has_more and not members):
                raise ProtocolError("the hub's list of clients is out of order, or does not end")
            contacts += members
            if not has_more:
                return contacts
        raise refused(Status.TOO_LONG, f"this package takes no list of over {MOST_LISTED:,} clients")

    @opens
    async def watch(self, group: str) -> Watch:
        """Starts to follow who is in a group. It takes the place of an earlier watch of that group, which ends."""
        check_group(group)
        if group in self._state.watches:
            self._state.watches[group].close()
        watch = self._state.watches[group] = Watch(self._state, group)
        try:
            await self._calls.call(command("wa", grp=group))
        except BaseException:
            watch.close()
            raise
        return watch

    async def ping(self) -> float:
        """The time that a request takes to the hub and back."""
        started = monotonic()
        await self._calls.call(command("pi"))
        return monotonic() - started

    def events(self) -> AsyncIterator[Event]:
        """What happens to this client from now on. It ends after the `closed` event."""
        events = EventQueue()
        if self._state.ended is None:
            self._state.listeners.add(events)
        else:
            events.push(Event("closed", self._state.ended))
        return events

    async def connected(self) -> None:
        """Waits until the client is connected. It raises once the client has ended."""
        await self._calls.changed.until(lambda: self._calls.phase in (Phase.CONNECTED, Phase.ENDED))
        if self._state.ended is not None:
            raise copied(self._state.ended)

    async def closed(self) -> Error:
        """Waits for the client to end for good, and gives the reason."""
        return copied(await self._supervisor.finished())

    async def drain(self, timeout: float | None = None) -> None:
        """Stops taking work, finishes what was accepted, and then closes the client.

        It leaves every group and drains every inbox. It then waits until each message that awaits a reply, a
        confirmation or a mark has got it, has been dropped or is out of time, so keep taking messages meanwhile.
        After an error, the client is closed all the same, and some messages may not have been dealt with.
        """
        state, failures = self._state, []
        limit = asyncio.timeout(None if timeout is None else seconds("timeout", timeout))
        try:
            async with limit:
                # The groups go first, so that no message is routed here and then finds its endpoint shut.
                for group in list(state.groups):
                    failures += await _failure_of(self.leave(group))
                for inbox in list(state.inboxes.values()):
                    failures += await _failure_of(inbox.drain())
                while state.ended is None and max(state.unanswered.copy().values(), default=0) > monotonic():
                    await asyncio.sleep(_DRAIN_INTERVAL)
        except TimeoutError:
            failures.append(errors.TimeoutError(f"some messages were still unanswered after {timeout:g} s"))
        await self.close()
        if failures:
            raise failures[0]

    async def close(self) -> None:
        """Ends the client, once what was started is answered or the timeout has passed. Inboxes keep their messages."""
        if self._closing is None:
            self._closing = self._state.spawn(self._close())
        await asyncio.shield(self._closing)

    async def _close(self) -> None:
        outgoing, marks, deadline = self._outgoing, self._state.marks, monotonic() + self._calls.timeout
        await outgoing.changed.until(lambda: not any(queue.messages for queue in outgoing.queues.values()), deadline)
        with contextlib.suppress(Error, TimeoutError):
            async with asyncio.timeout(deadline - monotonic()):
                await marks.changed.until(lambda: marks.is_flushed or self._state.ended)
                await self._supervisor.replies.flush()
        await self._supervisor.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def __repr__(self) -> str:
        return f"<bhub.Client {self.address}, {self.connection_state}>"


async def _failure_of(step: Awaitable[None]) -> list[Error]:
    try:
        await step
    except Error as error:
        return [error]
    return []
