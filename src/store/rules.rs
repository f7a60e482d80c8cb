//! What a store accepts and refuses, whichever store it is.
//!
//! The hubs of a cluster each work these out for themselves and must agree, so a change here needs a new
//! format of the log in `jetstream`.

use std::borrow::Cow;

use super::message::{MESSAGE_COST, SET_ASIDE};
use super::settings::Settings;
use crate::hub::mail::{Answer, Envelope, Rejection};
use crate::hub::{Access, Principal};
use crate::protocol::mail::KeepResponse;
use crate::protocol::{KeyId, Status};

/// The most mailboxes that one key has.
const MOST_PER_KEY: usize = 64;

/// The lasting memberships that the store holds, for each mailbox that it may hold.
const MEMBERSHIPS_PER_MAILBOX: usize = 8;

/// How much of a lasting card names its encryption key. The rest is a signature, which may differ each time.
const CARD_KEY: usize = 33;

/// For this many milliseconds after it has left or the hub has started, an owner may only be reconnecting.
pub(super) const OWNER_RETURNS_WITHIN: i64 = 15_000;

/// The milliseconds before a message comes again after its first failure. They double with each further one.
const FIRST_PAUSE: i64 = 1000;

/// A sweep for expired mail reads all of a mailbox's entries, so the next waits a millisecond for this many of them.
pub(super) const ENTRIES_PER_MILLISECOND: i64 = 20;

const fn refusal(status: Status, text: &'static str) -> Rejection {
    Rejection { status, text: Cow::Borrowed(text), busy: false }
}

pub(super) const NO_CARD: Rejection =
    refusal(Status::UNSUPPORTED, "the mailbox has no card; send in the clear");
pub(super) const SEALED_WITH_NO_CARD: Rejection = refusal(
    Status::UNSUPPORTED,
    "the mailbox has no card, so its owner could not open this; send it in the clear",
);
pub(super) const NO_MAILBOX_FOR_NOTICE: Rejection =
    refusal(Status::NO_SERVICE, "you have no mailbox of your own for the notice");
pub(super) const NO_MAILBOX_FOR_MEMBER: Rejection =
    refusal(Status::NO_SERVICE, "a lasting member needs a mailbox; open one first");
pub(super) const MAILBOX_FORBIDDEN_IN_GROUP: Rejection = refusal(
    Status::DENIED,
    "one of your mailboxes was last opened with roles that may not join that group; open it again, or delete it",
);

pub(super) const OWNER_FORBIDDEN: Rejection = refusal(Status::DENIED, "that key may no longer own a mailbox");
pub(super) const OUT_OF_ORDER: Rejection =
    refusal(Status::OUT_OF_ORDER, "the message that it was to follow has not been accepted");
pub(super) const TOO_MANY_IDS: Rejection =
    Rejection::busy("the hub holds too many ids of yours (repeat_window in [mailbox])");
pub(super) const TOO_MANY_NAMES: Rejection = Rejection::busy("you have left too many receipts unread");

pub(super) fn no_mailbox(key_has_another: bool) -> Rejection {
    match key_has_another {
        true => refusal(Status::NO_SERVICE, "that key has no mailbox at that endpoint"),
        false => refusal(Status::INVALID_ID, "that key has no mailbox; its owner must open one first"),
    }
}

/// Whether a key may be a lasting member. A group's mail can go to any of its mailboxes, so the roles of each must allow that.
pub(super) fn may_be_member(
    access: &Access,
    group: &str,
    mut mailboxes: impl Iterator<Item = Principal>,
) -> bool {
    mailboxes.all(|mailbox| access.may_stay_in(group, &mailbox))
}

/// Whom the send rules judge a sender against: the owner, with the roles that it had when it last opened the mailbox. With
/// no such mailbox, those of another of its own count, so that only a sender who may reach the owner learns that there is none.
pub(super) fn recipient(
    owner: KeyId,
    mailbox: Option<Principal>,
    mut others: impl Iterator<Item = Principal>,
) -> Principal {
    mailbox.or_else(|| others.next()).unwrap_or_else(|| Principal::of_key(owner))
}

/// The answer for a message to a group, once each lasting member has got it or is named in the receipt. `is_new` if it
/// was stored for any of them now.
pub(super) fn answer_for_group(
    envelope: &Envelope,
    mut receipt: KeepResponse,
    is_new: bool,
) -> Result<Answer, Rejection> {
    if receipt.reached == 0 && receipt.missed_keys.is_empty() && receipt.failures.is_empty() {
        return Err(refusal(Status::NO_SERVICE, "the group has no other member"));
    }
    receipt.repeat = receipt.reached > 0 && !is_new;
    Ok(envelope.answer_for_group(receipt))
}

pub(super) fn is_new_card(known: Option<&[u8]>, card: &[u8]) -> bool {
    known.is_none_or(|known| known.len().min(card.len()) <= CARD_KEY || known[..CARD_KEY] != card[..CARD_KEY])
}

/// Whether a key that has `own` of `all` mailboxes may make another.
pub(super) fn check_new_mailbox(settings: &Settings, own: usize, all: usize) -> Result<(), Rejection> {
    if own >= MOST_PER_KEY {
        Err(Rejection::new(Status::TOO_LONG, format!("a key has {MOST_PER_KEY} mailboxes at most")))
    } else if !(Space { limit: settings.mailboxes as i64, used: all as i64, quiet: 1 })
        .has_room(own as i64, 1)
    {
        Err(refusal(Status::TOO_LONG, "the hub has no room for another mailbox (mailboxes in [mailbox])"))
    } else {
        Ok(())
    }
}

/// Whether a key that has `own` of `all` lasting memberships, and may have `most`, may have another.
pub(super) fn check_new_member(
    settings: &Settings,
    own: usize,
    most: usize,
    all: usize,
) -> Result<(), Rejection> {
    let limit = (settings.mailboxes * MEMBERSHIPS_PER_MAILBOX) as i64;
    if own >= most {
        Err(Rejection::new(Status::TOO_LONG, format!("a key is a lasting member of {most} groups at most")))
    } else if !(Space { limit, used: all as i64, quiet: 2 }).has_room(own as i64, 1) {
        Err(refusal(
            Status::TOO_LONG,
            "the hub has no room for more lasting members (mailboxes in [mailbox])",
        ))
    } else {
        Ok(())
    }
}

pub(super) fn check_cost(Settings { size, .. }: &Settings, cost: i64) -> Result<(), Rejection> {
    if cost <= *size {
        return Ok(());
    }
    let text = format!(
        "a mailbox holds {size} bytes at most, and a message counts {MESSAGE_COST} more than its length"
    );
    Err(Rejection::new(Status::TOO_LONG, text))
}

/// The bytes that are in use around a mailbox.
pub(super) struct Usage {
    pub(super) mailbox: i64,
    pub(super) owner: i64,
    pub(super) store: i64,
}

impl Usage {
    /// Checks that there is room for a message that adds `cost` to the mailbox and `added` to the store. `held` gives
    /// what its sender has in the mailbox, and is called only if that matters.
    pub(super) fn check_room<E>(
        &self,
        &Settings { size, total_size, .. }: &Settings,
        (cost, added): (i64, i64),
        is_owner_reading: impl FnOnce() -> bool,
        held: impl FnOnce() -> Result<i64, E>,
    ) -> Result<Result<(), Rejection>, E> {
        let own = Space { limit: size, used: self.mailbox, quiet: (size >> 10).max(1 << 10) };
        let all = Space { limit: total_size, used: self.store, quiet: (total_size >> 14).max(4 << 10) };
        let is_owners_share_used = !all.has_room(self.owner, added);
        let is_owner_too_large = self.owner + cost > size.saturating_mul(2)
            && self.store + added > total_size / 2
            && self.mailbox + cost > own.quiet;
        let held =
            if own.is_short_for(cost) || is_owners_share_used || is_owner_too_large { held()? } else { 0 };
        // One sender may have used the owner's share. The last thirty-second stays for owners that hold little.
        let fits_as_quiet = held + added <= all.quiet && self.store + added <= total_size - total_size / 32;
        let text = if !own.has_room(held, cost) {
            "the mailbox is full"
        } else if is_owners_share_used && !fits_as_quiet {
            "the hub's room for mail is full (total_size in [mailbox])"
        } else if is_owner_too_large && !fits_as_quiet {
            "the owner's mailboxes hold their share of the hub's room for mail (total_size in [mailbox])"
        } else {
            return Ok(Ok(()));
        };
        Ok(Err(Rejection {
            busy: self.mailbox > 0 && is_owner_reading(),
            ..refusal(Status::NO_BUFFER, text)
        }))
    }
}

/// The milliseconds until a message that has now failed this often comes again, or why it is set aside.
pub(super) fn pause_after(failures: i64, for_good: bool) -> Result<i64, &'static str> {
    match failures {
        _ if for_good => Err("its owner cannot take it"),
        SET_ASIDE.. => Err("it has failed ten times; `bhd mailbox retry` delivers it again"),
        _ => Ok(FIRST_PAUSE << (failures.max(1) - 1)),
    }
}

/// One limit, and how much of it is in use.
pub(super) struct Space {
    pub(super) limit: i64,
    pub(super) used: i64,
    /// Whoever holds no more than this is quiet.
    pub(super) quiet: i64,
}

impl Space {
    /// Whether the answer of [`Self::has_room`] depends on how much the asker holds.
    fn is_short_for(&self, cost: i64) -> bool {
        self.used + cost > self.limit - self.limit / 8
    }

    /// The first seven eighths are for anyone. The rest is for those who are quiet, and half of it also for one
    /// large message from those who hold nothing.
    pub(super) fn has_room(&self, held: i64, cost: i64) -> bool {
        let after = self.used + cost;
        !self.is_short_for(cost)
            || (after <= self.limit && (self.used == 0 || held + cost <= self.quiet))
            || (after <= self.limit - self.limit / 16 && held == 0)
    }
}
