//! Keeps one hub's mail in an SQLite file.
//!
//! One thread owns the file. In each turn it carries out all the requests that wait in one transaction, syncs it,
//! answers them, and then delivers mail to the owners that are connected. `docs/architecture.md` has the design.

mod accept;
mod clock;
mod copy;
mod disk;
mod engine;
mod entries;
mod file;
mod inbox;
mod mailboxes;
mod messages;
mod owners;
mod readers;
mod recent_ids;
mod remove;
mod report;
mod rows;
mod settings;
mod shares;
mod tables;
#[cfg(test)]
mod tests;
mod upkeep;
mod worker;

use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::hub::Access;
use crate::hub::mail::{MailClient, MailStore, MailTerms, Request, Ticket};
use crate::protocol::Address;
pub(crate) use file::{backup, check};
pub(crate) use inbox::Action;
use inbox::{Command, Inbox};
pub(crate) use report::{MailStatus, MailboxStatus};
pub(crate) use settings::Settings;
use worker::Worker;

pub(crate) struct Store {
    inbox: Arc<Inbox>,
    terms: Mutex<MailTerms>,
    status: Arc<Mutex<MailStatus>>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

const STOPPED: &str = "the mail store has stopped";

impl Store {
    /// Opens the store in this folder, or makes an empty one where there is none. This blocks.
    pub(crate) fn open(folder: &Path, settings: Settings) -> Result<Self, String> {
        let (worker, inbox) = (Worker::open(folder, settings)?, Arc::<Inbox>::default());
        let (status, requests) = (worker.status(), inbox.clone());
        let thread = std::thread::Builder::new().name("bhd-mail".into()).spawn(move || worker.run(&requests));
        let thread = thread.map_err(|error| format!("cannot start the mail store's thread: {error}"))?;
        Ok(Self { inbox, terms: Mutex::new(settings.terms()), status, thread: Mutex::new(Some(thread)) })
    }

    pub(crate) fn configure(&self, settings: Settings) {
        *self.terms.lock() = settings.terms();
        self.inbox.command(Command::Configure(settings));
    }

    /// As of the last turn. It never waits for the disk.
    pub(crate) fn status(&self) -> MailStatus {
        self.status.lock().clone()
    }

    pub(crate) async fn list(&self) -> Result<Vec<MailboxStatus>, String> {
        let (reply, list) = oneshot::channel();
        self.inbox.command(Command::List(reply));
        list.await.map_err(|_| STOPPED.to_owned())
    }

    /// Gives how many messages the action has changed.
    pub(crate) async fn act(&self, action: Action, mailbox: Address) -> Result<u64, String> {
        let (reply, count) = oneshot::channel();
        self.inbox.command(Command::Act(action, mailbox, reply));
        count.await.map_err(|_| STOPPED.to_owned())?
    }

    /// Finishes the requests that have been submitted, and closes the file. This blocks.
    pub(crate) fn close(&self) {
        self.inbox.close();
        let _a_panic_has_aborted_the_process = self.thread.lock().take().map(JoinHandle::join);
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.inbox.close();
    }
}

impl MailStore for Store {
    fn terms(&self) -> MailTerms {
        *self.terms.lock()
    }

    fn submit(&self, client: &Arc<MailClient>, requests: Vec<(Ticket, Request)>) {
        self.inbox.submit(client, requests);
    }

    fn set_access(&self, access: Arc<Access>) {
        self.inbox.command(Command::SetAccess(access));
    }
}
