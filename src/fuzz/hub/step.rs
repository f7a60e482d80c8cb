//! What can happen to a hub, with so few names and sizes that steps meet each other.

use std::time::Duration;

use arbitrary::Arbitrary;

use crate::hub::{Access, GroupRule, Limits, Who};
use crate::protocol::KeyId;

#[derive(Arbitrary, Debug)]
pub(crate) enum Step<'a> {
    /// In place of that connection, which is cut.
    Connect {
        connection: Few,
        key: Option<Few>,
        json: bool,
    },
    Say(Few, Command<'a>),
    /// Further clients that each send one large message which may wait.
    Crowd {
        to: Recipient,
        senders: Few,
        size: Few,
    },
    /// More members of a group, which give no credit.
    Idlers {
        group: Few,
        members: Few,
    },
    Stall(Few, bool),
    Leave(Few),
    Kick(Few),
    Reconfigure(u8, u8),
    Wait(u8),
    Exchange,
}

#[derive(Arbitrary, Debug)]
pub(crate) enum Command<'a> {
    Hello {
        window: Option<u16>,
        separate: bool,
    },
    Relay {
        connections: u8,
        size: Few,
        times: Few,
    },
    SendRequestRef {
        to: Recipient,
        endpoint: Few,
        id: Few,
        flags: u8,
        wait: Few,
        ttl: Few,
        size: Few,
        times: Few,
    },
    Open(Few, bool),
    Shut(Few),
    Join(Few),
    Leave(Few),
    Watch(Few),
    Unwatch(Few),
    Members(Option<Few>),
    Publish,
    Card(Few),
    Acknowledge(u16, Option<Few>),
    Bytes(&'a [u8]),
}

#[derive(Arbitrary, Clone, Copy, Debug)]
pub(crate) enum Recipient {
    Connection(Few),
    Key(Few),
    Group(Few),
}

/// A choice among a few.
#[derive(Arbitrary, Clone, Copy, Debug)]
pub(crate) struct Few(u8);

impl Few {
    pub(crate) fn of(self, count: usize) -> usize {
        usize::from(self.0) % count
    }

    pub(crate) fn among<T: Copy>(self, choices: &[T]) -> T {
        choices[self.of(choices.len())]
    }

    pub(crate) fn key(self) -> KeyId {
        KeyId::of_public_key(&[self.0 % 2])
    }

    pub(crate) fn group(self) -> String {
        self.among(&["a", "b"]).into()
    }

    pub(crate) fn endpoint(self) -> String {
        self.among(&["", "e"]).into()
    }
}

/// Small enough that a few steps reach them.
pub(super) fn limits(bits: u8) -> Limits {
    let pick = |bit: u8, unset, set| if bits >> bit & 1 == 0 { unset } else { set };
    Limits {
        payload: pick(0, 32 << 10, 1 << 10),
        queue: pick(1, 16 << 10, 64 << 10),
        total_queue: pick(2, 1 << 20, 128 << 10),
        messages_per_second: pick(3, 0, 500) as u64,
        groups: pick(4, 2, 1),
        stall_timeout: Duration::from_secs(2),
        admission_timeout: Duration::from_secs(2),
        dead_peer_timeout: Duration::from_secs(6),
        ..Limits::default()
    }
}

pub(super) fn access(bits: u8) -> Access {
    let who = |bit: u8| if bits >> bit & 1 == 0 { Who::Anyone } else { Who::AnyKey };
    let access = Access::default().anonymous(bits & 1 == 0).list(who(1));
    let access = access.group(GroupRule::new("*").join(who(2)).watch(who(3)).send(who(4)));
    if bits >> 5 == 7 { access.allow([(Few(0).key(), None)]) } else { access }
}
