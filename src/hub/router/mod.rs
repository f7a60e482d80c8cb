//! Carries out one client's requests, in its own task and straight from its read buffer.

mod directory;
mod sending;
mod session;

use std::cell::Cell;

use serde::de::DeserializeOwned;

use super::budget::Account;
use super::pace::Work;
use super::reception::Refusal;
use super::standing::Standing;
use super::turn::Turn;
use crate::cbor::Bounds;
use crate::protocol::message::Command;
use crate::protocol::{AddressError, Encoding, Envelope, Fault, FaultKind, Framer, Status, borrowed};
use sending::Run;

/// The most that one turn does, in messages as the rate limit counts them.
const MOST_WORK: u64 = 16 << 10;

/// Decoding this many items through serde costs as much as one message. A relay's worth is free.
const ITEMS_PER_MESSAGE: usize = 8;
const FREE_ITEMS: usize = 300;

/// A response that names more clients than this is refused while the room for responses is used up.
const LONG_LIST: usize = 1000;

/// Enough for a hello and a proof, and too little to need room from the pool.
const BEFORE_ADMISSION: Bounds = Bounds { size: 4 << 10, nesting: 32 };

thread_local! {
    /// Its buffers are used again by every turn on a thread.
    static RUN: Cell<Option<Box<Run>>> = const { Cell::new(None) };
}

/// How far a turn got.
pub(super) struct Routed {
    pub(super) work: Work,
    /// It stopped at a limit, so whole frames may be left.
    pub(super) cut_short: bool,
    pub(super) fault: Option<Fault>,
}

/// Carries out the whole frames at the start of `input`, and appends the answers to `responses`.
/// With `has_room` the first frame holds room in the pool, and so is not made to wait.
pub(super) fn route(
    turn: &mut Turn<'_>,
    standing: &mut Standing,
    framer: &mut Framer,
    (input, has_room): (&[u8], bool),
    allowance: Work,
    responses: &mut Vec<u8>,
) -> Routed {
    let (most_work, most_responses) = (allowance.messages.min(MOST_WORK), turn.size / 2);
    let mut router = Router {
        turn,
        standing,
        encoding: framer.encoding(),
        responses,
        run: RUN.take().unwrap_or_default(),
    };

    let (mut rest, mut cut_short, mut fault) = (input, false, None);
    while !rest.is_empty() && fault.is_none() {
        let used = (input.len() - rest.len()) as u64;
        let pending = &mut router.standing.pending;
        let must_wait =
            (used > 0 || !has_room) && (pending.is_full(router.turn) || pending.defers(router.turn, rest));
        cut_short = must_wait
            || router.turn.work >= most_work
            || used >= allowance.bytes
            || router.responses.len() >= most_responses
            || router.standing.is_spreading();
        if cut_short {
            break;
        }
        match router.frame(framer, &mut rest) {
            Ok(true) => router.standing.take_up_key(router.turn),
            Ok(false) => break,
            Err(fatal) => fault = Some(fatal),
        }
    }
    router.end_run();
    RUN.set(Some(router.run));
    let work = Work { messages: std::mem::take(&mut turn.work), bytes: (input.len() - rest.len()) as u64 };
    Routed { work, cut_short, fault }
}

struct Router<'a, 't> {
    turn: &'a mut Turn<'t>,
    standing: &'a mut Standing,
    encoding: Encoding,
    responses: &'a mut Vec<u8>,
    run: Box<Run>,
}

/// What a command needs of the client that gives it.
#[derive(Clone, Copy, PartialEq)]
enum Needs {
    Nothing,
    Hello,
    Admission,
    Both,
}

/// Lists the requests, in the order in which those of one frame are carried out. Those marked
/// `then changed` change what other hubs must know of the client, and `then recharge` only its memory.
macro_rules! requests {
    ($($key:literal $needs:ident $handler:ident $(then $then:ident)?,)*) => {
        const REQUESTS: &[&str] = &[$($key),*];

        impl Router<'_, '_> {
            fn requests(&mut self, envelope: &Envelope<'_>) -> Result<(), Fault> {
                $(if envelope.keys().any(|key| key == $key) {
                    self.request(envelope, Needs::$needs, Self::$handler)?;
                    $(self.standing.$then(self.turn);)?
                })*
                Ok(())
            }
        }
    };
}

requests! {
    "hi" Nothing hello then changed,
    "pf" Hello prove then changed,
    "ir" Nothing identify,
    "lr" Admission list,
    "rr" Admission decoded_relay,
    "pi" Hello ping,
    "ak" Hello acknowledge,
    "pc" Both publish then changed,
    "op" Both open then changed,
    "sh" Both shut then changed,
    "jn" Both join then changed,
    "lv" Both leave then changed,
    "wa" Both watch then recharge,
    "uw" Both unwatch then recharge,
    "mb" Both members,
    "gc" Both card,
    "ms" Both decoded_post,
}

impl Router<'_, '_> {
    /// Carries out the frame that `input` starts with. False while it is incomplete.
    #[inline]
    fn frame(&mut self, framer: &mut Framer, input: &mut &[u8]) -> Result<bool, Fault> {
        let admitted = self.turn.member.is_admitted();
        if admitted && framer.may_borrow() && self.borrowed(input) {
            return Ok(true);
        }
        let bounds = if admitted { self.turn.rules.limits.frame() } else { BEFORE_ADMISSION };
        let Some(len) = framer.scan(input, bounds)? else { return Ok(false) };
        let (frame, rest) = input.split_at(len);
        *input = rest;
        self.turn.work += (framer.take_effort(len).saturating_sub(FREE_ITEMS) / ITEMS_PER_MESSAGE) as u64;
        if admitted && self.encoding == Encoding::Cbor && self.borrowed(&mut { frame }) {
            return Ok(true);
        }

        match Envelope::open(self.encoding, frame) {
            Ok(Some(envelope)) if envelope.keys().any(|key| REQUESTS.contains(&key)) => {
                self.requests(&envelope)?;
            }
            Ok(Some(envelope)) => {
                let text = "unknown command: the frame holds no request that this hub knows";
                self.reject(Fault::new(FaultKind::UnknownCommand, text).answering(envelope.id))?;
            }
            Ok(None) => self.turn.work += 1,
            Err(fault) => self.reject(fault)?,
        }
        Ok(true)
    }

    #[inline]
    fn borrowed(&mut self, input: &mut &[u8]) -> bool {
        if let Some((id, payload)) = borrowed::read_request(input, &mut self.run.named) {
            self.relay(id, payload);
        } else if let Some((id, post)) =
            self.standing.greeted.as_ref().and_then(|_| borrowed::read_post(input))
        {
            self.post(id, &post);
        } else {
            return false;
        }
        true
    }

    /// An error is fatal; any other fault is answered here.
    fn request<C: Command + DeserializeOwned>(
        &mut self,
        envelope: &Envelope<'_>,
        needs: Needs,
        handler: fn(&mut Self, u32, C) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let outcome = if matches!(needs, Needs::Admission | Needs::Both) && !self.turn.member.is_admitted() {
            Err(not_admitted())
        } else if matches!(needs, Needs::Hello | Needs::Both) && self.standing.greeted.is_none() {
            Err(invalid(format!("{} needs a hello first: send hi", C::KEY)))
        } else {
            envelope
                .command()
                .and_then(|request| request.map_or(Ok(()), |request| handler(self, envelope.id, request)))
        };
        outcome.or_else(|fault| self.reject(fault.answering(envelope.id)))
    }

    /// Whether there is room for a response that may name this many clients.
    fn check_room_to_list(&self, clients: usize) -> Result<(), Refusal> {
        let is_full =
            clients > LONG_LIST && self.turn.hub.budget.is_full(Account::Responses, &self.turn.rules.limits);
        if is_full {
            Err(Refusal(Status::NO_BUFFER, "the hub has no room for so long an answer; try again"))
        } else {
            Ok(())
        }
    }

    /// Where a response other than a run's goes. Ending the run first keeps responses in order.
    fn out(&mut self) -> &mut Vec<u8> {
        self.end_run();
        self.turn.work += 1;
        self.responses
    }

    fn respond(&mut self, id: u32, response: &impl Command) -> Result<(), Fault> {
        self.encoding.write(id, response, self.out());
        Ok(())
    }

    fn reject(&mut self, fault: Fault) -> Result<(), Fault> {
        if fault.kind.is_fatal() {
            return Err(fault);
        }
        self.turn.traffic.refuse(fault.kind.on_the_wire().1, 1);
        fault.write(self.encoding, self.out());
        Ok(())
    }
}

fn not_admitted() -> Fault {
    Fault::new(FaultKind::Denied, "this hub admits only clients that prove a key (--key)")
}

fn invalid(text: impl Into<String>) -> Fault {
    Fault::new(FaultKind::InvalidRequest, text)
}

impl From<AddressError> for Fault {
    fn from(error: AddressError) -> Self {
        invalid(error.to_string())
    }
}

impl From<Refusal> for Fault {
    fn from(Refusal(status, text): Refusal) -> Self {
        Self::new(FaultKind::Refused(status), text)
    }
}
