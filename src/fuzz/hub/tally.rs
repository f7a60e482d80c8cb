//! What was sent, what its receipt said, and what arrived. A message's payload starts with the id
//! of its request, which no other has.

use std::collections::{HashMap, HashSet};

use crate::protocol::core_commands::{ErrorResponse, RelayIndication, RelayResponse};
use crate::protocol::send::{Flags, MessageIndication, MessageRef, SendResponse};
use crate::protocol::{ClientId, Encoding, Envelope, Fault, Status};

#[derive(Default)]
pub(crate) struct Tally {
    /// By request, from 1.
    sent: Vec<Sent>,
    /// The last request to arrive, by sender, recipient and queue. Responses have no endpoint's.
    latest: HashMap<(ClientId, ClientId, Option<String>), u32>,
    /// Clients that have asked for a queue for each endpoint.
    separate: HashSet<ClientId>,
    /// Clients whose connections did not end in good order.
    cut: HashSet<ClientId>,
    /// Clients that have sent bytes of any kind, which may pass for messages.
    distrusted: HashSet<ClientId>,
    /// Another hub may forge anything.
    pub(super) suspended: bool,
}

#[derive(Debug)]
struct Sent {
    from: ClientId,
    /// How many recipients a relay names.
    named: usize,
    reached: Option<u64>,
    arrived: u64,
}

impl Tally {
    /// The id and payload of a new message.
    pub(super) fn send(&mut self, from: ClientId, named: usize, size: usize) -> (u32, Vec<u8>) {
        self.sent.push(Sent { from, named, reached: None, arrived: 0 });
        let id = self.sent.len() as u32;
        (id, [&id.to_be_bytes()[..], &vec![0; size - 4]].concat())
    }

    pub(super) fn cut(&mut self, client: ClientId) {
        self.cut.insert(client);
    }

    pub(super) fn set_separate(&mut self, client: ClientId, separate: bool) {
        self.separate.extend(separate.then_some(client));
    }

    pub(super) fn trusts_all(&self) -> bool {
        self.distrusted.is_empty() && !self.suspended
    }

    pub(super) fn distrust(&mut self, client: ClientId) {
        self.distrusted.insert(client);
    }

    pub(super) fn heard(&mut self, by: ClientId, encoding: Encoding, frame: &[u8]) {
        if !self.suspended {
            self.enter(by, &Envelope::open(encoding, frame).unwrap().unwrap()).unwrap();
        }
    }

    fn enter(&mut self, by: ClientId, frame: &Envelope<'_>) -> Result<(), Fault> {
        if let Some(RelayIndication { from, payload }) = frame.command()? {
            self.arrived(by, &MessageRef::relayed(from, &payload));
        } else if let Some(message) = frame.command::<MessageIndication>()? {
            self.arrived(by, &message.borrow());
        } else if let Some(RelayResponse { status, failures }) = frame.command()? {
            self.receipt(by, frame.id, |named| {
                if status == Status::SUCCESS { (named - failures.len()) as u64 } else { 0 }
            });
        } else if let Some(SendResponse { reached, .. }) = frame.command()? {
            self.receipt(by, frame.id, |_| reached);
        } else if let Some(ErrorResponse { .. }) = frame.command()? {
            self.receipt(by, frame.id, |_| 0);
        }
        Ok(())
    }

    fn receipt(&mut self, to: ClientId, id: u32, reached: impl FnOnce(usize) -> u64) {
        if id > 0 && !self.distrusted.contains(&to) {
            let sent = &mut self.sent[id as usize - 1];
            assert_eq!((sent.from, sent.reached.replace(reached(sent.named))), (to, None), "request {id}");
        }
    }

    fn arrived(&mut self, to: ClientId, arrival: &MessageRef<'_>) {
        if !self.distrusted.contains(&arrival.from) {
            let id = u32::from_be_bytes(*arrival.payload.0.first_chunk().unwrap());
            let sent = &mut self.sent[id as usize - 1];
            sent.arrived += 1;
            assert_eq!(sent.from, arrival.from, "message {id} has the wrong source");
            let endpoint = if self.separate.contains(&to) || self.distrusted.contains(&to) {
                arrival.endpoint
            } else {
                ""
            };
            let queue = (!arrival.flags.has(Flags::RESPONSE)).then(|| endpoint.to_owned());
            let before = self.latest.insert((arrival.from, to, queue), id);
            assert!(before < Some(id), "message {id} came after {before:?}");
        }
    }

    /// Once all have left.
    pub(super) fn balance(&self) {
        for sent in self.sent.iter().filter(|sent| !self.distrusted.contains(&sent.from)) {
            match sent.reached {
                Some(reached) if self.cut.is_empty() => assert_eq!(sent.arrived, reached, "{sent:?}"),
                Some(reached) => assert!(sent.arrived <= reached, "{sent:?}"),
                None => assert!(self.cut.contains(&sent.from), "no receipt for {sent:?}"),
            }
        }
    }
}
