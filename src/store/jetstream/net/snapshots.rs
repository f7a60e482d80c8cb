//! Stores and loads a snapshot of the index, so that the log before it can go.
//!
//! A snapshot is stored in parts, and then a head that lists them. Only one of two hubs that do so at once gets its
//! head in.

use async_nats::HeaderMap;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::api::{Api, Error};
use super::log::largest_payload;
use crate::store::jetstream::index::record::{self, Mark, SnapshotInfo};
use crate::store::jetstream::index::state::State;

pub(super) const PART: &str = "snapshot.part";
pub(super) const HEAD: &str = "snapshot.head";

#[derive(Serialize, Deserialize)]
pub(super) struct Head {
    pub(super) info: SnapshotInfo,
    parts: Vec<u64>,
    checksum: u32,
}

fn damaged(api: &Api) -> Error {
    Error::setup(format!(
        "the snapshot in the stream {} is damaged; restore both streams",
        api.names.snapshots
    ))
}

/// The latest head, after its sequence number.
pub(super) async fn head(api: &Api) -> Result<Option<(u64, Head)>, Error> {
    let found = api.get(&api.names.snapshots, json!({ "last_by_subj": api.names.subject(HEAD) })).await?;
    let Some((Mark { position: seq, .. }, bytes)) = found else { return Ok(None) };
    Ok(Some((seq, record::decode(&bytes).map_err(Error::later_format)?.ok_or_else(|| damaged(api))?)))
}

/// The latest snapshot, or the state before the first record if there is none.
pub(super) async fn load(api: &Api) -> Result<State, Error> {
    let Some((seq, Head { parts, checksum, .. })) = head(api).await? else { return Ok(State::default()) };
    let bytes = api.read_snapshot(&parts).await?.filter(|bytes| crc32fast::hash(bytes) == checksum);
    match bytes.map_or(Ok(None), |bytes| record::decode(&bytes)).map_err(Error::later_format)? {
        Some(state) => Ok(state),
        None if head(api).await?.is_some_and(|(latest, _)| latest == seq) => Err(damaged(api)),
        None => Err(Error::away("the snapshot was replaced while this hub read it")),
    }
}

/// Stores a snapshot in place of the head with the sequence number `replaces`, or of none for 0.
pub(super) async fn store(api: &Api, info: SnapshotInfo, bytes: Bytes, replaces: u64) -> Result<(), Error> {
    let (stream, len) = (&api.names.snapshots, largest_payload(api));
    let parts = Vec::from_iter(bytes.chunks(len).map(|part| bytes.slice_ref(part)));
    let stores = stream::iter(parts).map(|part| api.store(stream, PART, HeaderMap::new(), part));
    let (mut stores, mut parts) = (stores.buffered(4), Vec::new());
    while let Some(stored) = stores.next().await {
        match stored {
            Ok(seq) => parts.push(seq),
            Err(error) => {
                // They would take room until a later snapshot gets in, and could be what keeps that out.
                let _that_one_deletes_what_is_left = stream::iter(parts)
                    .map(|seq| api.delete(stream, seq))
                    .buffer_unordered(16)
                    .try_collect::<()>()
                    .await;
                return Err(error);
            }
        }
    }
    let head = Head { info, parts, checksum: crc32fast::hash(&bytes) };
    let headers =
        HeaderMap::from_iter([(async_nats::header::NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, replaces.into())]);
    api.store(stream, HEAD, headers, record::encode(&head).into()).await?;
    // A later snapshot is begun only after this head has been read, so all its parts come after these.
    api.purge_below(stream, head.parts.iter().copied().min().unwrap_or(0), None).await
}
