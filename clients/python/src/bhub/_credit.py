"""Flow control. The hub sends no more than it has credit for, so the stream can always be read."""

from time import monotonic

from ._calls import Calls
from ._connection.frames import command

# While over half of a window is unread, credit goes back at least this often, so that the hub sees a reader.
_ACK_INTERVAL = 0.01


class CreditWindow:
    """The credit of one endpoint, or with None that of the whole connection.

    It counts in weight, which is a message's payload plus 256.
    """

    def __init__(self, calls: Calls, limit: int, endpoint: str | None) -> None:
        self._calls, self._limit, self._endpoint = calls, limit, endpoint
        self._batch = limit // 8
        self._unacknowledged = 0
        self._acknowledged_at = 0.0

    def restart(self, unread: int) -> int:
        """Starts again for a new connection, and gives the credit that the hub is to have."""
        self._unacknowledged = min(self._limit - unread, 0)
        return max(self._limit - unread, 0)

    def give_back(self, weight: int) -> None:
        self._unacknowledged += weight
        if self._unacknowledged > self._batch:
            self._acknowledge()

    def show_progress(self, unread: int) -> None:
        """Call this every few milliseconds while the program takes messages."""
        if self._unacknowledged > 0 and unread > self._limit // 2:
            if monotonic() >= self._acknowledged_at + _ACK_INTERVAL:
                self._acknowledge()

    def _acknowledge(self) -> None:
        if self._calls.is_up:
            self._calls.send_internal(command("ak", n=self._unacknowledged, ept=self._endpoint))
            self._unacknowledged, self._acknowledged_at = 0, monotonic()
