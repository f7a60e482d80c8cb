//! The outbox under real threads: no message is lost or reordered, and no wake-up is missed.

use std::sync::mpsc::{Receiver, Sender};
use std::sync::{Arc, mpsc};
use std::task::{Wake, Waker};
use std::thread;
use std::time::Duration;

use tokio::time::Instant;

use super::block::BlockBuilder;
use super::header::MessageHeader;
use super::outbox::Outbox;
use super::subscriptions::Subscriptions;
use crate::hub::close_reason::CloseReason;
use crate::hub::memory::QueueLimits;
use crate::hub::refusal::Refusal;
use crate::protocol::{Abilities, ClientId};

const SENDERS: u64 = 4;

/// The reader sleeps only until it is woken, so reaching this means that a wake-up was lost.
const LOST_WAKE_UP: Duration = Duration::from_secs(30);

struct ChannelWaker(Sender<()>);

impl Wake for ChannelWaker {
    fn wake(self: Arc<Self>) {
        let _the_reader_may_have_finished = self.0.send(());
    }
}

fn waker() -> (Waker, Receiver<()>) {
    let (sender, wake_ups) = mpsc::channel();
    (Arc::new(ChannelWaker(sender)).into(), wake_ups)
}

fn core_outbox() -> Outbox {
    let outbox = Outbox::new(Abilities::NATIVE, Instant::now());
    outbox.set_subscriptions(Subscriptions::Core);
    outbox
}

/// Offers a message that holds its sender and a number, to a queue with this limit.
fn offer(outbox: &Outbox, sender: u64, number: u64, limit: usize) -> Result<(), Refusal> {
    let mut builder = BlockBuilder::default();
    builder.push(1, |out| out.extend([sender, number].map(u64::to_be_bytes).concat()));
    let block = builder.finish(1, || unreachable!("a small block for one recipient has no account"));
    let limits = QueueLimits { normal: limit, limit, largest_block: usize::MAX, first_block: 0 };
    let queued = outbox.offer(
        (ClientId::new(sender), None),
        &block,
        &MessageHeader::RELAY,
        &limits,
        Instant::now(),
    )?;
    queued.waker.into_iter().for_each(Waker::wake);
    Ok(())
}

/// Takes all that is queued, and checks it against the next number that is expected of each sender.
fn drain(outbox: &Outbox, next: &mut [u64]) {
    let (mut entries, mut more) = (Vec::new(), true);
    while more {
        let taken = outbox.take(1 << 10, &mut entries, Instant::now());
        for entry in entries.drain(..) {
            let fields = entry.commands().next().unwrap().as_chunks().0;
            let [sender, number] = [0, 1].map(|field| u64::from_be_bytes(fields[field]));
            assert_eq!(number, next[sender as usize]);
            next[sender as usize] += 1;
        }
        outbox.with_queues(|queues| queues.release(taken.usage));
        more = taken.more;
    }
}

#[test]
fn concurrent_senders_lose_no_message_and_no_wake_up() {
    const EACH: u64 = 5000;
    // With the smaller limit the queue is full or empty most of the time.
    for limit in [2 << 10, 1 << 20] {
        let (outbox, (waker, wake_ups)) = (&core_outbox(), waker());
        outbox.register_task(&waker);
        let mut next = [0; SENDERS as usize];
        thread::scope(|scope| {
            for sender in 0..SENDERS {
                scope.spawn(move || {
                    for number in 0..EACH {
                        while offer(outbox, sender, number, limit)
                            .is_err_and(|refusal| refusal != Refusal::CLOSING)
                        {
                            thread::yield_now();
                        }
                    }
                });
            }
            drain(outbox, &mut next);
            while next != [EACH; SENDERS as usize] && wake_ups.recv_timeout(LOST_WAKE_UP).is_ok() {
                drain(outbox, &mut next);
            }
            outbox.close();
        });
        assert_eq!((next, outbox.held().cost), ([EACH; SENDERS as usize], 0));
    }
}

#[test]
fn a_request_to_close_wakes_the_task_and_every_accepted_message_is_still_there() {
    for round in 0..200 {
        let (outbox, (waker, wake_ups)) = (&core_outbox(), waker());
        let mut delivered = [0; SENDERS as usize];
        let accepted: Vec<u64> = thread::scope(|scope| {
            let send = |sender| {
                scope.spawn(move || {
                    let accepted = (0..round)
                        .take_while(|&number| offer(outbox, sender, number, usize::MAX).is_ok())
                        .count();
                    outbox.request_close(CloseReason::Shutdown);
                    accepted as u64
                })
            };
            let senders = Vec::from_iter((0..SENDERS).map(send));
            while outbox.register_task(&waker).is_none() {
                drain(outbox, &mut delivered);
                wake_ups.recv_timeout(LOST_WAKE_UP).unwrap();
            }
            drain(outbox, &mut delivered);
            senders.into_iter().map(|sender| sender.join().unwrap()).collect()
        });
        assert_eq!(accepted, delivered);
    }
}

#[test]
fn a_burst_wakes_an_idle_task_once() {
    let (outbox, (waker, wake_ups)) = (&core_outbox(), waker());
    outbox.register_task(&waker);
    drain(outbox, &mut []);
    thread::scope(|scope| {
        for sender in 0..SENDERS {
            scope.spawn(move || {
                (0..100).for_each(|number| offer(outbox, sender, number, usize::MAX).unwrap())
            });
        }
    });
    assert_eq!(wake_ups.try_iter().count(), 1);
}
