//! What the hub needs of a place that keeps mail.

use std::sync::Arc;
use std::time::Duration;

use super::client::MailClient;
use super::request::{Request, Ticket};
use crate::hub::config::Access;

/// No method may block.
pub(crate) trait MailStore: Send + Sync {
    fn terms(&self) -> MailTerms;

    /// Takes a client's next requests. The store carries them out in order, and gives each ticket back
    /// through [`MailClient::answer`] once the result would survive a power cut.
    fn submit(&self, client: &Arc<MailClient>, requests: Vec<(Ticket, Request)>);

    /// From now on the store accepts no mail for a key that may not own a mailbox, and it ends the lasting
    /// memberships that these rules forbid.
    fn set_access(&self, access: Arc<Access>);
}

/// What clients are told in the hello.
#[derive(Clone, Copy)]
pub(crate) struct MailTerms {
    /// The default time to keep a message, and the longest.
    pub(crate) keep: Duration,
    /// For how long an accepted id is not stored again.
    pub(crate) repeat_window: Duration,
}
