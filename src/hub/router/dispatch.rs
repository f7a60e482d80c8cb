//! Splits a client's input into frames, and calls the handler of each command.

use std::cell::Cell;
use std::sync::Arc;

use serde::de::DeserializeOwned;

use super::batch::SendBatch;
use crate::cbor::Bounds;
use crate::hub::mail;
use crate::hub::session::SessionState;
use crate::hub::state::PollContext;
use crate::protocol::command::Command;
use crate::protocol::{AddressError, Encoding, Envelope, Fault, FaultKind, Framer, borrowed};

/// The most work in one poll, in messages as the rate limit counts them.
const MOST_WORK: u64 = 16 << 10;

/// Decoding this many CBOR items through serde counts as one message. The first `FREE_ITEMS` of a frame,
/// enough for any relay, do not count.
const ITEMS_PER_MESSAGE: usize = 8;
const FREE_ITEMS: usize = 300;

/// The frame limit for a client that is not admitted. It fits a hello, a proof or a token, and needs no
/// reservation in the frame pool.
const BEFORE_ADMISSION: Bounds = Bounds { size: 8 << 10, nesting: 32 };

thread_local! {
    /// Kept between polls, so that its buffers are allocated once per thread.
    static BATCH: Cell<Option<Box<SendBatch>>> = const { Cell::new(None) };
}

/// An amount of work, in the two units of the rate limit.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Work {
    pub(crate) messages: u64,
    pub(crate) bytes: u64,
}

/// The result of [`route_frames`].
pub(crate) struct Routed {
    pub(crate) work: Work,
    /// Routing stopped at a limit, so whole frames may be left.
    pub(crate) cut_short: bool,
    pub(crate) fault: Option<Fault>,
}

/// Handles the whole frames at the start of `input`, and appends their responses to `responses`. A first
/// frame that `has_reservation` in the frame pool is never postponed.
pub(crate) fn route_frames(
    ctx: &mut PollContext<'_>,
    session: &mut SessionState,
    framer: &mut Framer,
    (input, has_reservation): (&[u8], bool),
    allowance: Work,
    responses: &mut Vec<u8>,
) -> Routed {
    session.note_input(ctx);
    let (most_work, most_responses) = (allowance.messages.min(MOST_WORK), ctx.response_limit() / 2);
    let mut router = Router {
        ctx,
        session,
        encoding: framer.encoding(),
        responses,
        batch: BATCH.take().unwrap_or_default(),
        last_envelope: None,
    };

    let (mut rest, mut cut_short, mut fault) = (input, false, None);
    while !rest.is_empty() && fault.is_none() {
        let used = (input.len() - rest.len()) as u64;
        let pending = &mut router.session.pending;
        let must_wait = (used > 0 || !has_reservation)
            && (pending.is_full(router.ctx) || pending.postpones(router.ctx, rest));
        cut_short = must_wait
            || router.ctx.work >= most_work
            || used >= allowance.bytes
            || router.responses.len() >= most_responses
            || router.session.profile.is_paused()
            || router.session.pauses(router.ctx);
        if cut_short {
            break;
        }
        let sent_before = router.ctx.traffic.messages_in;
        match router.frame(framer, &mut rest) {
            Ok(true) => router.session.register_key(router.ctx),
            Ok(false) => break,
            Err(fatal) => fault = Some(fatal),
        }
        router.session.spend_quota(router.ctx, (router.ctx.traffic.messages_in - sent_before) as u32);
    }
    router.flush_batch();
    router.session.mail.submit();
    BATCH.set(Some(router.batch));
    let work = Work { messages: std::mem::take(&mut ctx.work), bytes: (input.len() - rest.len()) as u64 };
    Routed { work, cut_short, fault }
}

/// The handlers of the commands are its methods.
pub(super) struct Router<'a, 't> {
    pub(super) ctx: &'a mut PollContext<'t>,
    pub(super) session: &'a mut SessionState,
    pub(super) encoding: Encoding,
    pub(super) responses: &'a mut Vec<u8>,
    pub(super) batch: Box<SendBatch>,
    /// That of the last kept message in this poll.
    pub(super) last_envelope: Option<Arc<mail::Envelope>>,
}

/// What a client must have done before it may give a command.
#[derive(Clone, Copy, PartialEq)]
enum Precondition {
    Nothing,
    SaidHello,
    Admitted,
    SaidHelloAndAdmitted,
}

/// Makes the table of commands. Each line has the command's key, its [`Precondition`], its handler, and
/// optionally a method of [`SessionState`] to call afterwards. Several commands in one frame are handled
/// in the order of the table.
macro_rules! commands {
    ($($key:literal $precondition:ident $handler:ident $(then $then:ident)?,)*) => {
        pub(super) const COMMANDS: &[&str] = &[$($key),*];

        impl Router<'_, '_> {
            fn dispatch(&mut self, envelope: &Envelope<'_>) -> Result<(), Fault> {
                $(if envelope.keys().any(|key| key == $key) {
                    self.request(envelope, Precondition::$precondition, Self::$handler)?;
                    $(self.session.$then(self.ctx);)?
                })*
                Ok(())
            }
        }
    };
}

commands! {
    "hi" Nothing hello then profile_changed,
    "pf" SaidHello prove then profile_changed,
    "tk" SaidHello token then profile_changed,
    "ir" Nothing identify,
    "lr" Admitted list,
    "rr" Admitted decoded_relay,
    "pi" SaidHello ping,
    "ak" SaidHello acknowledge,
    "pc" SaidHelloAndAdmitted publish then profile_changed,
    "op" SaidHelloAndAdmitted open then profile_changed,
    "sh" SaidHelloAndAdmitted shut then profile_changed,
    "jn" SaidHelloAndAdmitted join then profile_changed,
    "lv" SaidHelloAndAdmitted leave then profile_changed,
    "wa" SaidHelloAndAdmitted watch then recharge,
    "uw" SaidHelloAndAdmitted unwatch then recharge,
    "mb" SaidHelloAndAdmitted members,
    "gc" SaidHelloAndAdmitted card,
    "ms" SaidHelloAndAdmitted decoded_send,
    // Only a hub with mailboxes announces the rest.
    "bo" SaidHelloAndAdmitted open_mailbox,
    "bc" SaidHelloAndAdmitted mail_card,
    "bj" SaidHelloAndAdmitted join_lasting,
    "bl" SaidHelloAndAdmitted leave_lasting,
    "ks" SaidHelloAndAdmitted decoded_keep,
    "kd" SaidHelloAndAdmitted mark_done,
    "kf" SaidHelloAndAdmitted mark_failed,
    "bd" SaidHelloAndAdmitted delete_mailbox,
}

impl Router<'_, '_> {
    /// Handles the frame that `input` starts with. False if it is incomplete.
    #[inline]
    fn frame(&mut self, framer: &mut Framer, input: &mut &[u8]) -> Result<bool, Fault> {
        let admitted = self.ctx.client.is_admitted();
        if admitted && framer.may_borrow() && self.try_fast_path(input) {
            return Ok(true);
        }
        let bounds = if admitted { self.ctx.limits.frame() } else { BEFORE_ADMISSION };
        let Some(len) = framer.scan(input, bounds)? else { return Ok(false) };
        let (frame, rest) = input.split_at(len);
        *input = rest;
        self.ctx.work += (framer.take_effort(len).saturating_sub(FREE_ITEMS) / ITEMS_PER_MESSAGE) as u64;
        if admitted && self.encoding == Encoding::Cbor && self.try_fast_path(&mut { frame }) {
            return Ok(true);
        }

        match Envelope::open(self.encoding, frame) {
            Ok(Some(envelope)) if envelope.keys().any(|key| COMMANDS.contains(&key)) => {
                self.dispatch(&envelope)?;
            }
            Ok(Some(envelope)) => {
                let text = "unknown command: the frame holds no request that this hub knows";
                self.reject(Fault::new(FaultKind::UnknownCommand, text).answering(envelope.id))?;
            }
            Ok(None) => self.ctx.work += 1,
            Err(fault) => self.reject(fault)?,
        }
        Ok(true)
    }

    /// The fast path: handles a relay, a send or a kept message in its usual encoding, without serde. False for any other frame.
    #[inline]
    fn try_fast_path(&mut self, input: &mut &[u8]) -> bool {
        if let Some((id, payload)) = borrowed::read_request(input, &mut self.batch.relay_to) {
            self.relay(id, payload);
        } else if self.session.greeted.is_none() {
            return false;
        } else if let Some((id, send)) = borrowed::read_send(input) {
            self.send(id, send);
        } else if let Some((id, keep)) = borrowed::read_keep(input) {
            self.keep(id, &keep);
        } else {
            return false;
        }
        true
    }

    /// Decodes one command and calls its handler. A fault that is not fatal is answered here.
    fn request<C: Command + DeserializeOwned>(
        &mut self,
        envelope: &Envelope<'_>,
        precondition: Precondition,
        handler: fn(&mut Self, u32, C) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let result = if matches!(precondition, Precondition::Admitted | Precondition::SaidHelloAndAdmitted)
            && !self.ctx.client.is_admitted()
        {
            Err(not_admitted(self.ctx))
        } else if matches!(precondition, Precondition::SaidHello | Precondition::SaidHelloAndAdmitted)
            && self.session.greeted.is_none()
        {
            Err(invalid(format!("{} needs a hello first: send hi", C::KEY)))
        } else {
            envelope
                .command()
                .and_then(|request| request.map_or(Ok(()), |request| handler(self, envelope.id, request)))
        };
        result.or_else(|fault| self.reject(fault.answering(envelope.id)))
    }

    /// The buffer for a response. The batch is flushed first, so that its receipts come before.
    pub(super) fn out(&mut self) -> &mut Vec<u8> {
        self.flush_batch();
        self.ctx.work += 1;
        self.responses
    }

    pub(super) fn respond(&mut self, id: u32, response: &impl Command) -> Result<(), Fault> {
        self.encoding.write(id, response, self.out());
        Ok(())
    }

    fn reject(&mut self, fault: Fault) -> Result<(), Fault> {
        if fault.kind.is_fatal() {
            return Err(fault);
        }
        self.ctx.traffic.refuse(fault.kind.on_the_wire().1, 1);
        self.encoding.write_fault(&fault, self.out());
        Ok(())
    }
}

pub(super) fn not_admitted(ctx: &PollContext<'_>) -> Fault {
    Fault::new(FaultKind::Denied, what_admits(ctx))
}

pub(super) fn what_admits(ctx: &PollContext<'_>) -> &'static str {
    let access = &ctx.rules.access;
    if ctx.client.peer.lacks_certificate && access.requires_certificates {
        "this hub admits only clients with a certificate or a token"
    } else if !access.takes_tokens() {
        "this hub admits only clients that prove a key"
    } else if ctx.client.key().is_some() {
        "your key is not among those that this hub allows, so you need a token"
    } else {
        "this hub admits only clients that prove a key or show a token"
    }
}

pub(super) fn invalid(text: impl Into<String>) -> Fault {
    Fault::new(FaultKind::InvalidRequest, text)
}

impl From<AddressError> for Fault {
    fn from(error: AddressError) -> Self {
        invalid(error.to_string())
    }
}
