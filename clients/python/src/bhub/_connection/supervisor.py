"""Connects, runs the connection until it ends, and reconnects with backoff."""

import asyncio
import itertools
import random
from functools import partial
from time import monotonic

from .._calls import Phase, log
from .._errors import DeniedError, DisconnectedError, Error, SetupError, client_closed, copied
from .._events import Event
from .._inbox import Inbox
from .._replies import Replies
from .._state import ClientState
from .credentials import Credentials
from .dial import dial
from .driver import Driver
from .greet import greet
from .location import Location
from .proxy import Proxy
from .stream import Stream
from .token import TokenSource, keep_fresh

# The pause before an attempt is random. Its upper bound doubles from the first of these to the second.
_FIRST_PAUSE = 0.2
_LONGEST_PAUSE = 5.0

# Apart from the program's generator, which many copies of it may have given the same seed.
_jitter = random.SystemRandom()


class Supervisor:
    def __init__(
        self,
        state: ClientState,
        hubs: list[Location],
        proxies: dict[Location, Proxy],
        credentials: Credentials,
        token: TokenSource | None,
        *,
        reconnect: bool,
        wait_for_hub: bool,
    ) -> None:
        self._state, self._hubs, self._proxies = state, hubs, proxies
        self._credentials, self._token = credentials, token
        self._reconnect, self._wait_for_hub = reconnect, wait_for_hub
        self._has_connected = self._was_up = False
        self.replies = Replies(state)
        # A relay can reach a connection before its hello, and so before the program has an inbox.
        state.inboxes[""] = Inbox(state, "")
        self.task = state.spawn(self._run())
        self.task.add_done_callback(lambda _: state.end(client_closed()))

    async def finished(self) -> Error:
        """Waits for the client to end, and gives the reason."""
        await asyncio.wait([self.task])
        return self._state.ended or client_closed()

    def stop(self) -> None:
        """Ends the client at once."""
        self.task.cancel()

    async def close(self) -> None:
        """Lets the calls under way finish, and the hub hand over what it has queued, for one timeout at most."""
        calls = self._state.calls
        deadline, stream = monotonic() + calls.timeout, calls.stream
        calls.close()
        if stream is not None and calls.phase is Phase.CONNECTED:
            await calls.changed.until(lambda: not calls.pending and not calls.unwritten, deadline)
            stream.end_writing()
            await asyncio.wait([stream.ended], timeout=max(deadline - monotonic(), 0))
        self.stop()
        await self.finished()

    async def _run(self) -> None:
        try:
            self._state.end(await self._keep_connected())
        except Exception as fault:
            log.exception("the client has ended because of a fault in this package")
            self._state.end(DisconnectedError(f"the client has ended because of a fault in this package: {fault!r}"))

    async def _keep_connected(self) -> Error:
        """Gives the reason for which the client ends."""
        state, bound, was_denied, attempts = self._state, _FIRST_PAUSE, False, 0
        hubs = itertools.cycle(self._hubs)
        while True:
            started, self._was_up, attempts = monotonic(), False, attempts + 1
            error = await self._connect_and_serve(next(hubs))
            if state.calls.is_closing:
                return client_closed()
            # A hub also denies a client that was suspended before it could prove its key. So a denial during the
            # greeting of a client with a key or a token is final only if the next attempt gets one too.
            is_denied, has_proof = isinstance(error, DeniedError), state.key is not None or self._token is not None
            may_have_been_late, was_denied = has_proof and not was_denied and not self._was_up, is_denied
            is_first_round = not self._has_connected and attempts < len(self._hubs)
            if self._has_connected:
                goes_on = self._reconnect and (not is_denied or may_have_been_late)
            else:
                goes_on = is_first_round or (self._wait_for_hub and not isinstance(error, DeniedError | SetupError))
            if not goes_on:
                return error
            self._clear_up(error)
            state.emit(Event("disconnected", error))
            # Only a connection that lasted resets the backoff, so a hub that drops clients at once gets pauses too.
            has_lasted = self._was_up and monotonic() - started > _LONGEST_PAUSE
            bound = _FIRST_PAUSE if has_lasted else min(bound + bound / len(self._hubs), _LONGEST_PAUSE)
            await asyncio.sleep(0 if is_first_round else _jitter.uniform(0, bound))

    def _clear_up(self, error: Error) -> None:
        self._state.calls.disconnect(error, for_good=False)
        for inbox in list(self._state.inboxes.values()):
            if inbox._is_draining:
                inbox._end_drained()
            elif inbox._is_serving is None and not inbox._opening.locked() and self._was_up:
                inbox.close()  # The program has not opened it during a whole connection.

    async def _connect_and_serve(self, hub: Location) -> Error:
        """Gives why the connection ended, or could not be made."""
        state, calls = self._state, self._state.calls
        stream: Stream | None = None
        renewal: asyncio.Task[None] | None = None
        try:
            token = None if self._token is None else await self._token.fetch(calls.timeout)
            stream, certified = await dial(hub, self._proxies.get(hub), self._credentials, calls.timeout)
            Driver(state, self.replies, stream)
            stream.ended.add_done_callback(partial(self._fail_greeting, stream))
            shown = await greet(state, str(hub), certified, token)
            if stream.ended.done():
                raise stream.ended.result()
            calls.set_phase(Phase.CONNECTED)
            if self._has_connected:
                state.emit(Event("reconnected"))
            self._has_connected = self._was_up = True
            if self._token is not None and shown is not None:
                renewal = state.spawn(keep_fresh(state, self._token, shown))
            await asyncio.wait([stream.ended])
            return stream.ended.result()
        except Error as error:
            if isinstance(error, SetupError):
                return error
            return copied(error, may_have_arrived=False, prefix=f"cannot connect to {hub}: ")
        finally:
            if renewal is not None:
                renewal.cancel()
            if stream is not None:
                calls.flush()
                stream.abort(client_closed())

    def _fail_greeting(self, stream: Stream, ended: asyncio.Future[Error]) -> None:
        """Fails the requests that set up a connection, once its stream has ended."""
        if not self._was_up and self._state.calls.stream is stream:
            self._state.calls.disconnect(ended.result(), for_good=False)
