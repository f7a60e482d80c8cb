//! Tests [`DeferredDestination`] with a store for the messages to keys that are offline.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use super::destination::{DeferredDestination, Destinations, Offer};
use super::offer::Delivery;
use super::pending::PendingSends;
use super::receipt::receipt_writer;
use super::report::{DeliveryResult, Reporter};
use super::resolve::{find_card, resolve_address};
use crate::hub::config::{Access, Limits};
use crate::hub::memory::Account;
use crate::hub::queue::{MessageHeader, block_of};
use crate::hub::refusal::Refusal;
use crate::hub::state::{ClientHandle, PollContext};
use crate::hub::testing::TestHub;

use crate::protocol::{ClientId, Encoding, KeyId, Status};
use crate::testing::frames;

/// The recipient that stands for the store.
const STORE: ClientId = ClientId::new(u64::MAX);

#[derive(Default)]
struct Store {
    /// The blocks that it has taken, by their length, with the way to report on each.
    taken: Mutex<Vec<(usize, Reporter)>>,
    is_full: AtomicBool,
}

impl DeferredDestination for Store {
    fn route(&self, recipient: ClientId) -> Option<u16> {
        (recipient == STORE).then_some(0)
    }

    fn offer(&self, _: &PollContext<'_>, _: u16, offer: Offer<'_>) -> Result<(), Refusal> {
        if self.is_full.load(Relaxed) {
            return Err(Refusal::FULL);
        }
        self.taken.lock().push((offer.block.packed().len(), offer.accept()));
        Ok(())
    }

    fn resolve_absent(&self, header: &MessageHeader) -> Option<Result<ClientId, Refusal>> {
        header.address.as_ref()?.key().map(|_| Ok(STORE))
    }

    fn card(&self, _: &MessageHeader) -> Result<Vec<u8>, Refusal> {
        Ok(b"stored card".into())
    }
}

struct Sender {
    hub: TestHub,
    handle: Arc<ClientHandle>,
    pending: PendingSends,
    store: Arc<Store>,
}

impl Sender {
    fn new() -> Self {
        let (hub, store) = (TestHub::new(Limits::default(), Access::default()), Arc::<Store>::default());
        let pending = PendingSends::new(Destinations::new([store.clone() as _]));
        Self { handle: hub.connect(1), hub, pending, store }
    }

    /// Sends `len` bytes to a key that no client holds. The frame id is `len` too.
    fn send(&mut self, len: u32, wait: u32) {
        let header =
            MessageHeader { address: Some(KeyId::of_public_key(b"").into()), ..MessageHeader::RELAY };
        let mut delivery = Delivery { header, frame_ids: vec![len], wait, ..Delivery::default() };
        self.hub.poll(&self.handle, |ctx| {
            resolve_address(ctx, self.pending.destinations(), &delivery.header, &mut delivery.to).unwrap();
            assert!(!self.pending.submit(ctx, &mut delivery, block_of(&[len as usize], ctx.budget)));
        });
    }

    /// The frame id and status of each receipt that is ready this many milliseconds from now.
    fn receipts(&mut self, after: u64) -> Vec<(u64, Status)> {
        let mut out = Vec::new();
        self.hub.poll_after(Duration::from_millis(after), &self.handle, |ctx| {
            self.pending
                .poll(ctx, receipt_writer(usize::MAX, Encoding::Cbor, &mut out, &mut Default::default()));
        });
        let parse = |frame: serde_json::Value| {
            Some((frame["id"].as_u64()?, serde_json::from_value(frame["MS"]["sta"].clone()).ok()?))
        };
        frames(&out).into_iter().map(|frame| parse(frame).unwrap()).collect()
    }

    fn holds_no_memory(&self) -> bool {
        self.pending.is_empty() && Account::ALL.iter().all(|&account| self.hub.0.budget.balance(account) == 0)
    }
}

#[test]
fn the_receipt_waits_for_the_report_which_wakes_the_sender() {
    let (mut sender, mut task) = (Sender::new(), tokio_test::task::spawn(()));
    task.enter(|cx, _| sender.handle.outbox.register_task(cx.waker()));
    (1..=3).for_each(|len| sender.send(len, 0));
    assert!(sender.receipts(0).is_empty() && !task.is_woken());

    let disk_full = Refusal(Status::NO_BUFFER, "the disk is full");
    let results = [
        Ok(DeliveryResult { reached: 1, ..DeliveryResult::default() }),
        Ok(DeliveryResult::all_refused(&[STORE], disk_full)),
        Err(Refusal::CLOSING),
    ];
    let taken = std::mem::take(&mut *sender.store.taken.lock());
    taken.into_iter().zip(results).for_each(|((_, reporter), result)| reporter.report(result));
    assert!(task.is_woken());
    assert_eq!(
        sender.receipts(0),
        [(1, Status::SUCCESS), (2, Status::NO_BUFFER), (3, Status::CONNECTION_ERROR)]
    );
    assert!(sender.holds_no_memory());
}

#[test]
fn blocks_wait_in_order_for_a_destination_that_is_full() {
    let mut sender = Sender::new();
    sender.store.is_full.store(true, Relaxed);
    sender.send(1, 60_000);
    sender.store.is_full.store(false, Relaxed);
    sender.send(2, 60_000);
    assert!(sender.store.taken.lock().is_empty());
    assert!(sender.receipts(1000).is_empty());
    let lengths = Vec::from_iter(sender.store.taken.lock().iter().map(|(len, _)| *len));
    assert_eq!(lengths, [lengths[0], lengths[0] + 1]);
}

#[test]
fn a_block_whose_wait_runs_out_is_refused_and_released() {
    let mut sender = Sender::new();
    sender.store.is_full.store(true, Relaxed);
    sender.send(1, 60_000);
    assert!(sender.receipts(1000).is_empty());
    assert_eq!(sender.receipts(61_000), [(1, Status::NO_BUFFER)]);
    assert!(sender.holds_no_memory());
}

#[test]
fn a_destination_that_drops_its_reporter_leaves_no_sender_waiting() {
    let mut sender = Sender::new();
    sender.send(1, 0);
    sender.store.taken.lock().clear();
    assert_eq!(sender.receipts(0), [(1, Status::CONNECTION_ERROR)]);
    assert!(sender.holds_no_memory());
}

#[test]
fn a_destination_gives_the_card_of_a_key_that_is_offline() {
    let (sender, key) = (Sender::new(), KeyId::of_public_key(b""));
    let header = MessageHeader { address: Some(key.into()), ..MessageHeader::RELAY };
    let card =
        sender.hub.poll(&sender.handle, |ctx| find_card(ctx, sender.pending.destinations(), key, &header));
    assert_eq!(card.unwrap(), b"stored card");
}
