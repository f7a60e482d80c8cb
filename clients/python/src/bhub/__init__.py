"""A client for bhub, a message hub with TLS, receipts and end-to-end encryption.

Start with `bhub.connect` under asyncio, or with `bhub.blocking.connect` in a script.
"""

from . import blocking
from ._client import Client
from ._connect import connect
from ._errors import (
    CertificateError,
    ClosedError,
    DeniedError,
    DisconnectedError,
    Error,
    ProtocolError,
    RefusedError,
    RemoteError,
    SealError,
    SetupError,
    Status,
    TimeoutError,
    TlsError,
    UnreachableError,
)
from ._events import Event
from ._identity.key import Key
from ._inbox import Inbox
from ._mail.mailbox import Kept
from ._message import Contact, Message
from ._receipt import Receipt
from ._watch import Presence, Watch

__all__ = [
    "CertificateError",
    "Client",
    "ClosedError",
    "Contact",
    "DeniedError",
    "DisconnectedError",
    "Error",
    "Event",
    "Inbox",
    "Kept",
    "Key",
    "Message",
    "Presence",
    "ProtocolError",
    "Receipt",
    "RefusedError",
    "RemoteError",
    "SealError",
    "SetupError",
    "Status",
    "TimeoutError",
    "TlsError",
    "UnreachableError",
    "Watch",
    "blocking",
    "connect",
]

# Tracebacks, `help` and pickles then have the public names.
for _name in __all__:
    if _name != "blocking":
        globals()[_name].__module__ = __name__
