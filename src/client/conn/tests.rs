//! The client's state under the hub's frames, with no stream.

mod vectors;

use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use ciborium::{Value, cbor};
use serde_json::json;
use tokio::time::Instant;
use tokio_test::task::spawn;

use super::dispatch::Dispatcher;
use crate::client::calls::{Call, CallOptions, Expected, WaitingSend};
use crate::client::error::{Error, ErrorKind};
use crate::client::events::Presence;
use crate::client::options::ClientOptions;
use crate::client::state::{ClientState, CreditMode, InboxBuffer, ReceiveQueue, WatchBuffer};
use crate::protocol::ClientId;
use crate::protocol::send::Flags;
use crate::protocol::session::PingRequest;
use crate::testing::{frame, frames};

const LIMIT: usize = 8 << 10;

struct Harness {
    state: Arc<ClientState>,
    dispatcher: Dispatcher,
}

impl Harness {
    /// A client whose hub has separate credit, with this endpoint open.
    fn with_inbox(endpoint: &str) -> (Self, Arc<ReceiveQueue<InboxBuffer>>) {
        let state = Arc::new(ClientState::new(
            &ClientOptions { inbox_limit: LIMIT, ..ClientOptions::default() },
            None,
        ));
        state.credit.start(CreditMode::Separate, &state.calls);
        state.calls.set_connected();
        let inbox = state.registrations.lock().inboxes.entry(endpoint.into()).or_default().clone();
        inbox.with(|buffer| buffer.serving = Some(false));
        (Self { dispatcher: Dispatcher::new(state.clone()), state }, inbox)
    }

    fn new() -> Self {
        Self::with_inbox("").0
    }

    fn hub_sends(&mut self, id: u32, key: &str, body: Result<Value, ciborium::value::Error>) {
        let bytes = frame(id, key, body);
        assert_eq!(self.dispatcher.dispatch(&bytes).unwrap(), bytes.len());
    }

    /// Takes the requests out of the write buffer, at a time this much later than now.
    fn written_after(&self, delay: Duration) -> Vec<serde_json::Value> {
        let mut out = Vec::new();
        self.state.calls.poll(Waker::noop(), Instant::now() + delay, &mut out);
        frames(&out)
    }

    fn written(&self) -> Vec<serde_json::Value> {
        self.written_after(Duration::ZERO)
    }

    fn start(&self, options: CallOptions) -> Call {
        ready(self.state.calls.start(options, |frame| frame.write(&PingRequest {}))).unwrap()
    }

    fn ping(&self) -> Call {
        self.start(CallOptions::new(Expected::Done, Duration::from_secs(5)))
    }
}

#[track_caller]
fn ready<T>(future: impl Future<Output = T>) -> T {
    tokio_test::assert_ready!(spawn(future).poll())
}

#[track_caller]
fn failure(call: Call) -> (ErrorKind, bool) {
    let error = ready(call).unwrap_err();
    (error.kind(), error.may_have_arrived())
}

#[test]
fn answers_reach_their_calls_in_any_order_and_must_be_of_the_right_kind() {
    let mut client = Harness::new();
    let (first, second, mut third) = (client.ping(), client.ping(), spawn(client.ping()));
    client.hub_sends(1, "OK", cbor!({}));
    client.hub_sends(0, "IR", cbor!({ "id" => 1 }));
    client.hub_sends(99, "OK", cbor!({}));
    assert_eq!(failure(first), (ErrorKind::Protocol, true));
    assert!(ready(second).is_ok() && third.poll().is_pending());
}

#[test]
fn after_a_disconnection_only_what_was_written_may_have_arrived() {
    let client = Harness::new();
    let written = client.ping();
    client.written();
    let buffered = client.ping();
    client.state.calls.set_disconnected(&Error::hung_up());
    assert_eq!(
        [written, buffered].map(failure),
        [(ErrorKind::Disconnected, true), (ErrorKind::Disconnected, false)]
    );
    assert!(client.written().is_empty());
}

#[test]
fn a_request_outlasts_its_receipt_and_then_times_out() {
    let mut client = Harness::new();
    let options =
        CallOptions { awaits_reply: true, ..CallOptions::new(Expected::Sent, Duration::from_secs(60)) };
    let mut call = spawn(client.start(options));
    client.hub_sends(0, "MS", cbor!({ "sta" => 0, "cnt" => 1 }));
    client.written_after(Duration::from_secs(30));
    assert!(call.poll().is_pending());
    client.written_after(Duration::from_secs(61));
    assert!(ready(call).unwrap_err().to_string().starts_with("the recipient did not answer"));
}

#[tokio::test]
async fn a_full_send_window_holds_back_only_the_address_that_filled_it() {
    let mut client = Harness::new();
    let to = |id, len| CallOptions {
        waiting: Some(WaitingSend::new(&ClientId::new(id).into(), len, 1 << 20)),
        ..CallOptions::new(Expected::Sent, Duration::from_secs(60))
    };
    let (_large, state) = (client.start(to(1, 1 << 20)), client.state.clone());
    let mut held_back = spawn(state.calls.start(to(1, 10), |frame| frame.write(&PingRequest {})));
    assert!(held_back.poll().is_pending());
    let _to_another = client.start(to(2, 10));
    client.hub_sends(0, "MS", cbor!({ "sta" => 0, "cnt" => 1 }));
    assert!(held_back.is_woken() && held_back.poll().is_ready());
}

#[test]
fn credit_goes_back_for_the_endpoint_when_its_message_is_taken() {
    let (mut client, inbox) = Harness::with_inbox("a");
    client.hub_sends(
        0,
        "MI",
        cbor!({ "src" => 2, "ept" => "a", "flg" => 4, "msg" => Value::Bytes(vec![0; LIMIT]) }),
    );
    assert!(client.written().is_empty());
    let message = inbox.with(|buffer| buffer.pop("a", &client.state.credit, &client.state.calls));
    assert_eq!(message.unwrap().payload.len(), LIMIT);
    assert_eq!(client.written()[0]["ak"], json!({ "n": LIMIT + 256, "ept": "a" }));
}

#[test]
fn roles_count_towards_what_a_hub_that_ignores_credit_can_send() {
    let (mut client, inbox) = Harness::with_inbox("");
    let state = client.state.clone();
    let may_read = || state.credit.poll_may_read(&mut Context::from_waker(Waker::noop()), false).is_ready();
    let (sender, message) = (
        frame(0, "SI", cbor!({ "src" => 2, "rol" => "r".repeat(4096) })),
        frame(0, "MI", cbor!({ "src" => 2, "flg" => 4 })),
    );
    let messages = [&sender[..], &message].concat().repeat(1000);
    for _ in 0..32 {
        client.dispatcher.dispatch(&messages).unwrap();
    }
    assert!(!may_read());
    for _ in 0..2000 {
        inbox.with(|buffer| buffer.pop("", &state.credit, &state.calls)).unwrap();
    }
    assert!(may_read());
    // These share the roles of the last.
    client.dispatcher.dispatch(&message.repeat(10_000)).unwrap();
    assert!(may_read());
}

#[test]
fn a_request_for_an_endpoint_that_has_closed_is_declined() {
    let mut client = Harness::new();
    client.hub_sends(0, "MI", cbor!({ "src" => 2, "ept" => "gone", "ttl" => 1000, "flg" => 12 }));
    let response = client.written().remove(0)["ms"].take();
    assert_eq!(
        (&response["dst"], &response["flg"]),
        (&json!("2"), &json!((Flags::RESPONSE | Flags::ERROR | Flags::CLEAR).0))
    );
}

#[test]
fn a_watch_that_is_not_read_lags_once_and_tells_the_hub_to_stop() {
    let mut client = Harness::new();
    let watch = client.state.registrations.lock().watches.entry("g".into()).or_default().clone();
    (0..1000).for_each(|_| client.hub_sends(0, "PR", cbor!({ "grp" => "g", "all" => [] })));
    let events = Vec::from_iter(std::iter::from_fn(|| watch.with(WatchBuffer::pop)));
    assert!(events.len() < 200 && events.last() == Some(&Presence::Lagged));
    assert_eq!(client.written().iter().filter(|frame| frame["uw"]["grp"] == "g").count(), 1);
}
