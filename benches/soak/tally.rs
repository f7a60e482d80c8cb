//! Holds each message's receipt against its arrivals. A payload starts with a serial number that
//! no other has, and each sender's serial numbers rise.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::fmt;

use bhub::{ClientId, Error, ErrorKind, Message};

#[derive(Default)]
pub struct Tally {
    last_serial: Cell<u64>,
    /// Messages that have yet to get their receipt, or to reach as many as it says.
    open: RefCell<HashMap<u64, Entry>>,
    counts: RefCell<BTreeMap<String, u64>>,
}

#[derive(Debug)]
struct Entry {
    from: ClientId,
    arrived: u64,
    receipt: Option<Receipt>,
}

#[derive(Clone, Copy, Debug)]
enum Receipt {
    Reached(u64),
    /// Its one recipient left meanwhile, and may or may not have taken it.
    InDoubt,
}

impl Tally {
    pub fn count(&self, what: impl Into<String>) {
        *self.counts.borrow_mut().entry(what.into()).or_default() += 1;
    }

    /// The serial number and payload of a new message.
    pub fn write(&self, from: ClientId, size: usize) -> (u64, Vec<u8>) {
        self.last_serial.update(|serial| serial + 1);
        let serial = self.last_serial.get();
        self.open.borrow_mut().insert(serial, Entry { from, arrived: 0, receipt: None });
        let mut payload = vec![serial as u8; size];
        payload[..8].copy_from_slice(&serial.to_be_bytes());
        (serial, payload)
    }

    /// Takes the outcome of a send, as how many it reached. If `confirmed`, they must have it already.
    pub fn settle(&self, serial: u64, outcome: Result<u64, Error>, confirmed: bool) {
        let (receipt, what) = match outcome {
            Ok(reached) => {
                (Receipt::Reached(reached), if confirmed { "confirmed" } else { "accepted" }.into())
            }
            Err(error) => match error.kind() {
                ErrorKind::Refused(_) if error.may_have_arrived() => {
                    (Receipt::InDoubt, "left in doubt by a recipient's leaving".into())
                }
                ErrorKind::Refused(status) => (Receipt::Reached(0), format!("refused with {status}")),
                _ => panic!("message {serial}: {error}"),
            },
        };
        self.count(format!("messages {what}"));
        self.change(serial, |entry| {
            if let (Receipt::Reached(reached), true) = (receipt, confirmed) {
                assert_eq!(entry.arrived, reached, "message {serial} was confirmed, and has not arrived");
            }
            entry.receipt = Some(receipt);
        });
    }

    /// `latest` is the recipient's own: the last serial number from each sender.
    pub fn arrived(&self, message: &Message, latest: &mut HashMap<ClientId, u64>) {
        let (serial, filling) = message.payload().split_first_chunk().unwrap();
        let (serial, from) = (u64::from_be_bytes(*serial), message.sender().id);
        assert!(filling.iter().all(|&byte| byte == serial as u8), "message {serial} is damaged");
        assert!(latest.insert(from, serial) < Some(serial), "message {serial} came twice, or out of order");
        self.count("copies delivered");
        self.change(serial, |entry| {
            assert_eq!(entry.from, from, "message {serial} has the wrong source");
            entry.arrived += 1;
        });
    }

    fn change(&self, serial: u64, change: impl FnOnce(&mut Entry)) {
        let mut open = self.open.borrow_mut();
        let entry = open
            .get_mut(&serial)
            .unwrap_or_else(|| panic!("message {serial} reached more than its receipt says"));
        change(entry);
        match entry.receipt {
            Some(Receipt::Reached(reached)) if entry.arrived == reached => _ = open.remove(&serial),
            Some(Receipt::InDoubt) if entry.arrived == 1 => _ = open.remove(&serial),
            _ => {}
        }
    }

    /// Once every recipient has left.
    pub fn assert_balanced(&self) {
        let delivered = self.counts.borrow().get("copies delivered").copied().unwrap_or(0);
        assert!(delivered > self.last_serial.get() / 4, "too little got through to show anything");
        let open = self.open.borrow();
        let is_excused =
            |entry: &Entry| matches!((entry.receipt, entry.arrived), (Some(Receipt::InDoubt), 0));
        let wrong = Vec::from_iter(open.iter().filter(|(_, entry)| !is_excused(entry)));
        assert!(
            wrong.is_empty(),
            "{} messages differ from their receipts, such as {:?}",
            wrong.len(),
            wrong[0]
        );
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.counts.borrow().iter().try_for_each(|(what, count)| writeln!(f, "{count:>10} {what}"))
    }
}
