"""Gets the client's token, shows it to the hub, and shows a newer one before it expires."""

import asyncio
import inspect
import os
from collections.abc import Awaitable, Callable
from time import monotonic
from typing import NamedTuple

from .._arguments import LONGEST_TIMEOUT
from .._errors import DeniedError, Error, RefusedError, SetupError, Status, UnreachableError, printable, timed_out
from .._events import Event
from .._identity.pem import Source
from .._state import ClientState
from .background import in_thread
from .frames import command

Token = str | os.PathLike[str] | Callable[[], str | Awaitable[str]]

_LONGEST_TOKEN = 8000  # It must fit in a frame that the hub reads before it has admitted the client.
_SHORTEST_PAUSE = 0.25


class TokenSource:
    def __init__(self, given: Token) -> None:
        if callable(given):
            self._fetch = given
        elif not isinstance(given, str) or "/" in given or os.path.isfile(given):  # No token has a slash in it.
            self._fetch = Source("token", path=os.fspath(given)).text
        else:
            self._fetch = Source("token", content=given).text

    async def fetch(self, timeout: float) -> str:
        limit = asyncio.timeout(timeout)
        try:
            async with limit:
                # A plain function may block, so it runs in a thread.
                fetched = await in_thread(self._fetch)
                text = await fetched if inspect.isawaitable(fetched) else fetched
        except SetupError:
            raise
        except (Exception, asyncio.CancelledError, SystemExit) as error:
            task = asyncio.current_task()
            if task is not None and task.cancelling():
                raise
            if limit.expired():
                raise timed_out("the source of the token", timeout) from None
            raise UnreachableError(f"cannot get a token: {type(error).__name__}: {printable(str(error))}") from error
        if not isinstance(text, str):
            raise SetupError(f"the token's callback must give text, not {type(text).__name__}")
        # A token has no spaces, and a terminal or an editor may have wrapped it.
        token = "".join(text.strip().strip("\"'").removeprefix("Bearer ").split())
        if not 0 < len(token) <= _LONGEST_TOKEN or not token.isascii():
            raise SetupError(f"a token is a JWT, which has 1 to {_LONGEST_TOKEN} ASCII characters")
        return token


class ShownToken(NamedTuple):
    token: str
    expires: float


def as_denial(error: RefusedError) -> Error:
    """A refusal of the client itself, which trying again would not change."""
    return DeniedError(str(error)) if error.status == Status.DENIED else error


async def show_token(state: ClientState, token: str) -> ShownToken:
    sent_at = monotonic()
    try:
        answer = await state.calls.start_command(command("tk", jwt=token))
    except RefusedError as error:
        raise as_denial(error) from None
    return ShownToken(token, sent_at + min(answer.number("ttl") / 1000, LONGEST_TIMEOUT))


async def keep_fresh(state: ClientState, source: TokenSource, shown: ShownToken) -> None:
    """Asks for a new token whenever half the time that is left has passed. It runs until it is cancelled."""
    while True:
        await asyncio.sleep(max((shown.expires - monotonic()) / 2, _SHORTEST_PAUSE))
        try:
            token = await source.fetch(state.calls.timeout)
            if token != shown.token:
                shown = await show_token(state, token)
        except Error as error:
            state.emit(Event("token_not_renewed", error))
