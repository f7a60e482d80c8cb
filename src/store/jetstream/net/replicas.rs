//! Warns of a replica that has dropped out. Mail goes on without it, so nothing else shows that the next failure will stop it.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::time::Duration;

use serde_json::Value;

use super::api::{Api, QUICKLY};
use crate::printable::Printable;

const INTERVAL: Duration = Duration::from_secs(5);

/// The leader hears from a working replica every second.
const SILENT_AFTER: Duration = Duration::from_secs(5);

pub(super) async fn watch(api: &Api) -> Infallible {
    let (stream, mut missing) = (&api.names.log, BTreeSet::new());
    loop {
        tokio::time::sleep(INTERVAL).await;
        // The follower reports a stream that does not answer at all.
        let Ok(info) = api.call(&format!("STREAM.INFO.{stream}"), Value::Null, QUICKLY).await else {
            continue;
        };
        if !info["cluster"]["leader"].is_string() {
            continue;
        }
        let replicas = info["cluster"]["replicas"].as_array().into_iter().flatten();
        let now = BTreeSet::from_iter(
            replicas
                .filter(|replica| is_missing(replica))
                .filter_map(|replica| replica["name"].as_str().map(str::to_owned)),
        );
        for server in now.difference(&missing) {
            tracing::warn!(
                "the NATS server {} no longer keeps its copy of {stream}; if it is running, as after a full disk, see its log and restart it",
                Printable(server)
            );
        }
        for server in missing.difference(&now) {
            tracing::info!("the NATS server {} keeps its copy of {stream} again", Printable(server));
        }
        missing = now;
    }
}

/// `active` is the nanoseconds since the leader last heard from it, or 0 if it never has.
fn is_missing(replica: &Value) -> bool {
    let silence = Duration::from_nanos(replica["active"].as_u64().unwrap_or(0));
    replica["current"] != true && (replica["offline"] == true || silence.is_zero() || silence > SILENT_AFTER)
}
