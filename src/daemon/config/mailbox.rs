//! The `[mailbox]` section.

use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;

use super::values;
use crate::store::Settings;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [mailbox] section")]
pub(crate) struct MailboxSection {
    /// Without it the hub has no mailboxes.
    #[serde(deserialize_with = "values::optional_path")]
    pub(crate) dir: Option<PathBuf>,
    #[serde(deserialize_with = "values::size::<_, _, { 1 << 10 }, { 1 << 44 }>")]
    size: i64,
    #[serde(deserialize_with = "values::size::<_, _, { 1 << 10 }, { 1 << 44 }>")]
    total_size: i64,
    #[serde(deserialize_with = "values::count::<_, _, 1, 10_000_000>")]
    mailboxes: usize,
    #[serde(deserialize_with = "values::long_duration")]
    keep: Duration,
    #[serde(deserialize_with = "values::long_duration")]
    repeat_window: Duration,
    #[serde(deserialize_with = "values::long_duration")]
    abandoned_after: Duration,
}

impl Default for MailboxSection {
    fn default() -> Self {
        let Settings { size, total_size, mailboxes, keep, repeat_window, abandoned_after } =
            Settings::default();
        Self { dir: None, size, total_size, mailboxes, keep, repeat_window, abandoned_after }
    }
}

impl MailboxSection {
    pub(crate) fn for_store(&self) -> Settings {
        let Self { size, total_size, mailboxes, keep, repeat_window, abandoned_after, .. } = *self;
        Settings { size: size.min(total_size), total_size, mailboxes, keep, repeat_window, abandoned_after }
    }
}
