//! The connection to NATS: which server to use, how to start TLS, and what its errors mean.

use std::sync::Arc;
use std::time::Duration;

use async_nats::connection::State;
use async_nats::{
    Client, ConnectErrorKind, ConnectOptions, Event, ReconnectToServer, Server, ServerAddr, ServerError,
    Subject,
};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::plain_words::tls_in_words;
use crate::printable::Printable;

pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// A server that has sent nothing for three of these has hung.
const PING_INTERVAL: Duration = Duration::from_millis(500);

/// How long a server has to answer before the other order of TLS and greeting is tried too.
const HEAD_START: Duration = Duration::from_millis(400);

/// A denial counts for this long. All that was denied is tried again sooner, so it is repeated while it holds.
const DENIAL_LASTS: Duration = Duration::from_millis(2000);

/// The most servers that are tried at once.
const MOST_TRIED: usize = 16;

/// How to reach NATS and log in.
#[derive(Clone)]
pub(crate) struct Login {
    pub(crate) servers: Vec<ServerAddr>,
    /// With TLS and credentials set.
    pub(crate) options: ConnectOptions,
    pub(crate) uses_tls: bool,
}

/// A client that reconnects by itself. Clones share it.
#[derive(Clone)]
pub(super) struct Nats {
    pub(super) client: Client,
    pub(super) status: Arc<Status>,
}

/// What the client's callbacks have found out.
#[derive(Default)]
pub(super) struct Status {
    /// Notified at each of the client's events.
    pub(super) changed: Notify,
    /// Notified when a server answers only if `tls_first` is the opposite of this client's.
    pub(super) needs_other_order: Notify,
    last_denial: Mutex<Option<Instant>>,
    last_warning: Mutex<String>,
}

impl Nats {
    /// Returns at once, and connects in the background. With `tls_first`, TLS starts before the server's
    /// greeting, as its `handshake_first` requires.
    pub(super) async fn connect(login: &Login, name: &str, tls_first: bool) -> Result<Self, String> {
        let status = Arc::<Status>::default();
        let options = |tls_first| {
            let options =
                login.options.clone().name(format!("bhub {name}")).connection_timeout(CONNECT_TIMEOUT);
            if tls_first { options.tls_first() } else { options }
        };
        let search = Arc::new(ServerSearch {
            options: options(tls_first),
            other_order: login.uses_tls.then(|| options(!tls_first)),
            status: status.clone(),
        });
        let events = status.clone();
        let client = options(tls_first)
            .no_echo()
            .retry_on_initial_connect()
            .max_reconnects(None)
            .ping_interval(PING_INTERVAL)
            .reconnect_delay_callback(|attempts| Duration::from_millis(50 * attempts.min(10) as u64))
            .reconnect_to_server_callback(move |servers, _| {
                // The callback's future must be `Sync`, which a task's handle is.
                let search = tokio::spawn(search.clone().run(servers));
                async move { search.await.ok().flatten().map(|addr| ReconnectToServer { addr, delay: None }) }
            })
            // Far more than a link's window, so that nothing is dropped for want of room.
            .subscription_capacity(4096)
            .event_callback(move |event| {
                events.record(&event);
                std::future::ready(())
            })
            .connect(login.servers.clone());
        Ok(Self { client: client.await.map_err(|error| format!("cannot use NATS: {error}"))?, status })
    }

    pub(super) fn is_connected(&self) -> bool {
        self.client.connection_state() == State::Connected
    }

    /// Whether it is connected, and NATS has not just denied it a subject.
    pub(super) fn is_usable(&self) -> bool {
        if self.status.last_denial.lock().take_if(|last| last.elapsed() >= DENIAL_LASTS).is_some()
            && self.is_connected()
        {
            tracing::info!("NATS no longer denies this hub its subjects");
        }
        self.is_connected() && self.status.last_denial.lock().is_none()
    }

    /// Publishes if NATS is connected, and otherwise drops the payload. Announcements and link packets are
    /// both repeated.
    pub(super) async fn publish(&self, subject: &Subject, payload: bytes::Bytes) {
        if self.is_connected() {
            let _dropped_on_failure = tokio::time::timeout(
                Duration::from_millis(100),
                self.client.publish(subject.clone(), payload),
            )
            .await;
        }
    }
}

impl Status {
    fn record(&self, event: &Event) {
        match event {
            Event::Connected => {
                self.last_warning.lock().clear();
                tracing::info!("connected to NATS");
            }
            Event::Disconnected => {
                tracing::warn!(
                    "the connection to NATS is lost; this hub serves its own clients until it is back"
                );
            }
            Event::ServerError(ServerError::Other(text))
                if text.to_lowercase().contains("permissions violation") =>
            {
                if self.last_denial.lock().replace(Instant::now()).is_none() {
                    tracing::error!(
                        "NATS says: {}; let this hub's user publish and subscribe under its prefix. It keeps trying",
                        Printable(text)
                    );
                }
            }
            // The search for a server logs a failure to connect, with its cause.
            Event::Closed | Event::Draining | Event::ClientError(_) => {}
            other => self.warn_once(format!("NATS: {}", Printable(other.to_string()))),
        }
        self.changed.notify_one();
    }

    fn warn_once(&self, text: String) {
        if std::mem::replace(&mut *self.last_warning.lock(), text.clone()) != text {
            tracing::warn!("{text}");
        }
    }
}

/// Finds a server that answers, by logging in to all of them at once. The client library tries one after
/// another, so a server that hangs would hold it up for a whole timeout.
struct ServerSearch {
    options: ConnectOptions,
    /// The same, with TLS and the greeting in the other order.
    other_order: Option<ConnectOptions>,
    status: Arc<Status>,
}

impl ServerSearch {
    /// `None` if no server has answered, and the client library must try its own choice.
    async fn run(self: Arc<Self>, mut servers: Vec<Server>) -> Option<ServerAddr> {
        servers.sort_by_key(|server| server.failed_attempts);
        let mut attempts = JoinSet::new();
        for server in servers.into_iter().take(MOST_TRIED) {
            let orders = [(Some(&self.options), Duration::ZERO), (self.other_order.as_ref(), HEAD_START)];
            for (options, delay) in orders {
                let (Some(options), server) = (options.cloned(), server.clone()) else { continue };
                attempts.spawn(async move {
                    tokio::time::sleep(delay).await;
                    (options.connect(server.addr.clone()).await.map(drop), server, !delay.is_zero())
                });
            }
        }
        let mut failures = Vec::new();
        while let Some(Ok((result, server, is_other_order))) = attempts.join_next().await {
            match result {
                Ok(()) if is_other_order => {
                    self.status.needs_other_order.notify_one();
                    // This client is about to be replaced, and the library would keep it trying for ever.
                    attempts.shutdown().await;
                    std::future::pending().await
                }
                Ok(()) => return Some(server.addr),
                // The client library checks such a server's certificate against the name of the one that told of it.
                Err(error)
                    if server.is_discovered
                        && server.failed_attempts == 0
                        && !is_other_order
                        && error.kind() == ConnectErrorKind::Tls =>
                {
                    return Some(server.addr);
                }
                Err(error) => failures.push((
                    error.kind() == ConnectErrorKind::TimedOut,
                    is_other_order,
                    error.to_string(),
                )),
            }
        }
        // Any other failure says more than a timeout, which the wrong order causes.
        if let Some((.., error)) = failures.into_iter().min() {
            self.status.warn_once(format!("cannot connect to NATS: {}", Printable(tls_in_words(error))));
        }
        None
    }
}
