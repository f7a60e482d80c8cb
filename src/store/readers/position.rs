//! How far a mailbox has been delivered.
//!
//! A mailbox has a cursor, and needs no memory for what lies behind it. A sender whose message has failed gets a
//! [`Hold`]: the cursor passes over its mail, which follows once that message is out of the way.

use std::collections::VecDeque;

use foldhash::HashMap;

/// What the newest attachment has been sent.
#[derive(Default)]
pub(super) struct Position {
    /// Every message up to this one has been sent, passed over for good, or left to a hold.
    pub(super) cursor: i64,
    /// By sender's tag.
    pub(super) holds: HashMap<i64, Hold>,
    /// The senders whose holds wait for nothing.
    pub(super) released: VecDeque<i64>,
    pub(super) restored: VecDeque<i64>,
}

pub(super) struct Hold {
    /// The sender's mail from this number on has yet to be sent.
    pub(super) next: i64,
    /// The failed message that the rest is behind.
    pub(super) behind: Option<i64>,
}

impl Position {
    /// Has the sender's mail sent again from this message on, which the next turn finds to have failed.
    pub(super) fn hold(&mut self, sender_tag: i64, seq: i64) {
        match self.holds.get_mut(&sender_tag) {
            _ if seq > self.cursor => {}
            Some(hold) => {
                hold.next = hold.next.min(seq);
                if hold.behind.is_some_and(|behind| seq <= behind) {
                    self.release(sender_tag);
                }
            }
            None => {
                self.holds.insert(sender_tag, Hold { next: seq, behind: None });
                self.released.push_back(sender_tag);
            }
        }
    }

    pub(super) fn release(&mut self, sender_tag: i64) {
        if self.holds.get_mut(&sender_tag).and_then(|hold| hold.behind.take()).is_some() {
            self.released.push_back(sender_tag);
        }
    }

    /// Releases a hold whose failed message has not been sent again yet.
    pub(super) fn end_pause(&mut self, sender_tag: i64) {
        if self.holds.get(&sender_tag).is_some_and(|hold| hold.behind >= Some(hold.next)) {
            self.release(sender_tag);
        }
    }
}
