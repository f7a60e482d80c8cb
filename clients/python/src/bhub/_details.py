"""The names and roles of senders, and the memory that they take while their messages are unread."""

import sys
from typing import NamedTuple

_ENTRY_MEMORY = 192


class SenderDetails(NamedTuple):
    name: str = ""
    roles: str = ""

    def memory(self) -> int:
        return _ENTRY_MEMORY + sys.getsizeof(self.name) + sys.getsizeof(self.roles)


NO_DETAILS = SenderDetails()


class SharedDetails:
    """One copy of each name and roles that the unread messages of an inbox have. They take no credit."""

    def __init__(self) -> None:
        self.memory = 0
        self._held: dict[SenderDetails, tuple[SenderDetails, int]] = {}  # The copy, and how many messages have it.

    def hold(self, details: SenderDetails) -> SenderDetails:
        """Gives the copy that the message is to keep."""
        if details == NO_DETAILS:
            return NO_DETAILS
        details, count = self._held.get(details, (details, 0))
        self._held[details] = details, count + 1
        if not count:
            self.memory += details.memory()
        return details

    def release(self, details: SenderDetails) -> None:
        count = self._held[details][1] - 1
        if count:
            self._held[details] = details, count
        else:
            del self._held[details]
            self.memory -= details.memory()
