//! `bhd mailbox backup` and `import` for a cluster. Each joins the log for a while as a hub would, so no hub need run.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::sync::Arc;

use futures_util::StreamExt;

use super::body;
use super::handle::{JetStreamStore, Options};
use super::index::record::{Name, Op};
use super::index::state::ImportProgress;
use super::net::api::{Api, Kind};
use super::worker::Worker;
use super::worker::transfer::{Import, ListedBody, Listing};
use crate::hub::{Access, LAST_HUB_NUMBER};
use crate::store::command::ask;
use crate::store::items::MessageItem;
use crate::store::settings::Settings;
use crate::store::sqlite::transfer::{FileReader, FileWriter};
use crate::store::sqlite::write_backup;

/// An import waits for JetStream after this many mailboxes or memberships, or bytes of messages.
const ITEMS_AT_ONCE: usize = 2048;
const BYTES_AT_ONCE: usize = 1 << 20;

/// What an import has done. The counts of mailboxes and messages leave out what an earlier run had done.
pub(crate) struct Imported {
    pub(crate) mailboxes: u64,
    pub(crate) messages: u64,
    pub(crate) earlier_messages: u64,
    /// Those of the rest that the cluster had already.
    pub(crate) held: u64,
    /// The messages whose mailbox has been deleted since it was imported, and those that are damaged in the file.
    pub(crate) left_out: u64,
    pub(crate) damaged: u64,
}

/// Runs `work` with a store that has a number which no hub has.
fn with_store<T>(
    options: Options,
    settings: Settings,
    work: impl FnOnce(&JetStreamStore, &tokio::runtime::Runtime) -> Result<T, String>,
) -> Result<T, String> {
    let hub =
        LAST_HUB_NUMBER + 1 + u16::from_ne_bytes(crate::random::random()) % (u16::MAX - LAST_HUB_NUMBER);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build()
        .map_err(|error| error.to_string())?;
    let store = JetStreamStore::new(Options { hub, ..options }, settings)?;
    let result = work(&store, &runtime);
    store.close();
    result
}

/// What a backup has saved.
pub(crate) struct Saved {
    pub(crate) messages: i64,
    /// JetStream no longer has some messages.
    pub(crate) lacks_some: bool,
    /// Why the log could not be read to its end.
    pub(crate) cut_short: Option<String>,
}

/// Writes a file that one hub can use, or [`import`] can read.
pub(crate) fn backup(options: Options, settings: Settings, to: &Path) -> Result<Saved, String> {
    write_backup(to, |path| {
        with_store(options, settings, |store, runtime| {
            let listing = store.start_with(false, |worker, started| match started {
                Ok(()) if !worker.is_up() && !worker.has_read_all() => Err(worker.why_down().to_owned()),
                // A log that lacks a record is still worth saving up to there.
                started => match worker.listing() {
                    Some(listing) => Ok((listing, started.err())),
                    None => Err(started.err().unwrap_or_else(|| "there is no mail in JetStream".to_owned())),
                },
            });
            let (listing, cut_short) = runtime.block_on(listing)?;
            let failed = |error: rusqlite::Error| error.to_string();
            let (mut file, mut count) =
                (FileWriter::create(path, listing.secret, &listing.mailboxes).map_err(failed)?, 0);
            let lacks_some =
                runtime.block_on(read(&listing.api, listing.bodies, cut_short.is_some(), |item| {
                    count += 1;
                    file.add(&item).map_err(failed)
                }))?;
            file.finish(listing.end).map_err(failed).map(|()| Saved {
                messages: count,
                lacks_some,
                cut_short,
            })
        })
    })
}

/// Fetches these messages, and gives them to `visit` in order. True if JetStream has lost any. A log that `is_cut`
/// may lack its end, or have other records there.
async fn read(
    api: &Api,
    bodies: Vec<ListedBody>,
    is_cut: bool,
    mut visit: impl FnMut(MessageItem) -> Result<(), String>,
) -> Result<bool, String> {
    let reads = futures_util::stream::iter(bodies)
        .map(async |(parts, messages)| (api.read_body(&parts).await, messages));
    let (mut reads, mut lacks_some) = (std::pin::pin!(reads.buffered(8)), false);
    while let Some((bytes, messages)) = reads.next().await {
        let bytes = bytes.or_else(|error| {
            if is_cut && [Kind::Behind, Kind::Replaced].contains(&error.kind) {
                Ok(None)
            } else {
                Err(error.text)
            }
        })?;
        let (bytes, mut offset) = (bytes.unwrap_or_default(), 0);
        for (slot, mut item) in messages {
            body::find(&bytes, slot, &mut offset)
                .into_iter()
                .for_each(|message| message.encode(&mut item.encoded));
            if item.encoded.is_empty() {
                lacks_some = true;
            } else {
                visit(item)?;
            }
        }
    }
    Ok(lacks_some)
}

/// The messages that some mailboxes hold, each as a hash of its mailbox and of all that came from its sender.
#[derive(Default)]
struct Holdings {
    hashes: HashSet<u64>,
    hasher: RandomState,
}

impl Holdings {
    /// Reads what the cluster has in the mailboxes with these names.
    async fn read(
        Listing { api, mailboxes, mut bodies, .. }: Listing,
        names: &[Name],
    ) -> Result<Self, String> {
        let (wanted, mut holdings) = (HashSet::<&Name>::from_iter(names), Self::default());
        let names = Vec::from_iter(
            mailboxes.iter().map(|mailbox| wanted.get(&Name::new(mailbox.owner, &mailbox.endpoint))),
        );
        bodies.retain(|(_, messages)| {
            messages.iter().flat_map(|(_, item)| &item.copies).any(|(place, _)| names[*place].is_some())
        });
        read(&api, bodies, false, |item| {
            for name in item.copies.iter().filter_map(|(place, _)| names[*place]) {
                holdings.hashes.insert(holdings.hash(name, &item));
            }
            Ok(())
        })
        .await?;
        Ok(holdings)
    }

    fn hash(&self, name: &Name, item: &MessageItem) -> u64 {
        // The first field is the expiry, which each store writes in its own way.
        self.hasher.hash_one((name, item.encoded.get(size_of::<i64>()..)))
    }
}

/// Puts the mailboxes and mail of a file in the cluster, apart from what it holds. Unless `again`, it also leaves out
/// what an earlier run with this file has put there.
pub(crate) fn import(
    options: Options,
    settings: Settings,
    access: Arc<Access>,
    from: &Path,
    again: bool,
) -> Result<Imported, String> {
    let mut file = FileReader::open(from)?;
    let (secret, written_at, end) = (file.secret(), file.written_at(), file.end());
    with_store(options, settings, |store, runtime| {
        let (import, before, listing) =
            runtime.block_on(store.start_with(true, move |worker, started| {
                started.and_then(|()| {
                    worker.is_up().then_some(()).ok_or_else(|| worker.why_down().to_owned())
                })?;
                let import = worker.begin_import(secret, written_at, end, again);
                Ok((
                    import,
                    worker.progress(import),
                    worker.listing().ok_or_else(|| worker.why_down().to_owned())?,
                ))
            }))?;
        let names =
            Vec::from_iter(file.mailboxes.iter().map(|mailbox| Name::new(mailbox.owner, &mailbox.endpoint)));
        let (holdings, mut held) = (runtime.block_on(Holdings::read(listing, &names))?, 0);
        store.call(|worker| worker.pauses_cleanup = false);
        let mailboxes = std::mem::take(&mut file.mailboxes);
        let members =
            Vec::from_iter(mailboxes.iter().flat_map(|mailbox| {
                mailbox.groups.iter().map(|group| (mailbox.owner.into(), group.clone()))
            }));
        runtime.block_on(async {
            in_steps(store, import, mailboxes, move |worker, some| worker.import_mailboxes(import, some))
                .await?;
            in_steps(store, import, members, move |worker, some| {
                worker.import_members(import, some, &access)
            })
            .await?;
            step(store, import, move |worker| {
                worker.end_mailboxes(import);
                Ok(())
            })
            .await
        })?;
        let send = |messages| {
            runtime.block_on(step(store, import, move |worker| worker.import_messages(import, messages)))
        };
        let (mut messages, mut bytes) = (Vec::new(), 0);
        // The last message may have come only in part.
        let damaged = file.each_message(before.last_message.0 - 1, |item| {
            let to =
                Vec::from_iter(item.copies.iter().filter_map(|(place, _)| names.get(*place)).map(|name| {
                    (!holdings.hashes.contains(&holdings.hash(name, &item))).then(|| name.clone())
                }));
            if item.seq > before.last_message.0 {
                held += to.iter().filter(|name| name.is_none()).count() as u64;
            }
            bytes += item.encoded.len() + to.len() * size_of::<Name>();
            messages.push((item, to));
            if bytes >= BYTES_AT_ONCE {
                bytes = 0;
                send(std::mem::take(&mut messages))?;
            }
            Ok(())
        })?;
        let after = send(messages)?;
        Ok(Imported {
            mailboxes: after.mailboxes - before.mailboxes,
            messages: after.messages - before.messages,
            earlier_messages: before.messages,
            held,
            left_out: after.left_out,
            damaged: damaged as u64,
        })
    })
}

/// A [`step`] for each batch of these items.
async fn in_steps<T: Send + 'static>(
    store: &JetStreamStore,
    import: Import,
    items: Vec<T>,
    write: impl Fn(&mut Worker, Vec<T>) + Clone + Send + 'static,
) -> Result<(), String> {
    let mut items = items.into_iter();
    while items.len() > 0 {
        let (some, write) = (Vec::from_iter(items.by_ref().take(ITEMS_AT_ONCE)), write.clone());
        step(store, import, move |worker| {
            write(worker, some);
            Ok(())
        })
        .await?;
    }
    Ok(())
}

/// Has `write` add operations, and waits until they have been applied.
async fn step(
    store: &JetStreamStore,
    import: Import,
    write: impl FnOnce(&mut Worker) -> Result<(), String> + Send + 'static,
) -> Result<ImportProgress, String> {
    let interrupted =
        |why: &str| format!("the import was interrupted: {why}. Run it again, and it goes on from there");
    ask(|reply| {
        store.call(move |worker| match worker.is_up().then(|| write(worker)) {
            None => drop(reply.send(Err(interrupted(worker.why_down())))),
            Some(Err(why)) => drop(reply.send(Err(why))),
            Some(Ok(())) => worker.write_and_then(Op::Nothing, move |worker, outcome| {
                drop(reply.send(
                    outcome.map(|_| worker.progress(import)).map_err(|_| interrupted(worker.why_down())),
                ));
            }),
        })
    })
    .await
}
