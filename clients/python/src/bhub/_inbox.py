"""The messages for one endpoint, until the program takes them."""

import asyncio
from collections import deque
from collections.abc import Hashable
from time import monotonic
from typing import Self

from . import _errors as errors
from ._arguments import seconds
from ._calls import TIME_SLICE
from ._connection.frames import command
from ._credit import CreditWindow
from ._details import NO_DETAILS, SharedDetails
from ._errors import ClosedError, Error, SealError, SetupError, copied
from ._events import Event
from ._mail.mailbox import Mailbox
from ._message import Message
from ._replies import ENDPOINT_CLOSED
from ._signal import Signal
from ._state import ClientState


class _Backlog(deque[Message]):
    """The unread messages of one sender, and the names under which it is found."""

    names: list[Hashable]


class Inbox:
    """The messages for one endpoint. Read them with `async for` or `recv`, from any number of tasks.

    None is dropped while the inbox is open. When it holds `inbox_limit`, the hub holds back the rest and in time
    refuses senders; the client's other inboxes and its own calls go on. Each sender's messages come in order, and
    senders take turns.
    """

    def __init__(self, state: ClientState, endpoint: str) -> None:
        self._state, self._endpoint = state, endpoint
        self._is_serving: bool | None = None  # None until the program opens it.
        self._is_draining = False
        self._mailbox: Mailbox | None = None
        self._own_credit = CreditWindow(state.calls, state.inbox_limit, endpoint)
        self._credit = state.credit
        self._unread = 0
        self._details = SharedDetails()
        self._total_weight = 0
        self._backlogs: dict[Hashable, _Backlog] = {}
        self._turns: deque[_Backlog] = deque()
        self._holds_confirmations = False
        self._arrived = Signal()
        self._yield_at = 0.0
        self._ended: Error | None = None
        self._opening = asyncio.Lock()

    async def recv(self, timeout: float | None = None) -> Message:
        """The next message, which is confirmed now if its sender asked for that, unless confirmations are held.

        It waits through a reconnection. Once the inbox has ended and is empty, it raises the reason. Nothing is taken
        if it is cancelled, or raises `TimeoutError`.
        """
        deadline = None if timeout is None else monotonic() + seconds("timeout", timeout)
        if self._turns and monotonic() >= self._yield_at:
            await asyncio.sleep(0)
            self._start_time_slice()
        while (message := self._take()) is None:
            if self._ended is not None:
                raise copied(self._ended)
            if deadline is not None and monotonic() >= deadline:
                raise errors.TimeoutError(f"no message came within {timeout:g} s")
            try:
                await self._arrived.wait(deadline)
            except asyncio.CancelledError:
                if self._turns:
                    self._arrived.notify_one()
                raise
            self._start_time_slice()
        return message

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Message:
        if monotonic() < self._yield_at and (message := self._take()) is not None:
            return message
        try:
            return await self.recv()
        except ClosedError:
            raise StopAsyncIteration from None

    async def drain(self) -> None:
        """Stops receiving, without losing what the hub has accepted for this inbox.

        Senders are refused from now on. Reading gives the remaining messages and then ends, also after an error here,
        which means that the connection failed first. Mail that has not been taken stays in its mailbox.
        """
        if self._ended is None:
            self._is_draining = True
            if self._mailbox is not None:
                self._mailbox.suspend()
            # In a task, so that the inbox is left drained even if the caller is cancelled.
            failures: list[Error] = []
            await asyncio.shield(self._state.spawn(self._shut(failures)))
            if failures:
                raise failures[0]

    def close(self) -> None:
        """Closes the endpoint and drops what is unread. Senders that await a reply or a confirmation are told."""
        state = self._state
        if state.inboxes.get(self._endpoint) is self:
            del state.inboxes[self._endpoint]
            state.calls.send_internal(command("sh", ept=self._endpoint))
        if self._mailbox is not None:
            self._mailbox.suspend()
        self._end(ClosedError("this inbox has been closed"))
        for backlog in self._turns:
            for message in backlog:
                if reply_to := message._reply_to or message._confirmation:
                    reply_to.decline(ENDPOINT_CLOSED)
        if not state.hub.has_separate_credit:
            state.credit.give_back(self._unread)
        self._turns.clear()
        self._backlogs.clear()
        self._unread, self._details = 0, SharedDetails()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<bhub.Inbox {self._endpoint!r}>"

    async def _open(self, is_serving: bool, holds_confirmations: bool, mailbox: Mailbox | None) -> None:
        calls = self._state.calls
        async with self._opening:
            if self._ended is not None:
                raise copied(self._ended)
            if self._is_serving is not None:
                opened_as = self._is_serving, self._holds_confirmations, self._mailbox is None
                if self._is_draining or opened_as != (is_serving, holds_confirmations, mailbox is None):
                    raise SetupError(f'the endpoint "{self._endpoint}" is open in another way; close its inbox first')
                if self._mailbox is not None:
                    # The program may have lost hold of a message, as by an exception, and so gets it again.
                    self._mailbox.taken.clear()
                    if calls.refusal is not None:
                        raise copied(calls.refusal)
                    await self._mailbox.reopen(self._fail, calls.timeout)
                return
            await calls.wait_for_room(calls.timeout)
            self._is_serving, self._holds_confirmations, self._mailbox = is_serving, holds_confirmations, mailbox
            try:
                await calls.start_command(self._open_request())
                if mailbox is not None:
                    self._state.marks.send_all()
                    await calls.start_command(mailbox.restart())
            except Error as error:
                self._end(error)
                self.close()
                raise
            except asyncio.CancelledError:
                # The hub may have accepted messages already. They stay here for the next caller that opens it.
                calls.send_internal(command("sh", ept=self._endpoint))
                if mailbox is not None:
                    mailbox.suspend()
                self._is_serving = self._mailbox = None
                raise

    def _open_request(self) -> bytes:
        """The `op` for the present connection. Send it at once, since it restarts the credit."""
        if self._state.hub.has_separate_credit:
            self._credit, window = self._own_credit, self._own_credit.restart(self._unread)
        else:
            self._credit, window = self._state.credit, None
        return command("op", ept=self._endpoint, req=self._is_serving, win=window)

    def _push(self, message: Message) -> None:
        """The messages of one sealed sequence keep their order, whichever senders the hub says that they are from."""
        backlogs, sequence = self._backlogs, message._sequence
        backlog = backlogs.get(sequence) if sequence else None
        if backlog is None:
            backlog = backlogs.get(message._sender.id)
            if backlog is None:
                backlog = backlogs[message._sender.id] = _Backlog()
                backlog.names = [message._sender.id]
                self._turns.append(backlog)
            if sequence:
                if len(backlog.names) > 2 * len(backlog) + 16:
                    self._forget_sequences(backlog)
                backlogs[sequence] = backlog
                backlog.names.append(sequence)
        backlog.append(message)
        if message._details is not NO_DETAILS:
            message._details = self._details.hold(message._details)
        self._unread += message._weight
        self._total_weight += message._weight
        if self._arrived.waiters:
            self._arrived.notify_one()

    def _forget_sequences(self, backlog: _Backlog) -> None:
        """Keeps a sender that starts ever new sequences, and always has a message unread, from using up memory."""
        unread = {message._sequence for message in backlog}
        for sequence in backlog.names[1:]:
            if sequence not in unread:
                del self._backlogs[sequence]
        backlog.names[1:] = unread.intersection(backlog.names[1:])

    def _take(self) -> Message | None:
        turns = self._turns
        while turns:
            backlog = turns[0]
            message = backlog.popleft()
            if not backlog:
                for name in turns.popleft().names:
                    del self._backlogs[name]
            elif len(turns) > 1:
                turns.rotate(-1)
            if message._details is not NO_DETAILS:
                self._details.release(message._details)
            self._unread -= message._weight
            self._credit.give_back(message._weight)
            if message._confirmation is not None and not self._holds_confirmations:
                message._confirmation.confirm()
                message._confirmation = None
            try:
                if message._kept is None or message._kept._take():
                    return message
            except SealError as error:
                self._state.emit(Event("rejected", error))
        return None

    def _start_time_slice(self) -> None:
        self._yield_at = monotonic() + TIME_SLICE
        self._credit.show_progress(self._unread if self._credit is self._own_credit else self._state.unread())

    def _end(self, error: Error) -> None:
        self._ended = self._ended or error
        self._arrived.notify()

    def _fail(self, error: Error) -> None:
        """Ends the inbox and shuts its endpoint, so that the hub accepts nothing more for it."""
        if self._ended is None:
            self._state.calls.send_internal(command("sh", ept=self._endpoint))
        if self._mailbox is not None:
            self._mailbox.suspend()
        self._end(error)

    def _end_drained(self) -> None:
        self._end(ClosedError("this inbox has been drained"))

    async def _shut(self, failures: list[Error]) -> None:
        state, calls = self._state, self._state.calls
        try:
            # A response overtakes the queued messages, so ask until it says that there are no more.
            while self._ended is None and (await calls.call(command("sh", ept=self._endpoint))).flag("mor"):
                pass
            # A hub with shared credit holds those messages until it has credit for them, and does not say when it has
            # sent the last. It gets extra credit until two round trips bring none.
            weight = 0 if state.hub.has_separate_credit else state.inbox_limit
            while weight > 0:
                before = self._total_weight
                calls.send_internal(command("ak", n=weight))
                for _ in range(2):
                    await calls.call(command("pi"))
                weight = self._total_weight - before
        except Error as error:
            failures.append(error)
        finally:
            self._end_drained()
