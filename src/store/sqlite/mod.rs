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
mod mailboxes;
mod messages;
mod owners;
mod recent_ids;
mod remove;
mod request_queue;
mod rows;
mod tables;
#[cfg(test)]
mod tests;
pub(super) mod transfer;
mod upkeep;
mod watchdog;
mod worker;

use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use super::command::Command;
use super::report::MailStatus;
use super::settings::Settings;
use super::thread::StoreThread;
use crate::hub::Access;
use crate::hub::mail::{MailClient, MailStore, MailTerms, Request, Ticket};
pub(super) use file::write_backup;
pub(crate) use file::{backup, check};
use request_queue::RequestQueue;
use watchdog::Watchdog;
use worker::Worker;

pub(crate) struct FileStore {
    queue: Arc<RequestQueue>,
    terms: Mutex<MailTerms>,
    pub(super) status: Arc<Mutex<MailStatus>>,
    thread: StoreThread,
}

impl FileStore {
    /// Opens the store in this folder, or makes an empty one where there is none. This blocks.
    pub(crate) fn open(folder: &Path, settings: Settings) -> Result<Self, String> {
        let (worker, queue) = (Worker::open(folder, settings)?, Arc::<RequestQueue>::default());
        let (status, requests) = (worker.status(), queue.clone());
        let (folder, watched) = (folder.to_owned(), status.clone());
        let thread = StoreThread::spawn(move || {
            Watchdog::run(&folder, &watched, |watchdog| worker.run(&requests, watchdog))
        })?;
        Ok(Self { queue, terms: Mutex::new(settings.terms()), status, thread })
    }

    pub(super) fn command(&self, command: Command) {
        if let Command::Configure(settings) = &command {
            *self.terms.lock() = settings.terms();
        }
        self.queue.command(command);
    }

    pub(super) fn close(&self) {
        self.queue.close();
        self.thread.join();
    }
}

impl Drop for FileStore {
    fn drop(&mut self) {
        self.queue.close();
    }
}

impl MailStore for FileStore {
    fn terms(&self) -> MailTerms {
        *self.terms.lock()
    }

    fn submit(&self, client: &Arc<MailClient>, requests: Vec<(Ticket, Request)>) {
        self.queue.submit(client, requests);
    }

    fn set_access(&self, access: Arc<Access>) {
        self.command(Command::SetAccess(access));
    }
}
