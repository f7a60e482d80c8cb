//! Carries out one client's requests, in its own task and straight from its read buffer.
//!
//! Relays that follow each other to the same recipients form a run. A run is packed once, offered
//! to each recipient under one lock, and accepted or refused by each as a whole.

use std::cell::Cell;
use std::task::Waker;

use super::block::Packer;
use super::connection::Turn;
use super::pace::Work;
use crate::protocol::message::{
    Failures, IdentifyRequest, IdentifyResponse, ListRequest, ListResponse, RelayRequest,
};
use crate::protocol::{
    ClientId, Encoding, Envelope, Fault, FaultKind, Framer, MAX_RELAY_BYTES, MAX_RELAY_RECIPIENTS, Status,
    borrowed,
};

/// The most that one turn does, in messages as the rate limit counts them.
const MOST_WORK: u64 = 16 << 10;

/// Listing this many ids costs as much as one message.
const IDS_PER_MESSAGE: u64 = 8;

/// Past `CHEAP_FRAME` bytes, decoding this many through serde costs as much as one message.
const DECODED_BYTES_PER_MESSAGE: usize = 32;
const CHEAP_FRAME: usize = 4 << 10;

/// Buffers that every turn on a thread uses again.
#[derive(Default)]
struct Workspace {
    run: Run,
    /// The recipients of the relay being read.
    to: Vec<ClientId>,
    wakers: Vec<Waker>,
}

#[derive(Default)]
struct Run {
    to: Vec<ClientId>,
    requests: Vec<u32>,
    packer: Packer,
}

thread_local! {
    static WORKSPACE: Cell<Option<Box<Workspace>>> = const { Cell::new(None) };
}

/// How far a turn got.
pub(super) struct Routed {
    pub(super) work: Work,
    /// It stopped at a limit, so whole frames may be left.
    pub(super) cut_short: bool,
    pub(super) fault: Option<Fault>,
}

/// Carries out the whole frames at the start of `input`, and appends the answers to `responses`.
pub(super) fn route(
    turn: &mut Turn<'_>,
    framer: &mut Framer,
    input: &[u8],
    allowance: Work,
    responses: &mut Vec<u8>,
) -> Routed {
    let most_messages = allowance.messages.min(MOST_WORK);
    let most_responses = turn.size / 2;
    let space = WORKSPACE.take().unwrap_or_default();
    let mut router = Router { turn, encoding: framer.encoding(), responses, space, messages: 0 };

    let (mut rest, mut cut_short, mut fault) = (input, false, None);
    while !rest.is_empty() && fault.is_none() {
        let used = (input.len() - rest.len()) as u64;
        cut_short = router.messages >= most_messages
            || used >= allowance.bytes
            || router.responses.len() >= most_responses;
        if cut_short {
            break;
        }
        match router.frame(framer, &mut rest) {
            Ok(true) => {}
            Ok(false) => break,
            Err(fatal) => fault = Some(fatal),
        }
    }
    router.end_run();

    let Router { mut space, messages, .. } = router;
    space.wakers.drain(..).for_each(Waker::wake);
    WORKSPACE.set(Some(space));
    Routed { work: Work { messages, bytes: (input.len() - rest.len()) as u64 }, cut_short, fault }
}

struct Router<'a, 't> {
    turn: &'a mut Turn<'t>,
    encoding: Encoding,
    responses: &'a mut Vec<u8>,
    space: Box<Workspace>,
    /// The work done, as the rate limit counts it.
    messages: u64,
}

impl Router<'_, '_> {
    /// Carries out the frame that `input` starts with. False while it is incomplete.
    #[inline]
    fn frame(&mut self, framer: &mut Framer, input: &mut &[u8]) -> Result<bool, Fault> {
        if framer.may_borrow() && self.borrowed_relay(input) {
            return Ok(true);
        }
        let Some(len) = framer.scan(input, self.turn.rules.limits.frame())? else { return Ok(false) };
        let (frame, rest) = input.split_at(len);
        *input = rest;
        if self.encoding == Encoding::Cbor && self.borrowed_relay(&mut { frame }) {
            return Ok(true);
        }

        self.messages += (len.saturating_sub(CHEAP_FRAME) / DECODED_BYTES_PER_MESSAGE) as u64;
        match Envelope::open(self.encoding, frame) {
            Ok(Some(envelope)) => self.requests(&envelope),
            Ok(None) => self.messages += 1,
            Err(fault) if fault.kind.is_fatal() => return Err(fault),
            Err(fault) => self.reject(&fault),
        }
        Ok(true)
    }

    #[inline]
    fn borrowed_relay(&mut self, input: &mut &[u8]) -> bool {
        borrowed::read_request(input, &mut self.space.to)
            .map(|(id, payload)| self.relay(id, payload))
            .is_some()
    }

    fn requests(&mut self, envelope: &Envelope<'_>) {
        let id = envelope.id;
        let outcomes = [
            envelope.command().map(|request| request.map(|IdentifyRequest {}| self.identify(id))),
            envelope.command().map(|request| request.map(|ListRequest {}| self.list(id))),
            envelope.command().map(|request| request.map(|request| self.decoded_relay(id, request))),
        ];
        if outcomes.iter().all(|outcome| *outcome == Ok(None)) {
            let text = "unknown command: the frame holds none of ir, lr and rr";
            self.reject(&Fault::new(FaultKind::UnknownCommand, text).answering(id));
        }
        outcomes.iter().filter_map(|outcome| outcome.as_ref().err()).for_each(|fault| self.reject(fault));
    }

    /// Where a response other than a run's goes. Ending the run first keeps responses in order.
    fn respond(&mut self) -> &mut Vec<u8> {
        self.end_run();
        self.messages += 1;
        self.responses
    }

    fn reject(&mut self, fault: &Fault) {
        self.turn.traffic.refuse(Status::ENCODING_ERROR, 1);
        fault.write(self.encoding, self.respond());
    }

    fn identify(&mut self, id: u32) {
        self.encoding.write(id, &IdentifyResponse { id: self.turn.member.id }, self.respond());
    }

    fn list(&mut self, id: u32) {
        let mut others = self.turn.hub.registry.ids();
        others.retain(|&other| other != self.turn.member.id);
        others.sort_unstable();
        self.messages += others.len() as u64 / IDS_PER_MESSAGE;
        self.encoding.write(id, &ListResponse { others }, self.respond());
    }

    fn decoded_relay(&mut self, id: u32, request: RelayRequest) {
        if request.payload.len() > MAX_RELAY_BYTES || request.to.len() > MAX_RELAY_RECIPIENTS {
            self.turn.traffic.messages_in += 1;
            self.turn.traffic.refuse(Status::TOO_LONG, 1);
            return borrowed::write_response(
                self.encoding,
                id,
                Status::TOO_LONG,
                &Failures::new(),
                self.respond(),
            );
        }
        self.space.to.clone_from(&request.to);
        self.relay(id, &request.payload);
    }

    /// Adds a relay to `self.space.to` to the run, or starts a new run with it.
    #[inline]
    fn relay(&mut self, id: u32, payload: &[u8]) {
        self.messages += self.space.to.len().max(1) as u64;
        if !self.space.run.takes(&self.space.to) {
            self.end_run();
            let space = &mut *self.space;
            std::mem::swap(&mut space.run.to, &mut space.to);
        }
        self.space.run.requests.push(id);
        self.space.run.packer.push(|out| borrowed::encode_indication(self.turn.member.id, payload, out));
    }

    fn end_run(&mut self) {
        let Workspace { run, wakers, .. } = &mut *self.space;
        if run.requests.is_empty() {
            return;
        }
        let Turn { hub, rules, member, traffic, .. } = &mut *self.turn;
        let block = run.packer.seal();
        traffic.messages_in += block.messages();

        let mut failures = Failures::new();
        for &recipient in &run.to {
            let limit = hub.budget.outbox_limit(&rules.limits);
            let offered =
                hub.registry.with(recipient, |recipient| recipient.outbox.offer(member.id, &block, limit));
            match offered.unwrap_or(Err(Status::INVALID_ID)) {
                Ok(waker) => {
                    hub.budget.change_queued(recipient, block.cost() as isize, &rules.limits);
                    wakers.extend(waker);
                }
                Err(status) => {
                    traffic.refuse(status, block.messages());
                    failures.insert(recipient, status);
                }
            }
        }
        for id in run.requests.drain(..) {
            borrowed::write_response(self.encoding, id, Status::SUCCESS, &failures, self.responses);
        }
    }
}

impl Run {
    /// Whether a relay to these recipients can join.
    #[inline]
    fn takes(&self, to: &[ClientId]) -> bool {
        match self.requests.len() {
            0 => false,
            _ if self.to != to || self.packer.is_full() => false,
            // A recipient named twice would get 1 2 1 2 from a run, and is owed 1 1 2 2.
            1 => to.is_sorted_by(|a, b| a < b) || !has_repeats(to),
            _ => true,
        }
    }
}

fn has_repeats(ids: &[ClientId]) -> bool {
    let mut ids = ids.to_vec();
    ids.sort_unstable();
    ids.windows(2).any(|pair| pair[0] == pair[1])
}
