//! Deletes from the log what a snapshot has made needless. It is safe for several hubs to do so at once.

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::json;

use super::api::{Api, Error};
use super::log::BARE;
use super::{snapshots, streams};
use crate::store::jetstream::index::record::{Cleaned, Mark, SnapshotInfo};

/// What one hub's index says can go.
pub(crate) struct Plan {
    /// The last record that the index has had. A log without it is another.
    pub(crate) mark: Mark,
    /// A snapshot to store first.
    pub(crate) snapshot: Option<(SnapshotInfo, Bytes)>,
    /// No hub needs to read the records before this position again.
    pub(crate) needed_from: u64,
    /// The first record whose body is in use, and some later ones whose bodies are not.
    pub(crate) first_used: u64,
    pub(crate) unused: Vec<u64>,
    /// The records with no body are gone up to here already.
    pub(crate) bare_below: u64,
}

pub(crate) async fn carry_out(api: &Api, plan: Plan) -> Result<Cleaned, Error> {
    let Plan { mark, snapshot, needed_from, first_used, mut unused, bare_below } = plan;
    // Nothing is deleted from streams that are not this cluster's, or while one of the two is gone.
    streams::find(api, None).await?;
    match api.get(&api.names.log, json!({ "seq": mark.position })).await? {
        Some((found, _)) if found == mark => {}
        Some(_) => return Err(Error::replaced()),
        None => return Err(Error::behind()),
    }
    let (seq, mut info) = snapshots::head(api).await?.map(|(seq, head)| (seq, head.info)).unwrap_or_default();
    if let Some((newer, bytes)) = snapshot.filter(|(newer, _)| newer.position > info.position) {
        snapshots::store(api, newer, bytes, seq).await?;
        info = newer;
    }
    // The snapshot's own last record stays, so that a hub can tell that the log is the one which it was made of.
    let (log, below) = (&api.names.log, needed_from.min(info.position));
    let all_below = below.min(first_used);
    api.purge_below(log, all_below, None).await?;
    if below > bare_below.max(all_below) {
        api.purge_below(log, below, Some(BARE)).await?;
    }
    unused.retain(|&position| position < below);
    stream::iter(unused.clone())
        .map(|position| api.delete(log, position))
        .buffer_unordered(16)
        .try_collect::<()>()
        .await?;
    Ok(Cleaned { snapshot: info, bare_below: below, all_below, others: unused })
}
