"""Gives the hub's frames to calls, inboxes and watches, and opens sealed messages."""

from collections.abc import Callable
from time import monotonic
from typing import NoReturn

from .._arguments import parse_key
from .._details import NO_DETAILS, SenderDetails
from .._errors import DeniedError, DisconnectedError, Error, SealError, Status, printable, refused
from .._events import Event
from .._identity.stamp import is_stamp, read_terms
from .._inbox import Inbox
from .._mail.mailbox import Kept, Mailbox
from .._message import Contact, Message, read_contact
from .._receipt import read_receipt
from .._replies import ENDPOINT_CLOSED, Replies, ReplyTo
from .._state import ClientState
from .._watch import CONTACT_WEIGHT, Presence
from .frames import (
    CLEAR,
    CONFIRM,
    MESSAGE_WEIGHT,
    MOST_IN_A_FRAME,
    NO_ID,
    REQUEST,
    RESPONSE,
    Fields,
    command,
    malformed,
)
from .reader import Header

_LONGEST_ROLES = 4096
_LARGEST_CARD = 2048
_LARGEST_RELAY = 1024
_MOST_RELAY_RECIPIENTS = 255
_LONGEST_PAGE = 1000
_AN_HOUR = 3_600_000
_NOT_SEALED = "it is in the clear, and only sealed messages are taken here"

# Responses that this client asks for, or that would be of the wrong kind for the call that they name.
_ANSWERS = ("OK", "HI", "IR", "LR", "RR", "MB", "GC", "MS", "ER")


class Dispatcher:
    def __init__(self, state: ClientState, replies: Replies) -> None:
        self._state, self._calls, self._replies = state, state.calls, replies
        self._last_told: int | None = None  # The sender that the last `SI` was about.
        self._details = NO_DETAILS
        self._indications: dict[str, Callable[[Fields], None]] = {
            "MI": self._message,
            "RI": self._relay,
            "KI": self._mail,
            "KE": self._mailbox_changed,
            "SI": self._sender_details,
            "MF": self._recipient_left,
            "PR": self._presence,
            "PI": self._ping,
        }
        self.has_hello = False
        self.on_sent = state.calls.answer_sent

    def expects_lists(self, command: bytes) -> bool:
        return bool(self._state.watches if command == b"PR" else self._calls.pending)

    def refuse_snapshot(self, group: str) -> NoReturn:
        """Ends the connection, and the watch too so that the next connection is not sent the same."""
        why = f"a group of over {MOST_IN_A_FRAME:,} members cannot be watched; use members()"
        if watch := self._state.watches.get(group):
            watch._end(refused(Status.TOO_LONG, why))
        raise DisconnectedError(f"the connection was given up, since {why}")

    def on_frame(self, frame: Fields) -> None:
        """Commands that this release does not know are passed over."""
        if frame.number("bhubver") != 1:
            raise malformed("a frame has another version than 1")
        frame_id = frame.number("id")
        if frame_id >= 1 << 32:
            raise malformed("a frame's id is past 32 bits")
        for name, body in frame.values.items():
            if body is not None and name in self._indications:
                self._indications[name](Fields(body))
            elif body is not None and name in _ANSWERS:
                result = _read_answer(name, Fields(body))
                self.has_hello = True
                self._calls.answer(frame_id, name, result)

    def on_message(self, header: Header, message_id: bytes, payload: bytes) -> None:
        flags = header.flags
        if flags & RESPONSE:
            return self._calls.respond(message_id, flags, payload)
        state = self._state
        message = Message(payload, header.sender, header.group, len(payload) + MESSAGE_WEIGHT)
        if header.sender.id == self._last_told:
            message._details = self._details
        inbox = state.inboxes.get(header.endpoint)
        try:
            if not flags & CLEAR:
                reply_to = self._open(header, message_id, message)
            elif state.sealed_only:
                raise SealError(_NOT_SEALED)
            elif header.ttl:
                reply_to = ReplyTo(self._replies, header.return_address, message_id, header.ttl, None)
            else:
                reply_to = None
        except SealError as error:
            state.emit(Event("rejected", error.with_traceback(None)))
            if header.ttl:
                reply_to = ReplyTo(self._replies, header.return_address, message_id, header.ttl, None)
                reply_to.decline(f"the message was rejected: {error}")
            return self._discard(inbox, message._weight)
        if inbox is None or inbox._ended is not None:
            if reply_to is not None:
                reply_to.decline(ENDPOINT_CLOSED)
            return self._discard(inbox, message._weight)
        if reply_to is not None:
            if flags & CONFIRM:
                message._confirmation = reply_to
            else:
                message._reply_to = reply_to
        inbox._push(message)

    def _open(self, header: Header, message_id: bytes, message: Message) -> ReplyTo | None:
        """Nothing that the seal leaves out may change what the program sees."""
        opener = self._state.opener
        if opener is None:
            raise SealError("it is sealed, and this client has no key to open it with")
        card = opener.card
        message.payload, setup, message._sequence = opener.open(
            message_id, header.flags, header.endpoint.encode(), message.payload
        )
        if opener.card is not card:
            self._calls.send_internal(command("pc", crd=opener.card))
        ttl, message._is_proved = read_terms(message_id)
        message._sealed_by, message._group = setup.sender, None
        if header.sender.key != setup.sender or (not message._is_proved and is_stamp(message_id)):
            message._sender = Contact(header.sender.id)
        if not ttl and not header.flags & (REQUEST | CONFIRM):
            return None
        return ReplyTo(self._replies, header.return_address, message_id, ttl or _AN_HOUR, setup.reply_key)

    def _discard(self, inbox: Inbox | None, weight: int) -> None:
        """Gives back the credit of a message that the program does not get."""
        if inbox is not None:
            inbox._credit.give_back(weight)
        elif not self._state.hub.has_separate_credit:
            self._state.credit.give_back(weight)

    def _message(self, body: Fields) -> None:
        self.on_message(Header(body), body.exact_bytes("mid", 16, NO_ID), body.get("msg", bytes, b""))

    def _relay(self, body: Fields) -> None:
        payload = body.get("msg", bytes, b"")
        if len(payload) > _LARGEST_RELAY:
            raise malformed("a relay is too long")
        self.on_message(Header(Fields({"src": body.number("src"), "flg": CLEAR})), NO_ID, payload)

    def _mail(self, body: Fields) -> None:
        """Mail that finds no inbox stays at the hub."""
        inbox, payload = self._state.inboxes.get(body.text("ept")), body.get("msg", bytes, b"")
        if inbox is not None and inbox._mailbox is not None and inbox._ended is None:
            try:
                return inbox._push(self._open_mail(inbox._mailbox, body, payload))
            except SealError as error:
                self._state.marks.rejected(inbox._endpoint, body.number("seq"))
                self._state.emit(Event("rejected", error.with_traceback(None)))
        self._discard(inbox, len(payload) + MESSAGE_WEIGHT)

    def _open_mail(self, mailbox: Mailbox, body: Fields, payload: bytes) -> Message:
        message_id, key, opened = body.exact_bytes("mid", 16, NO_ID), parse_key(body.text("key")), None
        message = Message(payload, Contact(0, key), body.text("grp") or None, len(payload) + MESSAGE_WEIGHT)
        message._details = SenderDetails(body.text("nam"), body.text("rol", _LONGEST_ROLES))
        if not body.number("flg", 0) & CLEAR:
            opened = self._state.mail_opener.open(message_id, mailbox.endpoint, payload)
            self._state.check_sealer(opened.sender)
            # An honest hub so keeps a client that has got hold of sealed bytes from sending them again.
            if opened.is_proved and key != opened.sender:
                raise SealError("it was sealed by one key, and sent by another")
            message.payload, message._sealed_by, message._is_proved = opened.payload, opened.sender, opened.is_proved
            message._sender, message._group = Contact(0, opened.sender if opened.is_proved else None), None
        elif self._state.sealed_only:
            raise SealError(_NOT_SEALED)
        message._kept = Kept(mailbox, body, message_id, opened)
        return message

    def _mailbox_changed(self, body: Fields) -> None:
        inbox, why = self._state.inboxes.get(body.text("ept")), body.text("why")
        if inbox is None or inbox._mailbox is None or inbox._is_draining or inbox._ended is not None:
            return
        if why in ("free", "purged") and not inbox._mailbox.defer_restart():
            inbox._mailbox.reopen(inbox._fail)
        elif why == "replaced":
            inbox._mailbox.suspend()
        elif why == "deleted":
            inbox._fail(refused(Status.NO_SERVICE, "the mailbox has been deleted"))
        elif why == "denied":
            inbox._fail(refused(Status.DENIED, "you may no longer own a mailbox"))

    def _sender_details(self, body: Fields) -> None:
        self._last_told = body.number("src")
        self._details = SenderDetails(body.text("nam"), body.text("rol", _LONGEST_ROLES))

    def _recipient_left(self, body: Fields) -> None:
        error = refused(body.number("sta"), "the recipient left without answering")
        self._calls.respond(body.exact_bytes("mid", 16), 0, error)

    def _ping(self, body: Fields) -> None:
        if body.flag("rcv"):
            self._calls.last_upload = monotonic()
        self._calls.send_internal(command("ak"))

    def _presence(self, body: Fields) -> None:
        state, group, end = self._state, body.text("grp"), body.text("end")
        everyone = body.get("all", list, [])
        state.credit.give_back(MESSAGE_WEIGHT + CONTACT_WEIGHT * len(everyone))
        watch = state.watches.get(group)
        if end == "expelled":
            if group in state.groups:
                state.groups.remove(group)
                state.emit(Event("expelled", group=group))
        elif watch is None:
            return
        elif end == "lagged":
            watch._push(Presence("lagged"))
        elif end:
            watch._end(refused(Status.DENIED, "you may no longer watch that group"))
        elif body.has("all"):
            watch._push(Presence("snapshot", tuple(map(read_contact, everyone))))
        elif body.has("add"):
            watch._push(Presence("joined", member=read_contact(body.values["add"])))
        elif body.has("del"):
            watch._push(Presence("left", member=read_contact(body.values["del"])))


def _read_answer(name: str, body: Fields) -> object:
    """A receipt, a card, a page, an `Error` for the call, or the fields. It raises if the connection must end."""
    if name == "MS":
        return read_receipt(body)
    if name == "GC":
        card = body.get("crd", bytes)
        if len(card) > _LARGEST_CARD:
            raise malformed("a card is too long")
        return card
    if name == "MB":
        members = body.get("mem", list, [])
        if len(members) > _LONGEST_PAGE:
            raise malformed("a page of members is too long")
        return [read_contact(member) for member in members], body.flag("mor")
    if name == "HI":
        body.exact_bytes("rnd", 32)
    if name == "RR" and len(body.get("csm", dict, {})) > _MOST_RELAY_RECIPIENTS:
        raise malformed("the receipt of a relay is too long")
    if name != "ER":
        return body
    why = printable(body.get("txt", str, ""))
    if body.flag("end"):
        kind: type[Error] = DeniedError if body.text("err") in ("denied", "kicked") else DisconnectedError
        raise kind(f"the hub closed the connection: {why}")
    return refused(body.number("sta"), why)
