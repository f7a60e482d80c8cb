//! The router on bytes in memory, with no stream.

use std::sync::Arc;

use ciborium::{Value, cbor};
use serde_json::json;
use tokio::time::Instant;

use super::dispatch::{Routed, Work, route_frames};
use crate::hub::config::{Access, GroupRule, Limits, Who};
use crate::hub::delivery::Destinations;
use crate::hub::mail::MailSession;
use crate::hub::queue::MessageHeader;
use crate::hub::refusal::Refusal;
use crate::hub::session::SessionState;
use crate::hub::state::ClientHandle;
use crate::hub::testing::{TestHub, delivered};
use crate::protocol::{Encoding, FaultKind, Framer, Status};
use crate::testing::{frame, frames};

const UNLIMITED: Work = Work { messages: u64::MAX, bytes: u64::MAX };

struct TestClient<'a> {
    hub: &'a TestHub,
    handle: Arc<ClientHandle>,
    session: SessionState,
    framer: Framer,
}

impl<'a> TestClient<'a> {
    fn new(hub: &'a TestHub, id: u64) -> Self {
        let handle = hub.connect(id);
        let session = hub.poll(&handle, |ctx| {
            SessionState::start(ctx, Destinations::default(), MailSession::new(None), None)
        });
        Self { hub, handle, session, framer: Framer::new(Encoding::Cbor) }
    }

    /// One that has said hello, and serves the default endpoint.
    fn serving(hub: &'a TestHub, id: u64) -> Self {
        let mut client = Self::new(hub, id);
        client.send(&[frame(0, "hi", cbor!({})), frame(0, "op", cbor!({ "req" => true }))]);
        client
    }

    fn route(&mut self, input: &[u8], allowance: Work) -> (Routed, Vec<serde_json::Value>) {
        let mut responses = Vec::new();
        let routed = self.hub.poll(&self.handle, |ctx| {
            route_frames(ctx, &mut self.session, &mut self.framer, (input, false), allowance, &mut responses)
        });
        (routed, frames(&responses))
    }

    fn send(&mut self, frames: &[Vec<u8>]) -> Vec<serde_json::Value> {
        self.route(&frames.concat(), UNLIMITED).1
    }
}

fn relay(id: u32, to: u64) -> Vec<u8> {
    frame(id, "rr", cbor!({ "dst" => [to], "msg" => Value::Bytes(vec![id as u8]) }))
}

fn default_hub() -> TestHub {
    TestHub::new(Limits::default(), Access::default())
}

fn status(status: Status) -> serde_json::Value {
    json!(status.code())
}

#[test]
fn responses_keep_the_order_of_their_requests_around_a_batch() {
    let hub = default_hub();
    let (mut sender, recipient) = (TestClient::new(&hub, 1), TestClient::new(&hub, 2));
    let responses =
        sender.send(&[relay(1, 2), relay(2, 2), frame(3, "ir", cbor!({})), relay(4, 9), relay(5, 2)]);
    assert_eq!(Vec::from_iter(responses.iter().map(|response| &response["id"])), [1, 2, 3, 4, 5]);
    assert_eq!(responses[3]["RR"]["csm"], json!({ "9": status(Status::INVALID_ID) }));
    let payloads =
        Vec::from_iter(delivered(&recipient.handle).iter().map(|frame| frame["RI"]["msg"].clone()));
    assert_eq!(payloads, ["AQ", "Ag", "BQ"]);
}

#[test]
fn an_unfinished_frame_is_left_for_the_next_call() {
    let hub = default_hub();
    let (mut client, input) = (TestClient::new(&hub, 1), [relay(1, 1), relay(2, 1)].concat());
    let (routed, responses) = client.route(&input[..input.len() - 1], UNLIMITED);
    assert_eq!((routed.work.bytes as usize, routed.cut_short, responses.len()), (input.len() / 2, false, 1));
    assert_eq!(client.route(&input[input.len() / 2..], UNLIMITED).1[0]["id"], 2);
}

#[test]
fn routing_stops_when_the_allowance_is_used() {
    let (hub, input) = (default_hub(), relay(1, 1).repeat(10));
    let (routed, responses) = TestClient::new(&hub, 1).route(&input, Work { messages: 3, ..UNLIMITED });
    assert_eq!((routed.work.messages, routed.cut_short, responses.len()), (3, true, 3));
}

#[test]
fn a_wrong_command_is_answered_and_a_wrong_frame_is_fatal() {
    let hub = default_hub();
    let input = [frame(1, "zz", cbor!({})), frame(2, "jn", cbor!({ "grp" => "a" })), vec![0xff], relay(3, 1)];
    let (routed, responses) = TestClient::new(&hub, 1).route(&input.concat(), UNLIMITED);
    let errors = Vec::from_iter(responses.iter().map(|response| &response["ER"]["err"]));
    assert_eq!(errors, ["unknown_command", "invalid_request"]);
    assert_eq!(routed.fault.unwrap().kind, FaultKind::Malformed);
}

#[test]
fn a_client_that_is_not_admitted_can_neither_send_nor_be_sent_to() {
    let hub = TestHub::new(Limits::default(), Access::default().anonymous(false));
    let mut client = TestClient::new(&hub, 1);
    assert_eq!(client.route(&relay(1, 1), UNLIMITED).0.fault.unwrap().kind, FaultKind::Denied);
    assert_eq!(client.handle.outbox.backlog(&MessageHeader::RELAY, Instant::now()), Err(Refusal::ABSENT));
}

#[test]
fn a_send_to_a_group_needs_the_right_and_skips_the_sender() {
    let rules = [
        GroupRule::new("open").join(Who::Anyone).send(Who::Anyone),
        GroupRule::new("quiet").join(Who::Anyone),
    ];
    let hub = TestHub::new(Limits::default(), rules.into_iter().fold(Access::default(), Access::group));
    let mut members = [1, 2, 3].map(|id| TestClient::serving(&hub, id));
    for member in &mut members {
        member.send(&["open", "quiet"].map(|group| frame(0, "jn", cbor!({ "grp" => group }))));
    }
    let receipts =
        members[0].send(&["g.open", "g.quiet"].map(|to| frame(1, "ms", cbor!({ "dst" => to, "flg" => 4 }))));
    assert_eq!((&receipts[0]["MS"]["cnt"], &receipts[1]["MS"]["sta"]), (&json!(2), &status(Status::DENIED)));
    assert_eq!(members.map(|member| delivered(&member.handle).len()), [0, 1, 1]);
}

#[test]
fn only_the_recipient_of_a_request_can_respond_and_only_once() {
    let hub = default_hub();
    let [mut requester, mut responder, mut other] = [1, 2, 3].map(|id| TestClient::serving(&hub, id));
    let id = Value::Bytes(vec![7; 16]);
    requester.send(&[frame(1, "ms", cbor!({ "dst" => "2", "mid" => id, "flg" => 12, "ttl" => 1000 }))]);
    let response = [frame(1, "ms", cbor!({ "dst" => "1", "mid" => id, "flg" => 5 }))];
    let receipts = [other.send(&response), responder.send(&response), responder.send(&response)];
    assert_eq!(
        receipts.map(|receipt| receipt[0]["MS"]["sta"].clone()),
        [Status::DENIED, Status::SUCCESS, Status::DENIED].map(status)
    );
    assert_eq!(delivered(&requester.handle).len(), 1);
}
