//! Counts the memory that clients make the hub hold, and bounds it.

mod account;
mod budget;
mod frame_pool;

pub(crate) use account::Account;
pub(crate) use budget::{
    Budget, FULL_READ, LARGEST_WRITE, MOST_REQUESTS, MOST_RESPONSES, QueueLimits, REQUEST_ALLOWANCE,
    SHORT_WRITE, SMALL_BLOCK, SenderAccount, WaitingCharge, WaitingKey,
};
pub(crate) use frame_pool::{FramePool, FrameReservation, UNRESERVED_FRAME};
