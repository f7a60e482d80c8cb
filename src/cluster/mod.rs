//! Carries what a hub cannot deliver itself to other hubs, over core NATS.
//!
//! Hubs announce themselves on `PREFIX.hubs`, and each pair keeps a reliable stream on
//! `PREFIX.link.TO.FROM`. Subjects hold the prefix and hub numbers, and nothing from a client.

pub(crate) mod announcement;
mod context;
mod link_task;
pub(crate) mod stream;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use async_nats::{Client, ConnectOptions, Event, ServerAddr};
use futures_util::StreamExt;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::Instant;

use crate::hub::{Connectivity, RemoteHubs};
use announcement::Announcement;
use context::Cluster;

const ANNOUNCE_EVERY: Duration = Duration::from_secs(1);

/// How long a starting hub listens for another that has its number or name.
const PROBE_TIME: Duration = Duration::from_millis(400);

/// How long a start waits for NATS before the hub serves alone.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// How long a start waits for the other hubs' client lists.
const LONGEST_START: Duration = Duration::from_secs(20);

pub(crate) struct Options {
    pub(crate) servers: Vec<ServerAddr>,
    pub(crate) prefix: String,
    pub(crate) number: u16,
    pub(crate) name: String,
    /// With TLS and credentials set.
    pub(crate) nats: ConnectOptions,
}

/// Keeps the hub in the cluster until `leave` is notified. An error means that the hub must stop. `ready`
/// is sent when the hub has joined, or has waited long enough for NATS.
pub(crate) async fn run(
    hubs: Arc<RemoteHubs>,
    options: Options,
    ready: oneshot::Sender<()>,
    leave: Arc<Notify>,
) -> Result<(), String> {
    let Options { servers, prefix, number, name, nats } = options;
    let changed = Arc::new(Notify::new());
    let nats = connect(nats, servers, format!("bhub {name}"), changed.clone()).await?;
    let subject = async_nats::Subject::from(format!("{prefix}.hubs"));
    let cluster = Cluster { hubs, nats, prefix: prefix.into(), number };
    let mut announcements =
        cluster.nats.subscribe(subject.clone()).await.map_err(|error| format!("cannot use NATS: {error}"))?;

    let (mut own, mut ready, started) = (Announcement::new(number, name), Some(ready), Instant::now());
    let (mut tasks, mut links) = (JoinSet::new(), HashMap::<u16, (u64, AbortHandle)>::new());
    let (mut ticks, mut next_announcement, mut connected_since) =
        (tokio::time::interval(Duration::from_millis(100)), started, None);
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        let heard = tokio::select! {
            message = announcements.next() => Announcement::decode(&message.ok_or("the connection to NATS has ended")?.payload),
            _ = ticks.tick() => None,
            () = changed.notified() => None,
            () = leave.notified() => break,
        };
        while tasks.try_join_next().is_some() {}
        let (now, connected) = (Instant::now(), cluster.is_connected());
        connected_since = connected_since.or(Some(now)).filter(|_| connected);
        // After two probe times, every hub is assumed to have announced itself.
        cluster.hubs.set_connectivity(match connected_since {
            Some(since) if now >= since + 2 * PROBE_TIME => Connectivity::Connected,
            Some(_) => Connectivity::Discovering,
            None => Connectivity::Disconnected,
        });

        if let Some(other) = heard.filter(|other| other.instance != own.instance) {
            own.conflict_with(&other).map_or(Ok(()), Err)?;
            let running = links
                .get(&other.number)
                .filter(|(_, task)| !task.is_finished())
                .map(|(instance, _)| *instance);
            if other.leaving && running == Some(other.instance) {
                links.remove(&other.number).iter().for_each(|(_, task)| task.abort());
                tracing::info!(
                    hub_number = other.number,
                    "hub {} ({}) has left the cluster",
                    other.number,
                    other.name
                );
            } else if !other.leaving && running != Some(other.instance) && own.joined.is_some() {
                next_announcement = next_announcement.min(now + Duration::from_millis(50));
                if other.can_link_with(&own) {
                    // If two hubs have this number, the newer soon stops, and the older's next
                    // announcement restores its link.
                    links.remove(&other.number).iter().for_each(|(_, task)| task.abort());
                    links.insert(
                        other.number,
                        (
                            other.instance,
                            tasks.spawn(link_task::run(cluster.clone(), other.number, other.name)),
                        ),
                    );
                }
            }
        }

        if own.joined.is_none() && connected_since.is_some_and(|since| now >= since + PROBE_TIME) {
            own.join();
            next_announcement = now;
        }
        if connected && now >= next_announcement {
            cluster.publish(&subject, own.encode()).await;
            next_announcement = now + if own.joined.is_some() { ANNOUNCE_EVERY } else { PROBE_TIME / 4 };
        }
        if cluster.hubs.knows_all_clients()
            || now >= started + if connected { LONGEST_START } else { CONNECT_TIMEOUT }
        {
            ready.take().map(|ready| ready.send(()));
        }
    }

    own.leaving = true;
    cluster.publish(&subject, own.encode()).await;
    let _the_others_will_notice_anyway =
        tokio::time::timeout(Duration::from_millis(500), cluster.nats.flush()).await;
    Ok(())
}

async fn connect(
    options: ConnectOptions,
    servers: Vec<ServerAddr>,
    name: String,
    changed: Arc<Notify>,
) -> Result<Client, String> {
    let last_event = Arc::new(Mutex::new(String::new()));
    let options = options.name(name).no_echo().connection_timeout(CONNECT_TIMEOUT);
    let once = Arc::new((options.clone(), servers.clone()));
    let options = options
        .retry_on_initial_connect()
        .max_reconnects(None)
        .ping_interval(Duration::from_secs(1))
        .reconnect_delay_callback(|attempts| Duration::from_millis(50 * attempts.min(10) as u64))
        // Far more than a link's window, so that nothing is dropped for want of room.
        .subscription_capacity(4096)
        .event_callback(move |event| {
            changed.notify_one();
            let text = event.to_string();
            match event {
                _ if std::mem::replace(&mut *last_event.lock(), text.clone()) == text => {}
                Event::Connected => tracing::info!("connected to NATS"),
                Event::Disconnected => tracing::warn!(
                    "the connection to NATS is lost; this hub serves its own clients until it is back"
                ),
                Event::Closed | Event::Draining => {}
                Event::ClientError(_) => {
                    drop(tokio::spawn(log_connect_error(once.0.clone(), once.1.clone())))
                }
                _ => tracing::warn!("NATS: {text}"),
            }
            std::future::ready(())
        });
    options.connect(servers).await.map_err(|error| format!("cannot use NATS: {error}"))
}

/// Logs why NATS cannot be reached. While the client library retries it reports only the kind of a
/// failure, so this makes one attempt of its own.
async fn log_connect_error(options: ConnectOptions, servers: Vec<ServerAddr>) {
    if let Err(error) = options.connect(servers).await {
        tracing::warn!("cannot connect to NATS: {error}");
    }
}
